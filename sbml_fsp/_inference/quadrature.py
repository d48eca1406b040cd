"""The probabilities of cells, averaged over a standard normal score, from a few solves.

A probability may be a narrow peak in the score, but its logarithm is smooth. So that is interpolated between evenly
spaced nodes, and the integral is taken on a finer grid. Nodes are added at the ends for cells far in the tails.
When the step is halved, only those new nodes are solved for that matter to some cell.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._errors import FspError
from .._kernels.jit import Floats, Ints
from .interpolation import Rows

_FIRST_STEP, _FURTHEST = 0.7, 37.0  # beyond that score, under 1e-300 of the cells lie
_STENCIL = 10  # nodes, of each polynomial
# The error that is taken for each unit of the next difference, at least. So much is true of a jump.
_LEAST_FACTOR = 2.0 ** (1 - _STENCIL)
_GUESSED = 0.1  # of tol, at each halving: the error of the new nodes that are only interpolated
_MOST_POINTS = 8192  # of the finer grid


class _Grid(NamedTuple):
    places: Floats  # (points,), in steps from the first node
    basis: Floats  # (nodes, points)
    cells: Ints  # the node below each point
    windows: Ints  # the first node of the difference that estimates its error
    factors: Floats  # of that difference


class _Integral(NamedTuple):
    rows: Rows  # with the errors that the nodes bring
    missed: Floats  # between the nodes
    tails: Floats  # (2, rows): below the first node, and above the last
    middles: Rows  # interpolated, for each step along the first axis
    by_step: Floats  # (steps, rows): about how `missed` is spread


def averaged(solve: Callable[[float], Rows], weights: Floats, tol: float, most_nodes: int) -> Rows:
    """`solve` takes a score. `tol` is for the sum over the rows, with their weights."""
    step, half = _FIRST_STEP, _STENCIL // 2
    nodes = {j * step: solve(j * step) for j in sorted(range(-half, half + 1), key=abs)}
    may_grow, earlier, guessed = [True, True], math.inf, list[float]()
    while True:
        scores = sorted(nodes)
        found = _integral(Rows(*map(np.array, zip(*map(nodes.get, scores), strict=True))), scores[0], step)
        missed, tails = float(weights @ found.missed), found.tails @ weights
        short = [side for side in (0, 1) if may_grow[side] and tails[side] > tol / 4 and len(nodes) < 2 * most_nodes]
        for side in short:
            try:
                for j in range(1, 1 + round(_FIRST_STEP / step)):
                    score = scores[-1] + j * step if side else scores[0] - j * step
                    nodes[score] = solve(score)
                may_grow[side] = abs(score) + _FIRST_STEP < _FURTHEST
            except FspError:  # the estimate says what is left out
                may_grow[side] = False
        if short:
            continue
        errors = found.rows.errors + found.missed + found.tails.sum(axis=0)
        is_in_vain = 0.7 * earlier < missed < 100 * tol or 4 * missed < weights @ errors
        if is_in_vain and guessed and weights @ errors > tol:  # they matter to a peak that was not resolved then
            nodes |= {score: solve(score) for score in guessed}
            earlier, guessed = math.inf, []
            continue
        if weights @ errors <= tol or is_in_vain or 2 * len(nodes) > most_nodes:
            return found.rows._replace(errors=errors)
        step, earlier, parts = step / 2, missed, found.by_step @ weights
        for i, so_far in zip(order := parts.argsort(), parts[order].cumsum(), strict=True):
            if so_far <= _GUESSED * tol:
                nodes[scores[i] + step] = Rows(*(own[i] for own in found.middles))
                guessed.append(scores[i] + step)
            else:
                nodes[scores[i] + step] = solve(scores[i] + step)


@lru_cache(maxsize=32)
def _grid(n_nodes: int, parts: int) -> _Grid:
    places = np.arange((n_nodes - 1) * parts + 1) / parts
    cells = np.minimum(places.astype(np.int64), n_nodes - 2)
    first, own = (cells + 1 - _STENCIL // 2).clip(0, n_nodes - _STENCIL), np.arange(_STENCIL)
    gaps, basis = (places - first)[:, None] - own, np.zeros((n_nodes, len(places)))
    for j in range(_STENCIL):
        basis[first + j, np.arange(len(places))] = (gaps[:, own != j] / (j - own[own != j])).prod(axis=1)
    factors = np.maximum(3 * np.abs(gaps.prod(axis=1)) / math.factorial(_STENCIL), _LEAST_FACTOR)
    return _Grid(places, basis, cells, np.minimum(first, n_nodes - _STENCIL - 1), factors)


def _integral(nodes: Rows, lowest: float, step: float) -> _Integral:
    """Each part of `nodes` has them along its first axis."""
    logs, n_nodes = nodes.logs.T, len(nodes.logs)
    is_known = np.isfinite(logs)
    filled = np.where(is_known, logs, 0.0)
    grid = _grid(n_nodes, parts := _parts_needed(logs, lowest, step))
    prior = math.log(step * grid.places[1] / math.sqrt(2 * math.pi)) - (lowest + step * grid.places) ** 2 / 2
    values = np.minimum(filled @ grid.basis, 0.0)
    doubts = np.abs(np.diff(filled, _STENCIL))[:, grid.windows] * grid.factors
    with np.errstate(all="ignore"):
        is_rough = np.zeros(values.shape, np.bool_)
        if not is_known.all():  # beside a probability of 0, half of the larger neighbour stands in, and is all error
            is_rough = np.diff(~is_known * (-1.0) ** np.arange(n_nodes), _STENCIL)[:, grid.windows] != 0
            crude = np.maximum(logs[:, grid.cells], logs[:, grid.cells + 1]) - math.log(2)
            values, doubts = np.where(is_rough, crude, values), np.where(is_rough, math.log(2), doubts)
        peaks = (values + prior).max(axis=1, keepdims=True)
        is_possible = np.isfinite(peaks[:, 0])
        peaks[~is_possible] = 0.0
        p = np.exp(values + prior - peaks)
        sums = np.where(is_possible, p.sum(axis=1), 1.0)
        totals, p = peaks[:, 0] + np.log(sums), p / sums[:, None]
        excess = np.exp(np.minimum(values + doubts, 0.0) + prior - totals[:, None]) - p
        coarse = np.abs(p[:, ::2].sum(axis=1) - p[:, 1::2].sum(axis=1)) - p[:, 0] - p[:, -1]
        missed = excess.sum(axis=1).clip(0) + coarse.clip(0)
        ends = (logs[:, 0], logs[:, 1], -lowest), (logs[:, -1], logs[:, -2], lowest + step * (n_nodes - 1))
        tails = np.array([np.logaddexp(0.0, _tail(*end, step) - totals) for end in ends])
        shares = p @ grid.basis.T * is_known
        errors = np.where(np.abs(shares) > 1e-12, np.abs(shares) * nodes.errors.T, 0.0).sum(axis=1)
        slopes, halves = np.where(np.isfinite(nodes.scores), nodes.scores, 0.0), slice(parts // 2, None, parts)
        middles = Rows(
            np.where(is_rough, -np.inf, values)[:, halves].T,
            np.tensordot(grid.basis[:, halves].T, slopes, 1),
            doubts[:, halves].T + np.maximum(nodes.errors[1:], nodes.errors[:-1]),
        )
        by_step = excess[:, 1:].reshape(len(logs), -1, parts).sum(axis=2).T
    scores = np.einsum("rn,nrd->rd", shares, slopes)
    rows = Rows(np.where(is_possible, totals, -np.inf), scores, np.where(is_possible, errors, nodes.errors.max(axis=0)))
    return _Integral(rows, np.where(is_possible, missed, 0.0), tails * is_possible, middles, by_step)


def _parts_needed(logs: Floats, lowest: float, step: float) -> int:
    """Into which each step is cut, so that every second point would still resolve the narrowest peak."""
    n_nodes = logs.shape[1]
    heights = logs - (lowest + step * np.arange(n_nodes)) ** 2 / 2
    around = heights.argmax(axis=1).clip(1, n_nodes - 2)[:, None] + np.arange(-1, 2)
    with np.errstate(invalid="ignore"):
        bends = np.abs(np.diff(np.take_along_axis(heights, around, 1), 2))
    needed = 2.5 * math.sqrt(bends[np.isfinite(bends)].max(initial=1.0))
    return 2 * math.ceil(min(needed, _MOST_POINTS / n_nodes) / 2)


def _tail(last: Floats, before: Floats, score: float, step: float) -> Floats:
    """The logarithm of twice what lies beyond an end, if a probability rises no faster there than up to it."""
    from scipy.special import log_ndtr

    slope = np.nan_to_num((last - before) / step).clip(0.0, 1e6)
    rising = last + slope * (slope / 2 - score) + log_ndtr(slope - score) + math.log(2)
    return np.asarray(np.minimum(rising, log_ndtr(-score)))
