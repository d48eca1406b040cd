"""Solves (shift - A) x = b by multifrontal elimination (Duff and Reid 1983), in which nothing is ever subtracted.

A front is a dense matrix of the rates among some states that are eliminated, the pivots, and the later states that
they touch, the border. Eliminating leaves new rates among the border, the update, which is added into a later front.

A pivot is formed as the sum of the rates out of its state, as Grassmann, Taksar and Heyman (1985) do, and not
by updating the diagonal. Each entry then keeps its relative accuracy however far apart the rates are.
A general sparse LU would lose the slow rates in the rounding of the fast ones.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, allocating_kernel, unsigned, vector_kernel
from .._sets.states import OUTSIDE, StateSet
from .dissection import Fronts

_LARGE_FRONT = 192  # rows, from which the border is updated by one matrix product, and not pivot by pivot
_CACHED_COLUMNS = 256  # of that product, which are worked on together
_OPERATIONS_PER_CALL = 5e8  # a fraction of a second


def factor_size(fronts: Fronts) -> tuple[float, float]:
    """The numbers that the factors hold, and the multiplications that it takes to find them."""
    border = np.diff(fronts.first_border).astype(np.float64)
    width = np.diff(fronts.first) + border
    return float((width**2 - border**2).sum()), float((width**3 - border**3).sum() / 3)


def costs(fronts: Fronts) -> tuple[float, float, float]:
    """The bytes that the factors take, and the work, in about nanoseconds, to find them and to apply them."""
    numbers, multiplications = factor_size(fronts)
    widest = float((np.diff(fronts.first) + np.diff(fronts.first_border)).max())
    return 16 * numbers + 24 * widest**2, 8 * numbers + 0.3 * multiplications, 1.6 * numbers + 30 * len(fronts.order)


class Resolvent:
    def __init__(self, states: StateSet, fronts: Fronts, shift: float, checkpoint: Callable[[], None]) -> None:
        pivots, border = np.diff(fronts.first), np.diff(fronts.first_border)
        self._fronts, self._shift = fronts, shift
        self._first_factor = np.concatenate([[0], np.cumsum(pivots * (pivots + border))])
        # For each pivot: the shares in which it passes on what it gets, and the rates into it.
        self._shares, self._inflows = np.empty(self._first_factor[-1]), np.empty(self._first_factor[-1])
        first_update, memory = _plan_updates(fronts)
        updates = np.empty(memory)
        calls = np.cumsum(pivots * (pivots + border) ** 2.0) // _OPERATIONS_PER_CALL
        cuts = [0, *(np.flatnonzero(np.diff(calls)) + 1), len(pivots)]
        jumps = _sort_jumps(fronts, states.rates, states.targets)
        factors = (self._first_factor, self._shares, self._inflows)
        for start, stop in pairwise(cuts):
            checkpoint()
            _factorize(fronts, *jumps, shift, *factors, first_update, updates, start, stop)

    def apply(self, b: Floats) -> Floats:
        """shift (shift - A)^-1 b: where `b` is after a random time with the mean 1/shift."""
        return _solve(self._fronts, self._first_factor, self._shares, self._inflows, self._shift, b)

    def stay(self, b: Floats) -> Floats:
        """(shift - A)^-1 b: the mean time that `b` spends in each state until then."""
        return _solve(self._fronts, self._first_factor, self._shares, self._inflows, 1.0, b)


@allocating_kernel
def _plan_updates(fronts: Fronts) -> tuple[Ints, int]:
    """Where on a stack each front leaves its update for its parent, and the largest height of that stack."""
    n_fronts = len(fronts.sibling)
    start, end, is_read = (np.zeros(n_fronts, np.int64), np.zeros(n_fronts, np.int64), np.zeros(n_fronts, np.bool_))
    stack, depth, peak = np.empty(n_fronts, np.int64), 0, 0
    for f in range(n_fronts):
        child = fronts.last_child[f]
        while child >= 0:
            is_read[child], child = True, fronts.sibling[child]
        while depth and is_read[stack[depth - 1]]:
            depth -= 1
        border = fronts.first_border[f + 1] - fronts.first_border[f]
        start[f] = end[stack[depth - 1]] if depth else 0
        end[f], is_read[f], stack[depth] = start[f] + border * (border + 1), border == 0, f
        depth, peak = depth + 1, max(peak, end[f])
    return start, peak


@allocating_kernel
def _sort_jumps(fronts: Fronts, rates: Floats, targets: Indices) -> tuple[Ints, Indices, Floats]:
    """The jumps as (source, target) and rate, grouped by whichever end is eliminated first."""
    n = len(fronts.order)
    position = np.full(n + 1, n, np.int64)  # position[OUTSIDE] is n
    for place in range(n):
        position[fronts.order[place]] = place
    first = np.zeros(n + 2, np.int64)
    for k in range(len(rates)):
        for i in range(n):
            first[min(position[i], position[targets[k, i]]) + 2] += rates[k, i] != 0
    for place in range(n):
        first[place + 2] += first[place + 1]
    ends, sorted_rates = np.empty((first[-1], 2), np.int32), np.empty(first[-1])
    for k in range(len(rates)):
        for i in range(n):
            if rates[k, i] != 0:
                source, target = position[i], position[targets[k, i]]
                entry = first[min(source, target) + 1]
                first[min(source, target) + 1] += 1
                ends[entry, 0], ends[entry, 1], sorted_rates[entry] = source, target, rates[k, i]
    return first, ends, sorted_rates


@vector_kernel
def _factorize(
    fronts: Fronts,
    first_jump: Ints,
    ends: Indices,
    rates: Floats,
    shift: float,
    first_factor: Ints,
    shares: Floats,
    inflows: Floats,
    first_update: Ints,
    updates: Floats,
    start: int,
    stop: int,
) -> None:
    """Assemble and eliminate the fronts from `start` to `stop`. `local` has each state's row in the present one."""
    first, first_border, borders = fronts.first, fronts.first_border, fronts.borders
    local = np.empty(len(fronts.order) + 1, np.int64)
    for f in range(start, stop):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        width = pivots + border
        for i in range(width):
            local[first[f] + i if i < pivots else borders[first_border[f] + i - pivots]] = i
        local[OUTSIDE] = width
        front = np.zeros((width, width + 1))  # [i, j]: the rate from i to j; the last column is the loss
        front[:pivots, width] = shift
        for entry in range(first_jump[first[f]], first_jump[first[f + 1]]):
            front[local[ends[entry, 0]], local[ends[entry, 1]]] += rates[entry]
        child = fronts.last_child[f]
        while child >= 0:
            entry = first_update[child]
            for i in range(first_border[child], first_border[child + 1]):
                row = local[borders[i]]
                for j in range(first_border[child], first_border[child + 1]):
                    front[row, local[borders[j]]] += updates[entry]
                    entry += 1
                front[row, width] += updates[entry]
                entry += 1
            child = fronts.sibling[child]
        _eliminate(front, pivots)
        for k in range(pivots):
            for j in range(k, width):
                shares[first_factor[f] + k * width + j] = front[k, j]
                inflows[first_factor[f] + k * width + j] = front[j, k]
        for i in range(border):
            for j in range(border + 1):
                updates[first_update[f] + i * (border + 1) + j] = front[pivots + i, pivots + j]


@vector_kernel
def _eliminate(front: Floats, pivots: int) -> None:
    """Reroute the rates into each pivot to where it leads. Its row becomes shares, its diagonal their total."""
    is_large = pivots >= _LARGE_FRONT // 4 and len(front) >= _LARGE_FRONT
    for i in range(len(front)):
        done, end = min(i, pivots), unsigned(pivots if is_large and i >= pivots else front.shape[1])
        for k in range(0, done - 3, 4):  # four pivots in each pass over the row
            a = front[i, k]
            b = front[i, k + 1] + a * front[k, k + 1]
            c = front[i, k + 2] + a * front[k, k + 2] + b * front[k + 1, k + 2]
            d = front[i, k + 3] + a * front[k, k + 3] + b * front[k + 1, k + 3] + c * front[k + 2, k + 3]
            front[i, k + 1], front[i, k + 2], front[i, k + 3] = b, c, d
            if d != 0 or c != 0 or b != 0 or a != 0:
                row, r0, r1, r2, r3 = front[i], front[k], front[k + 1], front[k + 2], front[k + 3]
                for j in range(unsigned(k + 4), end):
                    row[j] += a * r0[j] + b * r1[j] + c * r2[j] + d * r3[j]
        for k in range(done - done % 4, done):
            a = front[i, k]
            for j in range(unsigned(k + 1), end):
                front[i, j] += a * front[k, j]
        if i < pivots:
            total = 0.0
            for j in range(unsigned(i + 1), end):
                total += front[i, j]
            for j in range(unsigned(i + 1), end):
                front[i, j] /= total
            front[i, i] = total
    if is_large:
        _update_border(front, pivots)


@vector_kernel
def _update_border(front: Floats, pivots: int) -> None:
    """Add the rerouted rates among the border states: a matrix product, in tiles of 2 rows by 4 columns."""
    rows, columns = front.shape
    shares = np.zeros((columns + 3, pivots))
    for k in range(pivots):
        for j in range(pivots, columns):
            shares[j, k] = front[k, j]
    for first in range(pivots, columns, _CACHED_COLUMNS):
        for i in range(pivots, rows, 2):
            below = min(i + 1, rows - 1)
            for j in range(first, min(first + _CACHED_COLUMNS, columns), 4):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
                for k in range(unsigned(pivots)):
                    a, b = front[i, k], front[below, k]
                    s0, s1, s2, s3 = shares[j, k], shares[j + 1, k], shares[j + 2, k], shares[j + 3, k]
                    a0, a1, a2, a3 = a0 + a * s0, a1 + a * s1, a2 + a * s2, a3 + a * s3
                    b0, b1, b2, b3 = b0 + b * s0, b1 + b * s1, b2 + b * s2, b3 + b * s3
                for step in range(min(4, columns - j)):
                    front[i, j + step] += (a0, a1, a2, a3)[step]
                    front[below, j + step] += (b0, b1, b2, b3)[step] if below > i else 0.0


@vector_kernel
def _solve(fronts: Fronts, first_factor: Ints, shares: Floats, inflows: Floats, shift: float, b: Floats) -> Floats:
    """Forward substitution passes `b` on to later states. Backward substitution then finds each state's value."""
    order, first, first_border, borders = fronts.order, fronts.first, fronts.first_border, fronts.borders
    x, local = np.empty(len(b)), np.empty(len(b))
    for place in range(len(b)):
        x[place] = shift * b[order[place]]
    for f in range(len(first) - 1):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        width = unsigned(pivots + border)
        for i in range(width):
            local[i] = x[first[f] + i] if i < pivots else 0.0
        for k in range(pivots):
            row, arrived = unsigned(first_factor[f] + k * (pivots + border)), local[k]
            x[first[f] + k] = arrived
            for j in range(unsigned(k + 1), width):
                local[j] += arrived * shares[row + j]
        for i in range(border):
            x[borders[first_border[f] + i]] += local[pivots + i]
    for f in range(len(first) - 2, -1, -1):
        pivots, border = first[f + 1] - first[f], first_border[f + 1] - first_border[f]
        width = unsigned(pivots + border)
        for i in range(border):
            local[pivots + i] = x[borders[first_border[f] + i]]
        for k in range(pivots - 1, -1, -1):
            row, arrived = unsigned(first_factor[f] + k * (pivots + border)), x[first[f] + k]
            for j in range(unsigned(k + 1), width):
                arrived += inflows[row + j] * local[j]
            local[k] = x[first[f] + k] = arrived / inflows[row + unsigned(k)]
    for place in range(len(b)):
        local[order[place]] = x[place]
    return local
