"""Gillespie's direct method for constant rates, on many trajectories at once. It uses none of the solver."""

import numpy as np


def simulate(model, times, runs, seed=0):
    """The counts as a (times, runs, species) array."""
    random, counts, now, saved = np.random.default_rng(seed), np.tile(model.initial_state, (runs, 1)), 0.0, []
    for end in times:
        moving, clocks = np.arange(runs), np.full(runs, now)
        while len(moving):
            cumulative = model.propensities(counts[moving]).cumsum(axis=1)
            with np.errstate(divide="ignore"):
                clocks[moving] += random.exponential(size=len(moving)) / cumulative[:, -1]
            in_time = clocks[moving] <= end
            moving, cumulative = moving[in_time], cumulative[in_time]
            channels = (cumulative <= random.random((len(moving), 1)) * cumulative[:, -1:]).sum(axis=1)
            counts[moving] += model.stoichiometry.T[channels]
        saved.append(counts.copy())
        now = end
    return np.array(saved)
