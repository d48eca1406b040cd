"""From the molecules that give any read to the number of reads, where each gives a Poisson number of them.

There are never fewer reads than such molecules, so the counts below the measured ones are still all that matters.
"""

import math
from functools import lru_cache

import numpy as np

from ..._kernels.jit import Floats, Ints, kernel
from .form import UnsuitableError
from .lattice import Lattice
from .units import Scaled

_MOST_READS = 4096  # the table of their ways grows with the square
_MOST_PLAIN = 512  # reads, for which a table of chances is made for each mean
_TINY, _SAFE = 1e-150, 1e-130  # what is dropped, so that no product underflows; and a sum that does not miss it
_NEGLIGIBLE = -60.0  # the logarithm of a term, over the largest of its sum


def with_reads(found: Scaled, lattice: Lattice, means: Floats) -> Scaled:
    """`found` has the derivatives of all points, and `means` is (quantities, lanes)."""
    box, n_lanes = lattice.box, found.p.shape[1]
    for axis, (length, mean) in enumerate(zip(box.shape, means, strict=True)):
        if not mean[0]:
            continue
        if length > _MOST_READS:
            raise UnsuitableError
        size, stride = max(1 << (length - 1).bit_length(), 64), math.prod(box.shape[axis + 1 :])
        tables = _ways(size), _chances(min(size, _MOST_PLAIN), float(mean[0]))
        result, room = Scaled(np.empty(found.p.shape), np.empty(len(found.p))), np.empty((2 * n_lanes + 1, length))
        _along_axis(box.ravel(), stride, *tables, mean, *found, *result, room, np.empty(length, np.int64))
        found = result
    return found


@lru_cache(maxsize=4)
def _ways(size: int) -> Floats:
    """(reads, molecules): the logarithm of the coefficient of x^reads in (e^x - 1)^molecules."""
    ways, logs = np.full((size, size), -math.inf), np.log(np.arange(1, size))
    ways[0, 0] = 0.0
    for n in range(1, size):
        ways[n, 1 : n + 1] = logs[:n] - logs[n - 1] + np.logaddexp(ways[n - 1, :n], ways[n - 1, 1 : n + 1])
    return ways


@lru_cache(maxsize=16)
def _chances(size: int, mean: float) -> Floats:
    """(molecules, reads): ways * mean^reads / (e^mean - 1)^molecules, or 0 if that is under `_TINY`."""
    counts = np.arange(size)
    logs = _ways(size).T + counts * math.log(mean) - counts[:, None] * math.log(math.expm1(mean))
    return np.asarray(np.exp(logs, where=logs > math.log(_TINY), out=np.zeros((size, size))))


@kernel
def _along_axis(
    box: Ints,
    stride: int,
    ways: Floats,
    chances: Floats,
    mean: Floats,
    p: Floats,
    logs: Floats,
    new_p: Floats,
    new_logs: Floats,
    room: Floats,
    points: Ints,
) -> None:
    """Line by line of the box. The derivative of a chance has a term in the molecules and one in the reads."""
    n_lanes, length, seen = p.shape[1], len(points), -math.expm1(-mean[0])
    for number in range(len(box) // length):
        first, n = number // stride * stride * length + number % stride, 0
        while n < length and box[first + n * stride] >= 0:
            points[n] = point = box[first + n * stride]
            for lane in range(n_lanes):
                room[lane, n] = p[point, lane] - (n * mean[lane] / seen * p[point, 0] if lane else 0.0)
            room[2 * n_lanes, n], n = logs[point], n + 1
        if not (n <= len(chances) and _in_one_unit(chances, room, points[:n], new_p, new_logs)):
            _in_logarithms(ways, mean[0], room, points[:n], new_p, new_logs)
        for reads in range(n):
            for lane in range(1, n_lanes):
                new_p[points[reads], lane] += reads * mean[lane] / mean[0] * new_p[points[reads], 0]


@kernel
def _in_one_unit(chances: Floats, room: Floats, points: Ints, p: Floats, logs: Floats) -> bool:
    """`room` has a row for each lane, as many free ones, and the units. False if a sum is too small for this way."""
    n_lanes, n, unit, largest = p.shape[1], len(points), -math.inf, 1.0
    for m in range(n):
        unit = max(unit, room[2 * n_lanes, m])
    room[n_lanes : 2 * n_lanes, :n] = 0.0
    for m in range(n):
        ratio = 1.0 if room[2 * n_lanes, m] == unit else math.exp(room[2 * n_lanes, m] - unit)
        for lane in range(n_lanes):
            value, sums, row = ratio * room[lane, m], room[n_lanes + lane, m:n], chances[m, m:n]
            largest = max(largest, abs(value))
            for i in range(0 if abs(value) < _TINY else len(sums)):
                sums[i] += value * row[i]
    for reads in range(n):
        if not abs(room[n_lanes, reads]) > _SAFE * largest:
            return False
        logs[points[reads]] = unit
        for lane in range(n_lanes):
            p[points[reads], lane] = room[n_lanes + lane, reads]
    return True


@kernel
def _in_logarithms(ways: Floats, mean: float, room: Floats, points: Ints, p: Floats, logs: Floats) -> None:
    n_lanes, per_molecule, per_read = p.shape[1], math.log(math.expm1(mean)), math.log(mean)
    units = room[2 * n_lanes]
    for n, point in enumerate(points):
        size, top = 0.0, -math.inf
        for lane in range(n_lanes):
            size += abs(room[lane, n])
        units[n] += math.log(size) - n * per_molecule if size else -math.inf
        for lane in range(n_lanes):
            room[lane, n], p[point, lane] = room[lane, n] / size if size else 0.0, 0.0
        for m in range(n + 1):
            top = max(top, ways[n, m] + units[m])
        for m in range(0 if top == -math.inf else n + 1):
            log = ways[n, m] + units[m] - top
            if not log < _NEGLIGIBLE:
                share = math.exp(log)
                for lane in range(n_lanes):
                    p[point, lane] += share * room[lane, m]
        logs[point] = top + n * per_read
