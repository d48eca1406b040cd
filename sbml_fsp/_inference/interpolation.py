"""Cells that each have their own chance of capture, from a few solves.

The logarithm of a probability is smooth in that of a chance, so it is interpolated between Chebyshev nodes.
"""

import itertools
from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._kernels.jit import Floats, Ints, Mask
from .methods import Captures
from .observation import Capture

_DEGREES = (4, 8, 16, 32, 64)  # each has the nodes of the one before


class Rows(NamedTuple):
    logs: Floats
    scores: Floats
    errors: Floats  # of each logarithm


def across_cells(
    solve: Callable[[Captures, Ints | None], Rows], captures: Captures, weights: Floats, tol: float
) -> Rows:
    """`solve` takes one chance for each quantity, and the rows that are needed or None for all."""
    varying = [q for q, capture in enumerate(captures) if capture and np.ndim(capture.chance)]
    if not varying:
        return solve(captures, None)
    chances = np.column_stack([capture.chance for q, capture in enumerate(captures) if capture and q in varying])

    def at(own: Floats, rows: Ints | None) -> Rows:
        given = dict(zip(varying, map(Capture, own.tolist()), strict=True))
        return solve([given.get(q, capture) for q, capture in enumerate(captures)], rows)

    is_positive = np.asarray(chances.min(axis=1) > 0)
    found = _interpolated(at, chances, is_positive, weights, tol) if is_positive.any() else None
    left = np.arange(len(chances)) if found is None else np.flatnonzero(np.isnan(found.logs))
    distinct, kinds = np.unique(chances[left], axis=0, return_inverse=True)
    for kind, own in enumerate(distinct):
        part = at(own, rows := left[kinds.ravel() == kind])
        found = found or Rows(*(np.empty((len(chances), *values.shape[1:])) for values in part))
        for whole, values in zip(found, part, strict=True):
            whole[rows] = values
    assert found
    return found


def _interpolated(
    at: Callable[[Floats, None], Rows], chances: Floats, is_positive: Mask, weights: Floats, tol: float
) -> Rows | None:
    """NaN for a row that has to be solved for itself. None if that is quicker for all."""
    logs = np.log(np.where(is_positive[:, None], chances, chances[is_positive.argmax()]))
    low, spans = logs.min(axis=0), np.ptp(logs, axis=0)
    places = (logs - low) / (spans + 1e-300)
    # Chances that rise together share an axis.
    is_alike = np.abs(places[:, :, None] - places[:, None]).max(axis=0) < 1e-12
    axes, axis_of = np.unique(is_alike.argmax(axis=0), return_inverse=True)
    n_distinct = len(np.unique(logs, axis=0))

    @cache
    def at_node(node: tuple[float, ...]) -> Rows:
        return at(np.exp(low + spans * np.array(node)[axis_of]).clip(max=1.0), None)

    for degree in itertools.takewhile(lambda degree: (degree + 1) ** len(axes) < n_distinct, _DEGREES):
        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) / degree))) / 2
        values, scores, errors = map(
            np.array, zip(*map(at_node, itertools.product(nodes, repeat=len(axes))), strict=True)
        )
        to_series = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, degree))
        bases = [chebyshev.chebvander(2 * places[:, axis] - 1, degree) @ to_series for axis in axes]
        is_smooth, is_impossible = np.isfinite(values).all(axis=0), np.isneginf(values).all(axis=0)
        values, scores, shares = (
            np.where(is_smooth, values, 0.0),
            np.where(is_smooth[:, None], scores, 0.0),
            _outer(bases),
        )
        # The last two terms of the series along each axis stand for those that are missing.
        ends = ([*bases[:i], last[None], *bases[i + 1 :]] for i in range(len(axes)) for last in to_series[-2:])
        missing = sum(np.abs((_outer(own) * values).sum(axis=0)) for own in ends) * is_positive
        if weights @ missing <= tol / 4:
            logs = np.where(is_smooth, (shares * values).sum(axis=0), np.where(is_impossible, -np.inf, np.nan))
            errors = missing + (np.abs(shares) * errors).sum(axis=0)
            return Rows(np.where(is_positive, logs, np.nan), np.einsum("nr,nrd->rd", shares, scores), errors)
    return None


def _outer(bases: list[Floats]) -> Floats:
    """(nodes of the grid, rows), from the (rows, nodes) weights along each axis."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(-1, a.shape[1] * b.shape[1]), bases).T
