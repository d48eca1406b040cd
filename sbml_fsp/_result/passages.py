"""Gathers the snapshots of a stopped problem, and lays them out as a first passage."""

import numpy as np
import xarray as xr

from .._kernels.jit import Floats, Ints
from .._network.formulas.program import evaluate
from .._sets.jumps import Jumps, describe
from .._sets.landings import list_special
from .._solver.passage import PASSED
from .._solver.run import Snapshot
from .._solver.tightening import Tightening


class Passages:
    def __init__(self) -> None:
        self._rows: dict[float, tuple[float, ...]] = {}  # by their time; a later run replaces them
        self._counts: Ints | None = None
        self._sources = self._channels = np.empty(0, np.int64)  # of the jumps that make the condition hold
        self._shares = np.empty(0)

    def record(self, snapshot: Snapshot, jumps: Jumps) -> float:
        """Returns the cdf."""
        counts, p, ledger = snapshot.counts, snapshot.p, snapshot.ledger
        if counts is not self._counts:
            listed = list_special(jumps, counts, *describe(jumps, counts))
            passing = listed.counts[:, -1] == PASSED
            self._counts, self._sources = counts, listed.sources[passing]
            self._channels, self._shares = listed.channels[passing], listed.shares[0, passing]
        rates = evaluate(jumps.rates, counts, snapshot.t, jumps.values)[self._channels, self._sources]
        density = float((rates * self._shares * p[self._sources]).sum())
        cdf = min(float(p[counts[:, -1] == PASSED].sum()), 1.0)
        self._rows[snapshot.t] = density, len(p), cdf, *ledger.interval(cdf), ledger.bound / 2
        return cdf

    def dataset(self) -> xr.Dataset:
        """Of one run. The true cdf never falls, so its running maximum is within that of the bound."""
        density, n_states, cdf, lower, upper, bound = np.reshape(list(self._rows.values()), (-1, 6)).T.copy()
        cdf, bound = np.maximum.accumulate([cdf, bound], axis=1)
        lower, upper = _rising(lower, upper)
        return _dataset(np.array(list(self._rows)), cdf.clip(lower, upper), density, bound, lower, upper, n_states)

    def narrowed(self, times: Floats, search: Tightening) -> xr.Dataset:
        """Of several runs."""
        density, n_states = np.transpose([self._rows.get(t, (np.nan, 0))[:2] for t in times.tolist()])
        lower, upper = _rising(search.lower, search.upper)
        cdf = np.maximum.accumulate(search.estimate).clip(lower, upper)
        return _dataset(times, cdf, density, np.maximum(cdf - lower, upper - cdf), lower, upper, n_states)


def _rising(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1].copy()


def _dataset(
    times: Floats, cdf: Floats, density: Floats, bound: Floats, lower: Floats, upper: Floats, n_states: Floats
) -> xr.Dataset:
    variables = {
        "cdf": cdf,
        "density": density,
        "error_bound": bound,
        "lower": lower,
        "upper": upper,
        "n_states": n_states.astype(np.int64),
    }
    return xr.Dataset(
        {name: ("time", values) for name, values in variables.items()}, {"time": times.astype(np.float64)}
    )
