"""State sets with random jumps, for the tests of what works on them."""

import numpy as np

from sbml_fsp._sets.states import StateSet


def random_set(seed, fastest=10.0, shape=(11, 13)):
    """A ragged grid with a few jumps to anywhere, and its dense generator."""
    random = np.random.default_rng(seed)
    counts = np.argwhere(random.random(shape) < 0.9)
    index = {tuple(state): i for i, state in enumerate(counts)}
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (0, 0)]
    targets = np.array([[index.get(tuple(state + step), -1) for state in counts] for step in steps], np.int32)
    targets[4, ::17] = random.integers(len(counts), size=len(targets[4, ::17]))
    rates = random.random(targets.shape) * (random.random(targets.shape) < 0.9) * np.where(targets < 0, 0.01, 1)
    rates[2:4] *= np.where(targets[2:4] < 0, 1, fastest)
    dense = np.zeros((len(counts) + 1, len(counts)))
    for row, to in zip(rates, targets, strict=True):
        np.add.at(dense, (to, np.arange(len(counts))), row)
        dense[np.arange(len(counts)), np.arange(len(counts))] -= row
    p = random.random(len(counts))
    return StateSet(counts, rates, targets, np.zeros(len(counts), np.uint8)), dense[:-1], p / p.sum()
