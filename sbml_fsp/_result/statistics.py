"""The marginals and moments of distributions on one set of states."""

from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, unsigned, vector_kernel
from .._sets.keys import count_ranges

_DENSE_RANGE = 10_000  # counts that a marginal may cover without gaps, whatever the set's size


@dataclass(frozen=True)
class Summary:
    means: Floats
    covariances: Floats
    marginals: list[tuple[Ints, Floats]]  # for each species, its counts and their probabilities


class Summarizer:
    def __init__(self, counts: Ints) -> None:
        self.counts = counts
        self._levels: list[Ints] = []
        self._codes = np.empty(counts.shape[::-1], np.int32)  # each count's place among its species' levels
        for species, (low, high) in enumerate(zip(*count_ranges(counts), strict=True)):
            if high - low < _DENSE_RANGE + len(counts):
                levels, self._codes[species] = np.arange(low, high + 1), counts[:, species] - low
            else:
                levels, self._codes[species] = np.unique(counts[:, species], return_inverse=True)
            self._levels.append(levels)
        self._varying = np.flatnonzero([len(levels) > 1 for levels in self._levels])

    def summarize(self, p: Floats) -> Summary:
        marginals = [
            (levels, _add_up(codes, p, len(levels))) for codes, levels in zip(self._codes, self._levels, strict=True)
        ]
        means = np.array([levels[0] + ((levels - levels[0]) * mass).sum() for levels, mass in marginals], np.float64)
        return Summary(means, _covariances(self.counts, self._varying, p, means), marginals)


def common_levels(covered: list[Ints]) -> Ints:
    """A coordinate that holds all the given counts: a plain range, unless that would be mostly gaps."""
    distinct = np.unique(np.concatenate([np.empty(0, np.int64), *covered]))
    if len(distinct) and distinct[-1] - distinct[0] < _DENSE_RANGE + 4 * len(distinct):
        return np.arange(distinct[0], distinct[-1] + 1)
    return distinct


@vector_kernel
def _add_up(codes: Indices, p: Floats, n_levels: int) -> Floats:
    totals = np.zeros((4, n_levels))  # four apart, so that equal neighbours do not wait for each other
    for i in range(len(p)):
        totals[i & 3, unsigned(codes[i])] += p[i]
    for level in range(n_levels):
        totals[0, level] += totals[1, level] + totals[2, level] + totals[3, level]
    marginal: Floats = totals[0].copy()
    return marginal


@vector_kernel
def _covariances(counts: Ints, varying: Ints, p: Floats, means: Floats) -> Floats:
    """(species, species). Only the `varying` species have any."""
    block = 512
    covariances, centred = np.zeros((len(means), len(means))), np.empty((len(varying), block))
    for start in range(0, len(p), block):
        weights, states = p[start : start + block], counts[start : start + block]
        for a in range(len(varying)):
            row = varying[a]
            for i in range(len(weights)):
                centred[a, i] = states[i, row] - means[row]
            for b in range(a + 1):
                total, column = 0.0, varying[b]
                for i in range(len(weights)):
                    total += weights[i] * centred[a, i] * centred[b, i]
                covariances[row, column] = covariances[column, row] = covariances[row, column] + total
    return covariances
