"""When a condition first holds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._kernels.jit import Ints
from .._model import Model, Source
from .._network.formulas.program import evaluate
from .._sets.jumps import Jumps, describe
from .._sets.landings import list_special
from .._solver.passage import PASSED
from .._solver.run import Snapshot
from .arguments import Initial, Settings
from .posing import pose, stop_when
from .resting import with_resting_start
from .time_course import Collector, run_problem


def first_passage(
    model: Model | Source,
    condition: str,
    times: ArrayLike,
    *,
    tol: float = 1e-6,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The distribution of the first time at which a condition on counts, such as "U > 200", holds.

    The result has `cdf`, the probability that it has held by each time, its derivative `density`, and
    `error_bound`, the most that `cdf` can be off by.

    Args:
        condition: A formula that is true or false in each state.
        model, times, tol, t0, parameters, initial, max_states, timeout, threads, progress: As for `solve`.
    """
    settings = Settings(
        tol=tol,
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=[condition],
        joint=False,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    posed = pose(settings.model_from(model), times, settings)

    def result(notes: list[str]) -> xr.Dataset:
        ds = posed.label(passages.dataset(), "first_passage", notes, condition=condition)
        return ds.assign_attrs(condition=condition)

    problem, passages = stop_when(posed, with_resting_start(posed.problem, settings), condition), _Passages()
    return run_problem(posed, problem, Collector(passages.record, lambda: 0.0, result))


class _Passages:
    def __init__(self) -> None:
        self._rows: list[tuple[float, float, float, float, int]] = []
        self._counts: Ints | None = None
        self._sources = self._channels = np.empty(0, np.int64)  # of the jumps that make the condition hold
        self._shares = np.empty(0)

    def record(self, snapshot: Snapshot, jumps: Jumps) -> None:
        counts, p = snapshot.counts, snapshot.p
        if counts is not self._counts:
            listed = list_special(jumps, counts, *describe(jumps, counts))
            passing = listed.counts[:, -1] == PASSED
            self._counts, self._sources = counts, listed.sources[passing]
            self._channels, self._shares = listed.channels[passing], listed.shares[0, passing]
        rates = evaluate(jumps.rates, counts, snapshot.t, jumps.values)[self._channels, self._sources]
        density = float((rates * self._shares * p[self._sources]).sum())
        cdf = min(float(p[counts[:, -1] == PASSED].sum()), 1.0)
        self._rows.append((snapshot.t, cdf, density, snapshot.ledger.bound / 2, len(p)))

    def dataset(self) -> xr.Dataset:
        times, cdf, density, bound, n_states = np.reshape(self._rows, (-1, 5)).T.copy()
        # The true cdf never falls, so its running maximum is within the running maximum of the bound.
        variables = {
            "cdf": np.maximum.accumulate(cdf),
            "density": density,
            "error_bound": np.maximum.accumulate(bound),
            "n_states": n_states.astype(np.int64),
        }
        return xr.Dataset({name: ("time", values) for name, values in variables.items()}, {"time": times})
