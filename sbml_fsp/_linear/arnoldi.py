"""Arnoldi's step: a new vector is made orthonormal to a basis, by classical Gram-Schmidt."""

import math
from functools import partial

import numpy as np

from .._kernels.intrinsics import WIDTH, absolute, add, load, splat, store, times_plus, total
from .._kernels.jit import Floats, kernel
from .._kernels.team import Team

_TILE = 1024  # entries of each vector, which stay in cache together. Sums go by tiles, for any number of threads.
# The overlap with the basis that a new vector may keep, over its norm. Only speed depends on it, and no bound.
_ORTHOGONAL = 1e-10


def orthonormalize(vectors: Floats, m: int, team: Team) -> tuple[Floats, float, float]:
    """In place, for vector m. Returns its m + 1 coordinates in the new basis, and its new sum and L1 norm."""
    tiles, coordinates, sums = np.empty((-(-vectors.shape[1] // _TILE), m + 3)), np.zeros(m + 1), np.empty(0)
    for turn in range(3):  # the new part can be as small as a rounding, and then it takes a second subtraction
        team.map(partial(_subtract_and_measure, vectors, sums[:m], tiles), len(tiles), m * vectors.shape[1] / 3)
        sums = tiles.sum(axis=0)
        if turn == 2 or (turn and np.abs(sums[:m]).max() <= _ORTHOGONAL * math.sqrt(sums[m])):
            break
        coordinates[:m] += sums[:m]
    coordinates[m] = math.sqrt(sums[m])
    scale = 1 / coordinates[m] if coordinates[m] else 0.0
    vectors[m] *= scale
    return coordinates, sums[m + 1] * scale, sums[m + 2] * scale


@kernel
def _subtract_and_measure(vectors: Floats, weights: Floats, tiles: Floats, start: int, stop: int) -> None:
    """Take so much of the first vectors from vector m. Each tile gets its overlaps with 0 to m, sum and size."""
    length, m = vectors.shape[1], tiles.shape[1] - 3
    for tile in range(start, stop):
        low, high, new = tile * _TILE, min((tile + 1) * _TILE, length), m * length
        for j in range(0, len(weights), 2):  # two at a time
            k = min(j + 1, m - 1)
            of_j, of_k = splat(-weights[j]), splat(-weights[k] * (k > j))
            for at in range(low, high, WIDTH):
                value = times_plus(of_j, load(vectors, j * length + at), load(vectors, new + at))
                store(vectors, new + at, times_plus(of_k, load(vectors, k * length + at), value))
        for j in range(0, m + 1, 4):  # four at a time
            b, c, d = min(j + 1, m), min(j + 2, m), min(j + 3, m)
            with_j = with_b = with_c = with_d = splat(0.0)
            for at in range(low, high, WIDTH):
                value = load(vectors, new + at)
                with_j = times_plus(load(vectors, j * length + at), value, with_j)
                with_b = times_plus(load(vectors, b * length + at), value, with_b)
                with_c = times_plus(load(vectors, c * length + at), value, with_c)
                with_d = times_plus(load(vectors, d * length + at), value, with_d)
            tiles[tile, j], tiles[tile, b] = total(with_j), total(with_b)
            tiles[tile, c], tiles[tile, d] = total(with_c), total(with_d)
        mass = size = splat(0.0)
        for at in range(new + low, new + high, WIDTH):
            mass, size = add(mass, load(vectors, at)), add(size, absolute(load(vectors, at)))
        tiles[tile, m + 1], tiles[tile, m + 2] = total(mass), total(size)
