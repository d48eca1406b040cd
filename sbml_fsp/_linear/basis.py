"""Krylov bases of the generator, by Saad's incomplete orthogonalization against the last three vectors.

Two would do for a symmetric matrix. Where probability circulates or is passed down a cascade, the third can double the
reach of a step.
"""

import math

import numpy as np

from .._kernels.intrinsics import WIDTH, absolute, add, load, splat, store, times, times_plus, total
from .._kernels.jit import Floats, Ints, inner_kernel, kernel
from .._kernels.team import ALONE, Team, next_part, share_of
from .generator import Generator, aligned_empty, block_product, product_work

# The rows of a basis's table. With V its normalized vectors, A V = V H + (one more vector), where H has
# the DIAGONAL, the NORM below it, and two more above it. SUM and SIZE are a stored vector's sum and L1 norm.
NORM, DIAGONAL, ABOVE, FAR_ABOVE, SUM, SIZE = range(6)

_SHORTEST_TILE, _MOST_TILES = 128, 256  # the first in blocks
LARGE_WORKSPACE = 250e6  # bytes


class Workspace:
    """Memory for a propagator's vectors. It is kept from one state set to the next, because fresh pages are slow."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def release_if_large(self) -> None:
        """A large basis must not stay beside the copies that reshaping makes of the set."""
        if self._memory.nbytes > LARGE_WORKSPACE:
            self._memory = np.empty(0)

    def vectors(self, rows: int, length: int) -> Floats:
        if rows * length > len(self._memory):
            self._memory = np.empty(0)
            self._memory = aligned_empty(max(rows * length, min(4 * rows * length, int(LARGE_WORKSPACE / 8 - WIDTH))))
        return self._memory[: rows * length].reshape(rows, length)


def count_tiles(generator: Generator) -> int:
    """Sums are taken tile by tile, and so do not depend on the number of threads that share the tiles."""
    return min(-(-(len(generator.first) - 1) // _SHORTEST_TILE), _MOST_TILES)


def iteration_work(generator: Generator) -> float:
    """About the nanoseconds that one more vector takes, with its part in `combine`."""
    return product_work(generator) + 1.2 * WIDTH * len(generator.first)


def extend(generator: Generator, vectors: Floats, table: Floats, start: int, stop: int, team: Team = ALONE) -> None:
    """Compute the padded vectors after `start`, up to and including `stop`, and their columns of the table."""
    sums, work = np.empty((stop, count_tiles(generator), 6)), (stop - start) * iteration_work(generator)
    team.run(_extend, *generator, vectors, table, sums, start, stop, work=work, most_parts=sums.shape[1])


@kernel
def _extend(
    first: Ints,
    entries: Ints,
    coefficients: Floats,
    vectors: Floats,
    table: Floats,
    sums: Floats,
    start: int,
    stop: int,
    board: Ints,
    thread: int,
) -> None:
    """`sums` is (vectors, tiles, 6). Every thread adds them up for itself, and writes the same table."""
    n_blocks, n_tiles, length = len(first) - 1, sums.shape[1], vectors.shape[1]
    for j in range(start, stop):
        new, last = (j + 1) * length + WIDTH, j * length + WIDTH
        second, third = max(j - 1, 0) * length + WIDTH, max(j - 2, 0) * length + WIDTH
        while next_part(board, thread):
            low, high = share_of(n_tiles, board, thread)
            if low == 0:  # the padding, here and not in Python, so that the threads share the cost of fresh memory
                store(vectors, new - WIDTH, splat(0.0))
            if high == n_tiles:
                store(vectors, new + WIDTH * n_blocks, splat(0.0))
            for tile in range(low, high):
                on_last = on_second = on_third = splat(0.0)
                for block in range(n_blocks * tile // n_tiles, n_blocks * (tile + 1) // n_tiles):
                    product = block_product(first, entries, coefficients, vectors, last - WIDTH, block)
                    store(vectors, new + WIDTH * block, product)
                    on_last = times_plus(product, load(vectors, last + WIDTH * block), on_last)
                    on_second = times_plus(product, load(vectors, second + WIDTH * block), on_second)
                    on_third = times_plus(product, load(vectors, third + WIDTH * block), on_third)
                sums[j, tile, 0], sums[j, tile, 1], sums[j, tile, 2] = total(on_last), total(on_second), total(on_third)
        scale, scale_second, scale_third = _scale(table, j), _scale(table, j - 1), _scale(table, j - 2)
        table[DIAGONAL, j] = diagonal = _over_tiles(sums, j, 0) * scale * scale
        table[ABOVE, j] = above = _over_tiles(sums, j, 1) * scale * scale_second
        table[FAR_ABOVE, j] = far_above = _over_tiles(sums, j, 2) * scale * scale_third
        while next_part(board, thread):
            low, high = share_of(n_tiles, board, thread)
            for tile in range(high - 1, low - 1, -1):  # backwards, to meet what is still in cache
                squares = mass = size = splat(0.0)
                for block in range(n_blocks * tile // n_tiles, n_blocks * (tile + 1) // n_tiles):
                    value = times(splat(scale), load(vectors, new + WIDTH * block))
                    value = times_plus(splat(-diagonal * scale), load(vectors, last + WIDTH * block), value)
                    value = times_plus(splat(-above * scale_second), load(vectors, second + WIDTH * block), value)
                    value = times_plus(splat(-far_above * scale_third), load(vectors, third + WIDTH * block), value)
                    store(vectors, new + WIDTH * block, value)
                    squares = times_plus(value, value, squares)
                    mass = add(mass, value)
                    size = add(size, absolute(value))
                sums[j, tile, 3], sums[j, tile, 4], sums[j, tile, 5] = total(squares), total(mass), total(size)
        table[NORM, j + 1] = math.sqrt(_over_tiles(sums, j, 3))
        table[SUM, j + 1], table[SIZE, j + 1] = _over_tiles(sums, j, 4), _over_tiles(sums, j, 5)


@inner_kernel
def _scale(table: Floats, j: int) -> float:
    """What normalizes vector j, or 0 if there is none."""
    return 1 / table[NORM, j] if j >= 0 and table[NORM, j] else 0.0


@inner_kernel
def _over_tiles(sums: Floats, j: int, column: int) -> float:
    result = 0.0
    for tile in range(sums.shape[1]):
        result += sums[j, tile, column]
    return result


def combine(vectors: Floats, weights: Floats, team: Team = ALONE) -> Floats:
    """The weighted sum of the first vectors, whose length is a multiple of `WIDTH`."""
    out = np.empty(vectors.shape[1])
    team.map(
        lambda start, stop: _combine(vectors, weights, out, start, stop), len(out) // WIDTH, len(out) * len(weights) / 3
    )
    return out


@kernel
def _combine(vectors: Floats, weights: Floats, out: Floats, start: int, stop: int) -> None:
    """Four vectors at a time, on pieces of the sum that stay in cache."""
    m, length, piece = len(weights), vectors.shape[1], 256
    for low in range(start, stop, piece):
        for j in range(0, m, 4):
            b, c, d = min(j + 1, m - 1), min(j + 2, m - 1), min(j + 3, m - 1)
            of_b, of_c, of_d = weights[b] * (b > j), weights[c] * (c > b), weights[d] * (d > c)
            for at in range(WIDTH * low, WIDTH * min(low + piece, stop), WIDTH):
                value = times_plus(
                    splat(weights[j]), load(vectors, j * length + at), load(out, at) if j else splat(0.0)
                )
                value = times_plus(splat(of_b), load(vectors, b * length + at), value)
                value = times_plus(splat(of_c), load(vectors, c * length + at), value)
                store(out, at, times_plus(splat(of_d), load(vectors, d * length + at), value))
