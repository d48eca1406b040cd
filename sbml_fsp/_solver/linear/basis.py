"""Krylov bases of the generator, orthogonalized against the last two vectors, on one thread or several."""

import math

import numba
import numpy as np
from numba import prange

from ..._kernels.jit import Floats, kernel, parallel_kernel, vector_kernel
from .generator import WIDTH, Generator, multiply
from .threads import run_threaded

_TILE = 256  # blocks. Sums are taken tile by tile, so they do not depend on the number of threads.
_SMALLEST_THREADED = 12_000  # states; below this, waking a thread costs more than it saves

# The rows of a basis's table. With V its normalized vectors, A V = V H + (one more vector), where H has
# the DIAGONAL, the row ABOVE it and the NORM below it. SUM and SIZE are a stored vector's sum and L1 norm.
NORM, DIAGONAL, ABOVE, SUM, SIZE = range(5)


def extend(generator: Generator, vectors: Floats, table: Floats, start: int, stop: int, threads: int) -> None:
    """Compute the vectors after `start`, up to and including `stop`."""
    arguments, n = (generator, vectors, table, start, stop), vectors.shape[1]
    wanted = threads > 1 and n >= _SMALLEST_THREADED
    if not (wanted and run_threaded(lambda: _extend_threaded(*arguments), n * (stop - start), threads)):
        _extend_serial(*arguments)


@vector_kernel
def _extend_serial(generator: Generator, vectors: Floats, table: Floats, start: int, stop: int) -> None:
    sums = np.zeros((-(-(len(generator.first) - 1) // _TILE), 8))
    for j in range(start, stop):
        for tile in range(len(sums)):
            _multiply_tile(generator, vectors, j, tile, sums)
        _record_projections(table, j, sums)
        for tile in range(len(sums) - 1, -1, -1):  # backwards, to meet what is still in cache
            _orthogonalize_tile(vectors, table, j, tile, sums)
        _record_norms(table, j + 1, sums)


@parallel_kernel
def _extend_threaded(generator: Generator, vectors: Floats, table: Floats, start: int, stop: int) -> None:
    first, offsets, patterns, coefficients = generator
    sums = np.zeros((-(-(len(first) - 1) // _TILE), 8))
    for j in range(start, stop):
        for tile in prange(len(sums)):
            _multiply_tile(Generator(first, offsets, patterns, coefficients), vectors, j, numba.int64(tile), sums)
        _record_projections(table, j, sums)
        for tile in prange(len(sums)):
            _orthogonalize_tile(vectors, table, j, numba.int64(tile), sums)
        _record_norms(table, j + 1, sums)


@vector_kernel
def _multiply_tile(generator: Generator, vectors: Floats, j: int, tile: int, sums: Floats) -> None:
    first, last = tile * _TILE, min((tile + 1) * _TILE, len(generator.first) - 1)
    multiply(generator, vectors[j], vectors[j + 1], first, last)
    on_last = on_previous = 0.0
    previous = max(j - 1, 0)
    for i in range(np.uint64(WIDTH * (first + 1)), np.uint64(WIDTH * (last + 1))):
        on_last += vectors[j + 1, i] * vectors[j, i]
        on_previous += vectors[j + 1, i] * vectors[previous, i]
    sums[tile, 0], sums[tile, 1] = on_last, on_previous


@vector_kernel
def _record_projections(table: Floats, j: int, sums: Floats) -> None:
    norm, (on_last, on_previous, _) = table[NORM, j], _totals(sums)
    table[DIAGONAL, j] = on_last / norm**2 if norm else 0.0
    table[ABOVE, j] = on_previous / (norm * table[NORM, j - 1]) if norm and j else 0.0


@vector_kernel
def _orthogonalize_tile(vectors: Floats, table: Floats, j: int, tile: int, sums: Floats) -> None:
    previous = max(j - 1, 0)
    scale = 1 / table[NORM, j] if table[NORM, j] else 0.0
    of_last = table[DIAGONAL, j] * scale
    of_previous = table[ABOVE, j] / table[NORM, previous] if scale else 0.0
    squares = total = size = 0.0
    start = WIDTH * (tile * _TILE + 1)
    for i in range(np.uint64(start), np.uint64(min(start + WIDTH * _TILE, vectors.shape[1] - WIDTH))):
        value = scale * vectors[j + 1, i] - of_last * vectors[j, i] - of_previous * vectors[previous, i]
        vectors[j + 1, i] = value
        squares += value * value
        total += value
        size += abs(value)
    sums[tile, 0], sums[tile, 1], sums[tile, 2] = squares, total, size


@vector_kernel
def _record_norms(table: Floats, j: int, sums: Floats) -> None:
    squares, table[SUM, j], table[SIZE, j] = _totals(sums)
    table[NORM, j] = math.sqrt(squares)


@kernel
def _totals(sums: Floats) -> tuple[float, float, float]:
    a = b = c = 0.0
    for tile in range(len(sums)):
        a, b, c = a + sums[tile, 0], b + sums[tile, 1], c + sums[tile, 2]
    return a, b, c


@vector_kernel
def combine(vectors: Floats, weights: Floats) -> Floats:
    """The weighted sum of the first vectors, four at a time so that the sum is seldom loaded and stored."""
    total, m = np.zeros(vectors.shape[1]), len(weights)
    for j in range(0, m - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(len(total)):
            total[i] += a * vectors[j, i] + b * vectors[j + 1, i] + c * vectors[j + 2, i] + d * vectors[j + 3, i]
    for j in range(m - m % 4, m):
        a = weights[j]
        for i in range(len(total)):
            total[i] += a * vectors[j, i]
    return total
