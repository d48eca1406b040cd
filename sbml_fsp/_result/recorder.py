"""Gathers a run's snapshots, and lays them out as a dataset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._kernels.jit import Floats, Ints
from .._network.formulas.program import evaluate
from .._network.time.timeline import Timeline
from .._sets.keys import unique_rows
from .._solver.ledger import Ledger
from .._solver.run import Snapshot
from . import accessor  # noqa: F401  # every result has `.fsp`, in the command too
from .statistics import Summarizer, Summary, common_levels

_WORTH_MEASURING = 50e6  # bytes; a smaller result is only estimated, from above


@dataclass(frozen=True)
class _Row:
    t: float
    ledger: Ledger
    n_states: int
    summary: Summary
    derived: tuple[Floats, Floats]  # the means and variances of the species that are not counted
    joint: tuple[int, Floats] | None  # the number of its set, and its probabilities


class Recorder:
    def __init__(self, timeline: Timeline, joint: bool) -> None:
        network = timeline.network
        self._counted, self._species, self._joint = list(network.species), list(network.amounts), joint
        self._derived = [name for name in self._species if name not in network.species]
        self._derived_program = timeline.compile([network.amounts[name] for name in self._derived])
        self._derived_vary = any(network.amounts[name].uses_counts for name in self._derived)
        self._rows: list[_Row] = []
        self._summarizer: Summarizer | None = None
        self._sets: list[Ints] = []
        # For `size`: the bytes held, and the union of the first sets.
        self._held, self._union, self._n_united = 0, np.empty((0, len(self._counted)), np.int64), 0
        self._pending = 0

    def record(self, snapshot: Snapshot, values: Floats) -> None:
        """`values` are the parameters of the snapshot's segment."""
        counts, p = snapshot.counts, snapshot.p
        if self._summarizer is None or self._summarizer.counts is not counts:
            self._summarizer = Summarizer(counts)
            if self._joint:
                self._sets.append(counts)
                self._held, self._pending = self._held + 3 * counts.nbytes, self._pending + len(counts)
        summary = self._summarizer.summarize(p)
        self._held += self._joint * p.nbytes + sum(3 * mass.nbytes for _, mass in summary.marginals)
        joint = (len(self._sets) - 1, p) if self._joint else None
        self._rows.append(_Row(snapshot.t, snapshot.ledger, len(p), summary, self._derive(snapshot, values), joint))

    def _derive(self, snapshot: Snapshot, values: Floats) -> tuple[Floats, Floats]:
        if not self._derived_vary:
            amounts = evaluate(self._derived_program, snapshot.counts[:1], snapshot.t, values)[:, 0]
            return amounts, np.zeros(len(amounts))
        likely = snapshot.p > 0
        amounts = evaluate(self._derived_program, snapshot.counts[likely], snapshot.t, values)
        p = snapshot.p[likely]
        with np.errstate(invalid="ignore", over="ignore"):  # a rule may be undefined in some states
            means = np.einsum("sn,n->s", amounts, p)
            return means, np.einsum("sn,n->s", (amounts - means[:, None]) ** 2, p)

    def size(self) -> float:
        """The bytes that it takes to build the dataset."""
        if 8 * len(self._rows) * self._pending > _WORTH_MEASURING + self._held:
            self._union = unique_rows(np.concatenate([self._union, *self._sets[self._n_united :]]))[0]
            self._n_united, self._pending = len(self._sets), 0
        return self._held + 8.0 * len(self._rows) * (len(self._union) + self._pending)

    def dataset(self) -> xr.Dataset:
        rows, n = self._rows, len(self._counted)
        covariances = np.array([row.summary.covariances for row in rows]).reshape(len(rows), n, n)
        position = {name: i for i, name in enumerate([*self._counted, *self._derived])}
        columns, shape = [position[name] for name in self._species], (len(rows), len(position))
        means = np.reshape([[*row.summary.means, *row.derived[0]] for row in rows], shape)
        variances = np.reshape([[*row.summary.covariances.diagonal(), *row.derived[1]] for row in rows], shape)
        coordinates = {
            "time": np.array([row.t for row in rows], np.float64),
            "species": np.array(self._species, np.str_),
            "counted": np.array(self._counted, np.str_),
            "counted_2": np.array(self._counted, np.str_),
        }
        variables: dict[str, Any] = {
            "means": (("time", "species"), means[:, columns]),
            "variances": (("time", "species"), variances[:, columns]),
            "covariances": (("time", "counted", "counted_2"), covariances),
        }
        for species, name in enumerate(self._counted):
            coordinates[f"count_{name}"], table = _align([row.summary.marginals[species] for row in rows])
            variables[f"marginal_{name}"] = (("time", f"count_{name}"), table)
        return xr.Dataset(
            variables | (self._joint_variables() if self._joint else {}) | self._diagnostics(), coordinates
        )

    def _joint_variables(self) -> dict[str, Any]:
        counts, positions = unique_rows(np.concatenate([self._union[:0], *self._sets]))
        places = np.split(positions, np.cumsum([len(one) for one in self._sets]))
        probability = np.zeros((len(self._rows), len(counts)))
        for out, row in zip(probability, self._rows, strict=False):
            if row.joint:
                out[places[row.joint[0]]] = row.joint[1]
        return {"probability": (("time", "state"), probability), "counts": (("state", "counted"), counts)}

    def _diagnostics(self) -> dict[str, Any]:
        entries = [(row.ledger.pruned, row.ledger.leaked, row.ledger.integration) for row in self._rows]
        # Between two outputs in one step, the measured leak can fall by the size of the step's error.
        pruned, leaked, integration = np.maximum.accumulate(np.reshape(entries, (-1, 3)), axis=0).T.copy()
        bounds = [Ledger(*entry).bound for entry in zip(pruned, leaked, integration, strict=True)]
        return {
            "error_bound": ("time", np.array(bounds, np.float64)),
            "pruned_mass": ("time", pruned),
            "leaked_mass": ("time", leaked),
            "integration_error": ("time", integration),
            "n_states": ("time", np.array([row.n_states for row in self._rows], np.int64)),
        }


def _align(marginals: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    levels = common_levels(list({id(own): own for own, _ in marginals}.values()))
    table = np.zeros((len(marginals), len(levels)))
    for out, (own, mass) in zip(table, marginals, strict=True):
        out[np.searchsorted(levels, own)] = mass
    return levels, table
