"""From a distribution of states to the probabilities of what was measured."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints
from .._relative_solver.state_sets import find_rows
from .._sets.keys import unique_rows

Reads = Literal["binomial", "poisson"]

_MOST_WEIGHTS = 4_000_000  # that are held at once
_MARGIN = 12  # standard deviations, beyond which nothing is seen
_NOISE = 1e-14  # an outcome that is less likely adds nothing to the information


class JointDistribution(NamedTuple):
    """The joint distribution of some quantities."""

    levels: Ints  # (outcomes, quantities)
    p: Floats  # (outcomes, 1 + derivatives)


class Capture(NamedTuple):
    """The chance that a molecule of one quantity is seen, or the mean of its Poisson reads."""

    chance: float | Floats  # one, or one for each row of a group
    slopes: Floats | None = None  # its derivatives


class Group:
    """The distinct measurements of one time that have values for the same quantities."""

    def __init__(
        self,
        output: int,
        chosen: tuple[int, ...],
        counts: Ints,
        weights: Floats,
        columns: Floats,
        covariates: Floats | None = None,
    ) -> None:
        self.output, self.chosen, self.counts, self.weights = output, chosen, counts, weights
        self.columns = columns  # (rows, chosen): the chances of capture that the table gives, or NaN
        self.covariates = np.empty((0, 0)) if covariates is None else covariates  # (rows, parameters), if it has any
        self._own_captures = [
            None if np.isnan(own[0]) else Capture(own if np.ptp(own) else own[0]) for own in columns.T
        ]
        self.n_cells, self._memory = float(weights.sum()), dict[Any, Any]()
        self._levels: Ints | None = None
        self._places = np.empty(0, np.int64)

    def captures(self, shared: Sequence[Capture | None]) -> list[Capture | None]:
        """`shared` is the capture of each quantity, for the cells that have none of their own."""
        return [own or shared[q] for q, own in zip(self.chosen, self._own_captures, strict=True)]

    def remembered(self, key: Any, compute: Callable[[], Any]) -> Any:
        """What a method makes of the counts."""
        return self._memory.get(key) or self._memory.setdefault(key, compute())

    def probabilities(self, joint: JointDistribution, captures: Sequence[Capture | None], reads: Reads) -> Floats:
        """(rows, 1 + derivatives)."""
        if any(captures):
            return _captured(joint, self.counts, captures, reads)
        if self._levels is not joint.levels:
            self._levels, self._places = joint.levels, _among(joint.levels, self.counts)
        return np.asarray(joint.p[self._places] * (self._places >= 0)[:, None])


def _among(levels: Ints, counts: Ints) -> Ints:
    """As `find_rows`, and quicker for one quantity, whose levels are sorted."""
    if counts.shape[1] != 1:
        return find_rows(levels, counts)
    places = np.minimum(np.searchsorted(levels[:, 0], counts[:, 0]), len(levels) - 1)
    return np.where(levels[places, 0] == counts[:, 0], places, -1)


def _captured(joint: JointDistribution, counts: Ints, captures: Sequence[Capture | None], reads: Reads) -> Floats:
    """Each row's probability is a sum over the true counts, weighed by the law of each quantity's reads.

    The sum over the first quantity is a product of matrices.
    """
    first, others, dense = _by_one_quantity(joint, 0)
    axes: list[tuple[Ints, Ints | slice]] = [
        (first, slice(None)),
        *(np.unique(column, return_inverse=True) for column in others.T),
    ]
    result, step = np.empty((len(counts), joint.p.shape[1])), max(_MOST_WEIGHTS // (dense[0].size + len(first)), 1)

    def summed(weights: list[Floats], table: Floats) -> Floats:
        partly = (weights[0] @ table.reshape(len(first), -1)).reshape(len(weights[0]), len(others), -1)
        return np.asarray(
            np.einsum("ro,rol->rl", np.multiply.reduce(weights[1:]), partly) if weights[1:] else partly[:, 0]
        )

    for rows in (slice(start, start + step) for start in range(0, len(counts), step)):
        owns = [c and c._replace(chance=c.chance[rows, None]) if c and np.ndim(c.chance) else c for c in captures]  # type: ignore[index]
        laws = [_laws(seen, true, own, reads) for seen, (true, _), own in zip(counts[rows].T, axes, owns, strict=True)]
        weights = [law[:, places] for (law, _), (_, places) in zip(laws, axes, strict=True)]
        result[rows] = summed(weights, dense)
        for q, ((_, by_chance), capture) in enumerate(zip(laws, captures, strict=True)):
            if by_chance is not None:
                changed = [*weights[:q], by_chance[:, axes[q][1]], *weights[q + 1 :]]
                result[rows, 1:] += summed(changed, dense[:, :, :1]) * _slopes(capture)
    return result


def _by_one_quantity(joint: JointDistribution, q: int) -> tuple[Ints, Ints, Floats]:
    """Its distinct counts, those of the others together, and the (first, others, lanes) probabilities."""
    first, places = np.unique(joint.levels[:, q], return_inverse=True)
    others, rows = unique_rows(np.delete(joint.levels, q, axis=1))
    dense = np.zeros((len(first), len(others), joint.p.shape[1]))
    dense[places, rows] = joint.p
    return first, others, dense


def _slopes(capture: Capture | None) -> Floats | float:
    return 0.0 if capture is None or capture.slopes is None else capture.slopes


def _laws(seen: Ints, true: Ints, capture: Capture | None, reads: Reads) -> tuple[Floats, Floats | None]:
    """(seen, true): the chance of seeing so many, and its derivative by the chance of capture if that is needed."""
    if capture is None:
        return 1.0 * (seen[:, None] == true), None
    chance, is_varied = capture.chance, np.any(_slopes(capture))
    seen, rows = (seen, slice(None)) if np.ndim(chance) else np.unique(seen, return_inverse=True)
    law = (_poisson if reads == "poisson" else _binomial)(seen[:, None], true, chance)[rows]
    if not is_varied:
        return law, None
    if reads == "poisson":
        return law, true * (_poisson(seen[:, None] - 1, true, chance)[rows] - law)
    gain = _binomial(seen[:, None] - 1, true - 1, chance) - _binomial(seen[:, None], true - 1, chance)
    return law, (true * gain)[rows]


def _binomial(k: Ints, n: Ints, chance: float | Floats) -> Floats:
    from scipy.special import gammaln, xlog1py, xlogy

    is_possible = (k >= 0) & (k <= n)
    seen, missed = np.maximum(k, 0), np.maximum(n - k, 0) * is_possible
    ways = gammaln(np.maximum(n, 0) + 1.0) - gammaln(seen + 1.0) - gammaln(missed + 1.0)
    return np.exp(np.where(is_possible, ways + xlogy(seen, chance) + xlog1py(missed, -chance), -np.inf))


def _poisson(k: Ints, n: Ints, each: float | Floats) -> Floats:
    from scipy.special import gammaln, xlogy

    seen, mean = np.maximum(k, 0), np.maximum(n, 0) * each
    return np.exp(np.where((k >= 0) & (n >= 0), xlogy(seen, mean) - mean - gammaln(seen + 1.0), -np.inf))


def as_seen(joint: JointDistribution, captures: Sequence[Capture | None], reads: Reads) -> JointDistribution:
    """The distribution of the counts that are seen, where all cells share their chances of capture."""
    for q, capture in enumerate(captures):
        if capture:
            true, others, dense = _by_one_quantity(joint, q)
            least, most = true[[0, -1]] * capture.chance
            margin = _MARGIN * (math.sqrt(most) + 3)
            top = int(most + margin) if reads == "poisson" else min(int(most + margin), true[-1])
            seen = np.arange(max(int(least - margin), 0), top + 1)
            p = np.empty((len(seen), *dense.shape[1:]))
            for start in range(0, len(seen), step := 1 + _MOST_WEIGHTS // len(true)):
                law, by_chance = _laws(seen[start : start + step], true, capture, reads)
                p[start : start + step] = own = np.tensordot(law, dense, 1)
                if by_chance is not None and own.shape[2] > 1:
                    p[start : start + step, :, 1:] += (by_chance @ dense[:, :, 0])[:, :, None] * _slopes(capture)
            levels = np.insert(np.tile(others, (len(seen), 1)), q, seen.repeat(len(others)), axis=1)
            joint = JointDistribution(levels, p.reshape(len(levels), -1))
    return joint


def lane_distance(p: Floats, other: Floats) -> float:
    """Of two tables of probabilities and their derivatives, in L1. That of a large derivative is relative."""
    return float((np.abs(p - other).sum(axis=0) / np.abs(p).sum(axis=0).clip(1)).max())


def information(joint: JointDistribution) -> Floats:
    """Fisher's, that one cell gives."""
    p = joint.p[joint.p[:, 0] > _NOISE]
    return np.asarray((p[:, 1:] / p[:, :1]).T @ p[:, 1:])
