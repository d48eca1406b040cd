"""From a distribution of states to the probabilities of what was measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, kernel
from .._network.binding import whole_numbers
from .._network.formulas.expressions import Expr, Op, names
from .._network.formulas.program import evaluate
from .._network.time.timeline import Timeline
from .._relative_solver.run import Output
from .._relative_solver.state_sets import FixedStateSet
from .._sets.keys import unique_rows

_MOST_WEIGHTS = 4_000_000  # that are held at once
_NOISE = 1e-14  # an outcome that is less likely adds nothing to the information


class JointDistribution(NamedTuple):
    """The joint distribution of some quantities."""

    levels: Ints  # (outcomes, quantities)
    p: Floats  # (outcomes, 1 + derivatives)


class Observer:
    def __init__(self, timeline: Timeline, quantities: dict[str, Expr], has_relays: bool) -> None:
        self._texts, self._has_relays, formulas = list(quantities), has_relays, list(quantities.values())
        self._program = timeline.compile(formulas)
        used = sorted(names(formulas, Op.PARAMETER))
        self._is_timed = any(f.uses_time for f in formulas) or not timeline.network.changing.isdisjoint(used)
        self._used = [timeline.parameters.index(name) for name in used]

    def joint(self, state_set: FixedStateSet, output: Output, chosen: tuple[int, ...]) -> JointDistribution:
        """Of the `chosen` quantities."""

        def outcomes() -> tuple[Ints, Ints]:
            real = np.flatnonzero(state_set.counts[:, -1] == 0) if self._has_relays else np.arange(len(state_set))
            values = evaluate(self._program, state_set.counts[real], output.t, output.values)[list(chosen)]
            levels, own = unique_rows(whole_numbers(values, [self._texts[i] for i in chosen]).T)
            places = np.full(len(state_set), -1)
            places[real] = own
            return levels, places

        levels, places = outcomes() if self._is_timed or self._used else state_set.remembered((self, chosen), outcomes)
        p = np.zeros((len(levels), output.p.shape[1]))
        _add_rows(places, output.p, p)
        return JointDistribution(levels, p)


@kernel
def _add_rows(places: Ints, rows: Floats, sums: Floats) -> None:
    for i in range(len(places)):
        for lane in range(rows.shape[1] if places[i] >= 0 else 0):
            sums[places[i], lane] += rows[i, lane]


class Capture(NamedTuple):
    """The chance that a molecule of one quantity is seen."""

    chance: float | Floats  # one, or one for each row of a group
    slopes: Floats | None = None  # its derivatives


class Group:
    """The distinct measurements of one time that have values for the same quantities."""

    def __init__(self, output: int, chosen: tuple[int, ...], counts: Ints, weights: Floats, columns: Floats) -> None:
        self.output, self.chosen, self.counts, self.weights = output, chosen, counts, weights
        # `columns` is (rows, chosen): the chances of capture that the table gives, or NaN.
        self.own_captures = [None if np.isnan(own[0]) else Capture(own if np.ptp(own) else own[0]) for own in columns.T]
        self._levels: Ints | None = None
        self._places = np.empty(0, np.int64)

    def probabilities(self, joint: JointDistribution, captures: Sequence[Capture | None]) -> Floats:
        """(rows, 1 + derivatives)."""
        if any(captures):
            return _captured(joint, self.counts, captures)
        if self._levels is not joint.levels:
            self._levels, self._places = joint.levels, _find_rows(joint.levels, self.counts)
        return np.asarray(joint.p[self._places] * (self._places >= 0)[:, None])


def _find_rows(levels: Ints, counts: Ints) -> Ints:
    """The place of each row among the levels, or -1."""
    if counts.shape[1] == 1:
        places = np.minimum(np.searchsorted(levels[:, 0], counts[:, 0]), len(levels) - 1)
        return np.where(levels[places, 0] == counts[:, 0], places, -1)
    distinct, places = unique_rows(np.concatenate([levels, counts]))
    index = np.full(len(distinct), -1)
    index[places[: len(levels)]] = np.arange(len(levels))
    return index[places[len(levels) :]]


def _captured(joint: JointDistribution, counts: Ints, captures: Sequence[Capture | None]) -> Floats:
    """Each row's probability is a sum over the true counts, weighed by a binomial law for each quantity."""
    axes = [np.unique(column, return_inverse=True) for column in joint.levels.T]
    result, step = np.empty((len(counts), joint.p.shape[1])), max(_MOST_WEIGHTS // len(joint.levels), 1)
    for rows in (slice(start, start + step) for start in range(0, len(counts), step)):
        weights, slopes = [], {}
        for q, ((true, places), capture) in enumerate(zip(axes, captures, strict=True)):
            seen = counts[rows, q, None]
            chance = np.broadcast_to(capture.chance, len(counts))[rows, None] if capture else 1.0
            weights.append((_binomial(seen, true, chance) if capture else 1.0 * (seen == true))[:, places])
            if capture and capture.slopes is not None and capture.slopes.any():
                by_chance = true * (_binomial(seen - 1, true - 1, chance) - _binomial(seen, true - 1, chance))
                slopes[q] = by_chance[:, places], capture.slopes
        result[rows] = np.multiply.reduce(weights) @ joint.p
        for q, (by_chance, own) in slopes.items():
            result[rows, 1:] += np.outer(
                np.multiply.reduce([*weights[:q], by_chance, *weights[q + 1 :]]) @ joint.p[:, 0], own
            )
    return result


def _binomial(k: Ints, n: Ints, chance: float | Floats) -> Floats:
    from scipy.special import gammaln, xlog1py, xlogy

    factorials, is_possible = gammaln(np.arange(max(k.max(), n.max(), 0) + 1) + 1.0), (k >= 0) & (k <= n)
    seen, missed = np.maximum(k, 0), np.maximum(n - k, 0) * is_possible
    ways = factorials[np.maximum(n, 0)] - factorials[seen] - factorials[missed]
    return np.exp(np.where(is_possible, ways + xlogy(seen, chance) + xlog1py(missed, -chance), -np.inf))


def as_seen(joint: JointDistribution, captures: Sequence[Capture | None]) -> JointDistribution:
    """The distribution of the counts that are seen, where all cells share their chances of capture."""
    for q, capture in enumerate(captures):
        if capture:
            others, rows = unique_rows(np.delete(joint.levels, q, axis=1))
            true = np.arange(joint.levels[:, q].max() + 1)
            dense = np.zeros((len(true), len(others), joint.p.shape[1]))
            dense[joint.levels[:, q], rows] = joint.p
            seen = _captured(
                JointDistribution(true[:, None], dense.reshape(len(true), -1)), true[:, None], [Capture(capture.chance)]
            )
            p = seen.reshape(dense.shape)
            if capture.slopes is not None and capture.slopes.any():
                by_chance = true * (
                    _binomial(true[:, None] - 1, true - 1, capture.chance)
                    - _binomial(true[:, None], true - 1, capture.chance)
                )
                p[:, :, 1:] += (by_chance @ dense[:, :, 0])[:, :, None] * capture.slopes
            levels = np.insert(np.tile(others, (len(true), 1)), q, true.repeat(len(others)), axis=1)
            joint = JointDistribution(levels, p.reshape(len(levels), -1))
    return joint


def information(joint: JointDistribution) -> Floats:
    """Fisher's, that one cell gives."""
    p = joint.p[joint.p[:, 0] > _NOISE]
    return np.asarray(np.einsum("na,nb->ab", p[:, 1:] / p[:, :1], p[:, 1:]))
