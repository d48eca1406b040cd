"""Radau collocation for a small chain, with one stage in each lane of a vector. Its order is 15.

A step solves (D + losses + jumps) Y = right side for the stage values Y of all states at once. D differentiates, and
each rate enters as an amount: its value at each stage, times the step's length.
"""

import numpy as np
from numpy.polynomial import legendre

from ..._kernels.intrinsics import WIDTH, add, element, load, set_element, splat, store, subtract, times, times_plus
from ..._kernels.jit import Floats, inner_kernel, kernel
from ..duals import aligned_zeros

NODES = np.append((1 + np.sort(legendre.legroots([0] * (WIDTH - 1) + [-1, 1]).real)[:-1]) / 2, 1.0)
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * np.append(0.0, NODES) - 1, WIDTH))
_SLOPES = 2 * legendre.legval(2 * NODES - 1, legendre.legder(_TO_SERIES))  # [i, j]: at stage j, by the value i
_DIFFERENTIATION = _SLOPES[1:].copy()  # by columns
PULL = -_SLOPES[0]  # of the value at the start of the step, on the right side
_INTEGRATION = np.linalg.inv(_DIFFERENTIATION.T)
WEIGHTS = _INTEGRATION[-1].copy()
# These give the last Legendre coefficient of a solution, from its changes since the start, or from its slopes.
ROUGHNESS = _TO_SERIES[-1, 1:].copy()
ROUGHNESS_OF_SLOPES = ROUGHNESS @ _INTEGRATION


def room_for(n_states: int) -> Floats:
    """Columns for the rates into each state, for the losses, and for the inverse."""
    return aligned_zeros((2 * n_states + 1) * WIDTH, n_states * WIDTH)


@kernel
def clear(matrix: Floats) -> None:
    size = matrix.shape[1]
    for at in range(0, matrix.size, WIDTH):
        store(matrix, at, splat(0.0))
    for row in range(size):
        matrix[size + WIDTH + row, row] = 1.0
        for stage in range(WIDTH):
            matrix[size + stage, row] = _DIFFERENTIATION[stage, row % WIDTH]


@inner_kernel
def enter(matrix: Floats, before: int, after: int, stage: int, amount: float) -> None:
    """A jump, or a loss if `after` is negative."""
    if after < 0:
        matrix[matrix.shape[1] + stage, before * WIDTH + stage] += amount
    else:
        matrix[after * WIDTH + stage, before * WIDTH + stage] -= amount


@kernel
def invert(matrix: Floats) -> None:
    """By Gauss and Jordan. A state's own block is the sum of its ways out, so that fast jumps hide no slow ones."""
    size = matrix.shape[1]
    for first in range(0, size, WIDTH):
        for stage in range(WIDTH):
            block = load(matrix, (size + stage) * size + first)
            for later in range(first + WIDTH, size, WIDTH):
                block = subtract(block, load(matrix, (later + stage) * size + first))
            store(matrix, (first + stage) * size + first, block)
        for pivot in range(first, first + WIDTH):
            reciprocal = 1 / element(matrix, pivot * size + pivot)
            for column in range(pivot + 1, size + WIDTH + pivot + 1):
                share = element(matrix, column * size + pivot) * reciprocal
                if share != 0:
                    for row in range(0, size, WIDTH):
                        at = column * size + row
                        store(matrix, at, times_plus(splat(-share), load(matrix, pivot * size + row), load(matrix, at)))
                    set_element(matrix, column * size + pivot, share)


@inner_kernel
def solve(matrix: Floats, right: Floats, side: int, out: Floats, at: int) -> None:
    """For the right side at the position `side`, into that at `at`. Two states share each pass over it."""
    size = matrix.shape[1]
    for row in range(0, size, 2 * WIDTH):
        other = min(row + WIDTH, size - WIDTH)
        a = b = c = d = splat(0.0)
        for first in range(0, size, WIDTH):
            for stage in range(0, WIDTH, 2):
                column = (size + WIDTH + first + stage) * size
                x, y = splat(element(right, side + first + stage)), splat(element(right, side + first + stage + 1))
                a, b = times_plus(x, load(matrix, column + row), a), times_plus(x, load(matrix, column + other), b)
                c = times_plus(y, load(matrix, column + size + row), c)
                d = times_plus(y, load(matrix, column + size + other), d)
        store(out, at + row, add(a, c))
        store(out, at + other, add(b, d))


@inner_kernel
def solve_several(matrix: Floats, right: Floats, first: int, last: int, out: Floats, at: int, stride: int) -> None:
    """For the right sides from `first` to `last`. Four of them share each pass over the matrix."""
    size = matrix.shape[1]
    while first + 2 < last:
        lanes = first, first + 1, first + 2, min(first + 3, last - 1)
        for row in range(0, size, 2 * WIDTH):
            other = min(row + WIDTH, size - WIDTH)
            a = b = c = d = e = f = g = h = splat(0.0)
            for i in range(size):
                upper, lower = (
                    load(matrix, (size + WIDTH + i) * size + row),
                    load(matrix, (size + WIDTH + i) * size + other),
                )
                w, x = splat(element(right, lanes[0] * size + i)), splat(element(right, lanes[1] * size + i))
                y, z = splat(element(right, lanes[2] * size + i)), splat(element(right, lanes[3] * size + i))
                a, b, c, d = (
                    times_plus(w, upper, a),
                    times_plus(x, upper, b),
                    times_plus(y, upper, c),
                    times_plus(z, upper, d),
                )
                e, f, g, h = (
                    times_plus(w, lower, e),
                    times_plus(x, lower, f),
                    times_plus(y, lower, g),
                    times_plus(z, lower, h),
                )
            for lane, of_row, of_other in ((lanes[0], a, e), (lanes[1], b, f), (lanes[2], c, g), (lanes[3], d, h)):
                store(out, at + lane * stride + row, of_row)
                store(out, at + lane * stride + other, of_other)
        first += 4
    for lane in range(first, last):
        solve(matrix, right, lane * size, out, at + lane * stride)


@inner_kernel
def pull(right: Floats, state: int, start: float) -> None:
    store(right, state * WIDTH, times(splat(start), load(PULL, 0)))
