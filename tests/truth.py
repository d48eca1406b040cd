"""Answers that owe nothing to the package, and distances from them."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "models"
IMMIGRATION_DEATH = "Birth: => X; k; Death: X => ; d*X; k = 10; d = 1; X = 0"
ROUNDING = 2e-13  # of SciPy's distributions and exponentials, summed over their states


def marginal_error(ds, species, pmf):
    """The L1 distance, at the last time, from the distribution whose probabilities `pmf(counts)` gives."""
    marginal = ds.fsp.marginal(species)
    marginal = marginal.isel(time=-1) if "time" in marginal.dims else marginal
    exact = pmf(marginal[f"count_{species}"].values)
    return np.abs(marginal.values - exact).sum() + max(0.0, 1 - exact.sum())


def assert_certified(ds, species, pmf, rounding=ROUNDING):
    bound = float(ds["error_bound"].max())
    assert marginal_error(ds, species, pmf) <= bound + rounding
    assert bound <= ds.attrs["tol"]


def table(probabilities):
    """A pmf from a list whose index is the count."""
    padded = np.append(probabilities, 0.0)
    return lambda counts: padded[np.minimum(counts, len(probabilities))]


class Chain:
    """A finite chain, written out densely. `jumps(state, t)` lists (next state, rate)."""

    def __init__(self, start, jumps):
        self.jumps, self.states = jumps, [tuple(start)]
        for state in self.states:
            self.states += {to for to, _ in jumps(state, 0.0)} - set(self.states)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.start = np.eye(len(self.states))[0]

    def generator(self, t=0.0):
        matrix = np.zeros((len(self.states),) * 2)
        for i, state in enumerate(self.states):
            for to, rate in self.jumps(state, t):
                matrix[self.index[to], i] += rate
                matrix[i, i] -= rate
        return matrix

    def at(self, t):
        return expm(self.generator() * t) @ self.start

    def driven(self, breaks):
        """For rates that vary, smoothly between the given times."""
        p = self.start
        for span in pairwise(breaks):
            p = solve_ivp(lambda t, p: self.generator(t) @ p, span, p, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return p

    def distance(self, ds, exact, species):
        """The L1 distance of a result at one time from `exact`, whose states list `species`."""
        difference = dict(zip(self.states, exact, strict=True))
        for state, p in zip(ds["counts"].sel(counted=species).values.tolist(), ds["probability"].values, strict=True):
            difference[tuple(state)] = difference.get(tuple(state), 0.0) - p
        return np.abs(list(difference.values())).sum()
