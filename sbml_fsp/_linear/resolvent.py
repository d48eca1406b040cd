"""Solves (shift - A) x = b by multifrontal elimination (Duff and Reid 1983), in which nothing is ever subtracted.

A front is a dense matrix of the rates among some states that are eliminated, the pivots, and the later states that
they touch, the border. Eliminating leaves new rates among the border, the update, which is added into a later front.
Three matrices are kept of it: the mean time in each pivot from each, the chances of leaving the pivots for each state
of the border, and the rates back. So a solve is only products with matrices, as fast as memory can deliver them.

A pivot is formed as the sum of the rates out of its state, as Grassmann, Taksar and Heyman (1985) do, and not
by updating the diagonal. Each entry then keeps its relative accuracy however far apart the rates are.
A general sparse LU would lose the slow rates in the rounding of the fast ones.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import WIDTH, add, element, load, prefetch, set_element, splat, store, times, times_plus
from .._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from .._kernels.team import ALONE, Team
from .._sets.states import OUTSIDE, StateSet
from .dissection import Fronts, padded
from .generator import aligned_empty

_CACHED_COLUMNS = 256  # of a product of matrices, which are worked on together
_AHEAD = 1024  # numbers, by which a solve asks for its factors before it needs them
_OPERATIONS_PER_CALL = 2e9  # a fraction of a second


class _Factors(NamedTuple):
    """Each lies in the order in which a solve reads it. A spare vector at its end lets the last row be read whole."""

    chances: Floats  # (pivots, border) for each front
    first_chance: Ints
    returns: Floats  # (border + pivots, pivots) for each front, from the last to the first: the rates, and the times
    first_return: Ints


def factor_size(fronts: Fronts) -> tuple[float, float]:
    """The numbers that the factors hold, and the multiplications that it takes to find them."""
    border = np.diff(fronts.first_border).astype(np.float64)
    width = np.diff(fronts.first) + border
    return float((width**2 - border**2).sum()), float((width**3 - border**3).sum() / 3)


def costs(fronts: Fronts) -> tuple[float, float, float]:
    """The bytes that the factors take, and the work, in about nanoseconds, to find them and to apply them."""
    (numbers, multiplications), n = factor_size(fronts), len(fronts.order)
    widest = float((np.diff(fronts.first) + np.diff(fronts.first_border)).max())
    memory = 10 * numbers + 24 * widest**2 * len(fronts.waves[0])
    return memory, 4 * numbers + 0.1 * multiplications + 50 * n, 0.4 * numbers + 10 * n


class Resolvent:
    def __init__(
        self, states: StateSet, fronts: Fronts, shift: float, checkpoint: Callable[[], None], team: Team = ALONE
    ) -> None:
        pivots, border = np.diff(fronts.first), np.diff(fronts.first_border)
        chances, returns = np.append(0, pivots * border).cumsum(), (pivots * (pivots + border))[::-1].cumsum()
        self._factors = _Factors(
            np.empty(chances[-1] + WIDTH), chances, np.empty(returns[-1] + WIDTH), np.append(returns[-2::-1], 0)
        )
        self._fronts, self._waves, self._shift, self._team = fronts, fronts.waves, shift, team
        rows = padded(pivots) + padded(border + 1)
        self._passed, self._widest = np.empty(len(fronts.borders)), int(rows.max())
        is_first, is_read, first_update, stack = np.zeros((4, len(pivots) + 1), np.int64)
        is_first[fronts.branches] = 1
        updates = aligned_empty(_plan_updates(fronts, is_first, is_read, first_update, stack))
        jumps, front_size = (states.rates, states.targets, shift), int((rows * (rows + padded(pivots))).max())

        def factorize(ranges: Ints, first: int, last: int) -> None:
            front, row_of = aligned_empty(front_size), np.full(len(states) + 1, -1, np.int32)
            for start, stop in ranges[first:last].tolist():
                _factorize(fronts, *jumps, self._factors, first_update, updates, front, row_of, start, stop)

        operations = np.append(0, pivots * rows**2.0).cumsum()
        for wave in self._waves:
            before, after = operations[wave].T
            n_calls = 1 + int((after - before).max() / _OPERATIONS_PER_CALL)
            for starts, stops in pairwise(operations.searchsorted(np.linspace(before, after, n_calls + 1))):
                checkpoint()
                team.map(partial(factorize, np.column_stack([starts, stops])), len(wave), 4 * int(returns[-1]))

    def apply(self, b: Floats) -> Floats:
        """shift (shift - A)^-1 b: where `b` is after a random time with the mean 1/shift."""
        return self._solve(self._shift * b)

    def stay(self, b: Floats) -> Floats:
        """(shift - A)^-1 b: the mean time that `b` spends in each state until then."""
        return self._solve(b.copy())

    def _solve(self, x: Floats) -> Floats:
        fronts, factors, work = self._fronts, self._factors, len(self._factors.returns) / 3

        def pass_on(wave: Ints, first: int, last: int) -> None:
            local = np.empty(2 * self._widest)
            for start, stop in wave[first:last].tolist():
                _pass_on(fronts, factors, self._passed, x, local, start, stop)

        def come_back(wave: Ints, first: int, last: int) -> None:
            local = np.empty(2 * self._widest)
            for start, stop in wave[first:last].tolist():
                _come_back(fronts, factors, x, local, start, stop)

        for sweep, waves in ((pass_on, self._waves), (come_back, self._waves[::-1])):
            for wave in waves:
                self._team.map(partial(sweep, wave), len(wave), work)
        return x


@kernel
def _plan_updates(fronts: Fronts, is_first: Ints, is_read: Ints, start: Ints, stack: Ints) -> int:
    """Where on a stack each front leaves its update for its parent. Returns the largest height.

    The first front of a branch begins a stack of its own. `stack` has the fronts whose updates are still to be read.
    """
    depth = height = peak = 0
    for f in range(len(fronts.sibling)):
        if is_first[f]:
            depth, height = 0, peak
        child = fronts.last_child[f]
        while child >= 0:
            is_read[child], child = 1, fronts.sibling[child]
        while depth and is_read[stack[depth - 1]]:
            depth, height = depth - 1, start[stack[depth - 1]]
        border = fronts.first_border[f + 1] - fronts.first_border[f]
        start[f], stack[depth] = height, f
        depth, height = depth + (border > 0), height + border * padded(border + 1)
        peak = max(peak, height)
    return peak


@kernel
def _factorize(
    fronts: Fronts,
    rates: Floats,
    targets: Indices,
    shift: float,
    factors: _Factors,
    first_update: Ints,
    updates: Floats,
    front: Floats,
    row_of: Indices,
    start: int,
    stop: int,
) -> None:
    """Assemble and eliminate the fronts from `start` to `stop`. `row_of` is -1 for a state outside the present one.

    `front` is a square of the rates from each row to each column. The column after the border is the loss. Below the
    square is room for the pivots' chances.
    """
    order, first, first_border, borders, rows, last_child, sibling, _ = fronts
    for f in range(start, stop):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        edge = padded(pivots)  # where the border begins
        width, loss = edge + padded(border + 1), edge + border
        for at in range(0, (width + edge) * width, WIDTH):
            store(front, at, splat(0.0))
        row_of[OUTSIDE] = loss
        for i in range(pivots):
            row_of[order[first[f] + i]], front[i * width + loss] = i, shift
        for i in range(border):
            row_of[borders[first_border[f] + i]] = edge + i
        for i in range(pivots + border):
            state = unsigned(order[first[f] + i] if i < pivots else borders[first_border[f] + i - pivots])
            row, last_column = row_of[state] * width, unsigned(loss if i < pivots else pivots - 1)
            for k in range(len(rates)):
                column = signed(row_of[targets[k, state]])
                if unsigned(column) <= last_column:
                    front[unsigned(row + column)] += rates[k, state]
        for i in range(pivots + border):
            row_of[order[first[f] + i] if i < pivots else borders[first_border[f] + i - pivots]] = -1
        child = last_child[f]
        while child >= 0:
            low, size = first_border[child], first_border[child + 1] - first_border[child]
            for i in range(size):
                row, update = rows[low + i] * width, first_update[child] + i * padded(size + 1)
                for j in range(size):
                    front[unsigned(row + rows[unsigned(low + j)])] += element(updates, update + j)
                front[row + loss] += updates[update + size]
            child = sibling[child]
        _invert(front, width, pivots)
        chances, borderline = width * width + edge, edge * width
        _multiply(front, width, signed(0), edge, chances, pivots, pivots, border + 1)
        _multiply(front, width, borderline, chances, borderline + edge, border, pivots, border + 1)
        _copy(front, chances, width, factors.chances, factors.first_chance[f], pivots, border)
        _copy(front, borderline, width, factors.returns, factors.first_return[f], border, pivots)
        _copy(front, signed(0), width, factors.returns, factors.first_return[f] + border * pivots, pivots, pivots)
        _copy(front, borderline + edge, width, updates, first_update[f], border, width - edge)


@inner_kernel
def _invert(front: Floats, width: int, pivots: int) -> None:
    """Gauss-Jordan elimination turns the rates among the pivots into mean times. Below the square go their ways out."""
    edge, leaving = padded(pivots), width * width
    for i in range(pivots):
        for j in range(edge, width):
            front[unsigned(leaving + i)] += element(front, i * width + j)
    for k in range(pivots):
        outflow = front[leaving + k]
        for j in range(k + 1, pivots):
            outflow += element(front, k * width + j)
        front[k * width + k], front[leaving + k] = 1.0, front[leaving + k] / outflow
        for j in range(0, edge, WIDTH):
            store(front, k * width + j, times(splat(1 / outflow), load(front, k * width + j)))
        for i in range(pivots):
            rate = element(front, i * width + k)
            if rate and i != k:
                set_element(front, i * width + k, 0.0)
                front[unsigned(leaving + i)] += rate * element(front, leaving + k)
                for j in range(0, edge, WIDTH):
                    at = i * width + j
                    store(front, at, times_plus(splat(rate), load(front, k * width + j), load(front, at)))


@kernel
def _multiply(front: Floats, width: int, left: int, right: int, out: int, rows: int, inner: int, columns: int) -> None:
    """Add the product of two blocks of the front to a third, four rows at a time. Each is named by its corner."""
    for low in range(0, columns, _CACHED_COLUMNS):
        for i in range(0, rows * width, 4 * width):
            for j in range(low, min(low + _CACHED_COLUMNS, columns), WIDTH):
                a = b = c = d = splat(0.0)
                for k in range(inner):
                    row, at = load(front, right + k * width + j), left + i + k
                    a = times_plus(splat(element(front, at)), row, a)
                    b = times_plus(splat(element(front, at + width)), row, b)
                    c = times_plus(splat(element(front, at + 2 * width)), row, c)
                    d = times_plus(splat(element(front, at + 3 * width)), row, d)
                at = out + i + j
                store(front, at, add(load(front, at), a))
                store(front, at + width, add(load(front, at + width), b))
                store(front, at + 2 * width, add(load(front, at + 2 * width), c))
                store(front, at + 3 * width, add(load(front, at + 3 * width), d))


@kernel
def _copy(front: Floats, corner: int, width: int, out: Floats, start: int, rows: int, columns: int) -> None:
    """A block of the front, without gaps between its rows. A whole vector is written wherever it stays inside."""
    end = start + rows * columns
    for i in range(rows):
        for j in range(0, columns, WIDTH):
            source, at = corner + i * width + j, start + i * columns + j
            if at + WIDTH <= end:
                store(out, at, load(front, source))
            else:
                for lane in range(min(WIDTH, columns - j)):
                    set_element(out, at + lane, element(front, source + lane))


@kernel
def _pass_on(
    fronts: Fronts, factors: _Factors, passed: Floats, x: Floats, local: Floats, start: int, stop: int
) -> None:
    """Each front adds what its children have passed to its pivots' entries of `x`, and passes all on to its border."""
    order, first, first_border, _, rows, last_child, sibling, _ = fronts
    for f in range(start, stop):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        edge = padded(pivots)
        for at in range(0, edge + border, WIDTH):
            store(local, at, splat(0.0))
        child = last_child[f]
        while child >= 0:
            for entry in range(unsigned(first_border[child]), unsigned(first_border[child + 1])):
                local[unsigned(rows[entry])] += passed[entry]
            child = sibling[child]
        for i in range(unsigned(pivots)):
            state = unsigned(order[unsigned(first[f]) + i])
            local[i] = x[state] = local[i] + x[state]
        _add_product(local, signed(0), factors.chances, factors.first_chance[f], pivots, border, edge)
        for i in range(border):
            set_element(passed, first_border[f] + i, element(local, edge + i))


@kernel
def _come_back(fronts: Fronts, factors: _Factors, x: Floats, local: Floats, start: int, stop: int) -> None:
    """From the last front to the first, what comes back from the border is added, and gives the pivots' times."""
    order, first, first_border, borders = fronts[:4]
    for f in range(stop - 1, start - 1, -1):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        edge, at = padded(pivots), factors.first_return[f]
        for i in range(0, 2 * edge, WIDTH):
            store(local, i, splat(0.0))
        for i in range(border):
            set_element(local, 2 * edge + i, element(x, borders[unsigned(first_border[f] + i)]))
        _add_product(local, 2 * edge, factors.returns, at, border, pivots, signed(0))
        for i in range(pivots):
            local[unsigned(i)] += element(x, order[unsigned(first[f] + i)])
        _add_product(local, signed(0), factors.returns, at + border * pivots, pivots, pivots, edge)
        for i in range(pivots):
            set_element(x, order[unsigned(first[f] + i)], element(local, edge + i))


@inner_kernel
def _add_product(local: Floats, vector: int, matrix: Floats, corner: int, rows: int, columns: int, out: int) -> None:
    """Add a vector in `local` times a matrix to another there. The lanes beyond its end get rubbish."""
    for i in range(0, rows - 3, 4):
        a, b = splat(element(local, vector + i)), splat(element(local, vector + i + 1))
        c, d = splat(element(local, vector + i + 2)), splat(element(local, vector + i + 3))
        for j in range(0, columns, WIDTH):
            at = corner + i * columns + j
            for ahead in range(_AHEAD, _AHEAD + 4 * WIDTH, WIDTH):
                prefetch(matrix, at + 3 * j + ahead)
            first = times_plus(b, load(matrix, at + columns), times(a, load(matrix, at)))
            second = times_plus(d, load(matrix, at + 3 * columns), times(c, load(matrix, at + 2 * columns)))
            store(local, out + j, add(load(local, out + j), add(first, second)))
    for i in range(rows & -4, rows):
        a = splat(element(local, vector + i))
        for j in range(0, columns, WIDTH):
            prefetch(matrix, corner + i * columns + j + _AHEAD)
            store(local, out + j, times_plus(a, load(matrix, corner + i * columns + j), load(local, out + j)))
