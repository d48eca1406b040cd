"""The terms of cells that each have their own values of some parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._kernels.jit import Floats, Ints
from .._relative_solver.accuracy import Effort
from .._sets.keys import add_up, unique_rows
from .interpolation import Rows, Spread
from .methods import Captures, Distributions, Terms
from .observation import Group, JointDistribution
from .stand_ins import stand_ins

# The terms of some groups, if all their cells had these values.
TermsAt = Callable[[Floats, list[Group], Effort], Terms]

_SHARE_OF_A_SOLVE = 0.25  # of tol. Interpolation can triple its error, and has one of its own.
_DEGREES = (24, 8, 5, 3)  # by the number of covariates: up to which the cells of a plot have the moments of all
_MOST_KEPT = 64  # solves


@dataclass(frozen=True)
class _Pooled:
    """Some rows of the groups, of which those that differ only in their covariates have become one."""

    groups: list[Group]
    places: Ints  # of each row among those of the groups
    weights: Floats  # of the latter


def _pooled(groups: list[Group], rows: Ints) -> _Pooled:
    pooled, places, first, n_pooled = [], [], 0, 0
    for group in groups:
        own, first = rows[(rows >= first) & (rows < first + len(group.weights))] - first, first + len(group.weights)
        if len(own):
            ranks = np.unique(group.columns[own], return_inverse=True)[1].reshape(len(own), -1)
            distinct, kinds = unique_rows(np.hstack([group.counts[own], ranks]))
            one = np.empty(len(distinct), np.int64)
            one[kinds] = own
            weights = add_up(kinds, group.weights[own], len(one))
            pooled.append(Group(group.output, group.chosen, group.counts[one], weights, group.columns[one]))
            places.append(n_pooled + kinds)
            n_pooled += len(one)
    return _Pooled(pooled, np.concatenate(places), np.concatenate([group.weights for group in pooled]))


def _with_one_capture(group: Group) -> _Pooled:
    """Whole distributions serve any capture, so that one solve is enough to get them."""
    columns = np.broadcast_to(group.columns.max(axis=0), group.columns.shape)
    return _pooled([Group(group.output, group.chosen, group.counts, group.weights, columns)], np.arange(len(columns)))


def _spread(groups: list[Group], is_smooth: bool) -> Spread:
    values, weights = zip(*((group.covariates, group.weights) for group in groups), strict=True)
    return Spread(np.concatenate(values), np.concatenate(weights), is_smooth)


def across_covariates(terms_at: TermsAt, groups: list[Group], effort: Effort, is_smooth: bool) -> Terms:
    """Unless the model `is_smooth` in them, it is solved for each of their distinct values."""
    weights, solved = np.concatenate([group.weights for group in groups]), list[tuple[int, bool, bool, str]]()
    spread, everyone = groups[0].remembered(
        tuple(map(id, groups)), lambda: (_spread(groups, is_smooth), _pooled(groups, np.arange(len(weights))))
    )

    def at(values: Floats, rows: Ints | None) -> Rows:
        own = everyone if rows is None else _pooled(groups, rows)
        share = _SHARE_OF_A_SOLVE * own.weights.sum() / weights.sum()
        found = terms_at(values, own.groups, effort._replace(tol=share * effort.tol))
        solved.append((found.n_states, found.is_trusting, found.may_underflow, found.method))
        return Rows(*(part.take(own.places, axis=0) for part in (found.logs, found.scores, found.errors / own.weights)))

    logs, scores, errors = spread.solved(at, effort.tol, is_rough=not effort.verifies)
    n_states, is_trusting, may_underflow, methods = zip(*solved, strict=True)
    method = f"{' and '.join(dict.fromkeys(methods))}, for several values of the covariates"
    whole = Averaged(terms_at, groups, effort)
    return Terms(logs, scores, errors * weights, whole, max(n_states), any(is_trusting), method, any(may_underflow))


@dataclass
class Averaged:
    """The `Distributions` of a cell that is picked at random among those of its time."""

    terms_at: TermsAt
    groups: list[Group]
    effort: Effort
    error: float = 0.0
    _solved: dict[tuple[int, bytes], Distributions] = field(default_factory=dict)

    def of_cell(self, group: Group, row: int) -> Distributions:
        """If all cells had the covariates of this one."""
        if (key := (id(group), group.covariates[row].tobytes())) not in self._solved:
            pooled = group.remembered(_Pooled, lambda: _with_one_capture(group))
            self._solved = dict(list(self._solved.items())[-_MOST_KEPT:])
            self._solved[key] = self.terms_at(group.covariates[row], pooled.groups, self.effort).distributions
        return self._solved[key]

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        parts = []
        for group in (group for group in self.groups if group.output == output and set(chosen) <= set(group.chosen)):
            degree = _DEGREES[min(group.covariates.shape[1], len(_DEGREES)) - 1]
            for row, weight in zip(*stand_ins(group.covariates, group.weights, degree), strict=True):
                parts.append((weight, (whole := self.of_cell(group, row)).joint(output, chosen, captures, corner)))
                self.error = max(self.error, whole.error)
        levels, places = unique_rows(np.concatenate([joint.levels for _, joint in parts]))
        p = np.concatenate([weight * joint.p for weight, joint in parts]) / sum(weight for weight, _ in parts)
        return JointDistribution(levels, np.column_stack([add_up(places, lane, len(levels)) for lane in p.T]))
