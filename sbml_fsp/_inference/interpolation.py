"""Cells that each have their own value of something, such as a chance of capture, from a few solves.

The logarithm of a probability is smooth in that of the value, so it is interpolated between Chebyshev nodes.
"""

import itertools
from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._kernels.jit import Floats, Ints
from .._relative_solver.accuracy import Effort
from .methods import Captures
from .observation import Capture, Group

_DEGREES = (3, 9, 18, 36, 72)  # each has the nodes of the one before


class Rows(NamedTuple):
    logs: Floats
    scores: Floats
    errors: Floats  # of each logarithm


# Takes one value for each column, and the rows that are needed or None for all.
Solve = Callable[[Floats, Ints | None], Rows]


def across_cells(
    solve: Callable[[Captures, Ints | None], Rows], captures: Captures, group: Group, effort: Effort
) -> Rows:
    """`solve` takes one chance of capture for each quantity."""
    varying = {q: capture.chance for q, capture in enumerate(captures) if capture and np.ndim(capture.chance)}
    if not varying:
        return solve(captures, None)

    def at(own: Floats, rows: Ints | None) -> Rows:
        given = dict(zip(varying, map(Capture, own.tolist()), strict=True))
        return solve([given.get(q, capture) for q, capture in enumerate(captures)], rows)

    spread: Spread = group.remembered(Spread, lambda: Spread(np.column_stack(list(varying.values())), group.weights))
    return spread.solved(at, effort.tol, is_rough=not effort.verifies)


class Spread:
    """The (rows, columns) values of some cells. A column with negative ones is taken on a linear scale."""

    def __init__(self, values: Floats, weights: Floats, is_smooth: bool = True) -> None:
        self._values, self._weights = values, weights
        self._is_log = (values.min(axis=0) >= 0) & values.any(axis=0)
        self._is_inside = np.asarray((values[:, self._is_log] > 0).all(axis=1))
        inside = np.where(self._is_inside[:, None], values, values[self._is_inside.argmax()])
        self._ends = inside.min(axis=0), inside.max(axis=0)
        scaled = np.log(inside, where=self._is_log & (inside > 0), out=inside.copy())
        self._low, self._spans = scaled.min(axis=0), np.ptp(scaled, axis=0)
        places = (scaled - self._low) / (self._spans + 1e-300)
        # Columns that rise together share an axis, and a constant one needs none of its own.
        places[:, self._spans == 0] = places[:, [self._spans.argmax()]]
        is_alike = np.abs(places[:, :, None] - places[:, None]).max(axis=0) < 1e-12
        axes, self._axis_of = np.unique(is_alike.argmax(axis=0), return_inverse=True)
        self._places = 2 * places[:, axes] - 1
        n_distinct = len(np.unique(places[:, 0]) if places.shape[1] == 1 else np.unique(places, axis=0))
        self._degrees = [degree for degree in _DEGREES if is_smooth and (degree + 1) ** len(axes) < n_distinct]
        self._bases = cache(self._make_bases)

    def solved(self, at: Solve, tol: float, is_rough: bool = False) -> Rows:
        """With `is_rough`, the highest degree will do, whatever its error."""
        found = self._interpolated(at, tol, is_rough)
        left = np.arange(len(self._values)) if found is None else np.flatnonzero(np.isnan(found.logs))
        if found and not len(left):
            return found
        distinct, kinds = np.unique(self._values[left], axis=0, return_inverse=True)
        for kind, own in enumerate(distinct):
            part = at(own, rows := left[kinds.ravel() == kind])
            found = found or Rows(*(np.empty((len(self._values), *values.shape[1:])) for values in part))
            for whole, values in zip(found, part, strict=True):
                whole[rows] = values
        assert found
        return found

    def _make_bases(self, degree: int) -> tuple[list[float], Floats, list[Floats]]:
        """The nodes of one axis; the last two terms of a series from its values; each axis' (nodes, rows) weights."""
        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) / degree))) / 2
        to_series = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, degree))
        return nodes.tolist(), to_series[-2:], [to_series.T @ chebyshev.chebvander(x, degree).T for x in self._places.T]

    def _interpolated(self, at: Solve, tol: float, is_rough: bool) -> Rows | None:
        """NaN for a row that has to be solved for itself. None if that is quicker for all."""

        @cache
        def at_node(node: tuple[float, ...]) -> Rows:
            scaled = self._low + self._spans * np.array(node)[self._axis_of]
            return at(np.exp(scaled, where=self._is_log, out=scaled).clip(*self._ends), None)

        for degree in self._degrees:
            nodes, last_terms, bases = self._bases(degree)
            found = list(map(at_node, itertools.product(nodes, repeat=len(bases))))
            values = np.array([own.logs for own in found])
            is_smooth, is_impossible = np.isfinite(values).all(axis=0), np.isneginf(values).all(axis=0)
            values[:, ~is_smooth] = 0.0
            # The last two terms of the series along each axis stand for those that are missing. Where they
            # fall slowly, the true error can be a third larger.
            ends = ([*bases[:i], last[:, None], *bases[i + 1 :]] for i in range(len(bases)) for last in last_terms)
            missing = 2 * sum(np.abs(_weighed(_outer(own), values)) for own in ends) * self._is_inside
            if self._weights @ missing <= tol / 2 or (is_rough and degree == _DEGREES[-1]):
                shares = _outer(bases)
                logs = np.where(is_smooth, _weighed(shares, values), np.where(is_impossible, -np.inf, np.nan))
                with np.errstate(invalid="ignore"):
                    scores = (shares.T[:, None] @ np.array([own.scores for own in found]).swapaxes(0, 1))[:, 0]
                    errors = missing + _weighed(np.abs(shares) + 1e-300, np.array([own.errors for own in found]))
                scores[~is_smooth] = 0.0
                return Rows(np.where(self._is_inside, logs, np.nan), scores, errors)
        return None


def _outer(bases: list[Floats]) -> Floats:
    """(nodes of the grid, rows), from the (nodes, rows) weights along each axis."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), bases)


def _weighed(shares: Floats, values: Floats) -> Floats:
    """Both are (nodes, rows), or else all rows have the same shares."""
    return np.asarray(shares[:, 0] @ values if shares.shape[1] == 1 else np.einsum("nr,nr->r", shares, values))
