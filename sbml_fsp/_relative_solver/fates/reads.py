"""From the molecules that give any read to the number of reads, where each gives a Poisson number of them.

There are never fewer reads than such molecules, so the counts below the measured ones are still all that matters.
"""

import math
from functools import lru_cache

import numpy as np

from ..._kernels.jit import Floats, Ints, Mask, kernel
from .form import UnsuitableError
from .lattice import Lattice
from .units import Scaled

_MOST_READS = 4096  # the table of their ways grows with the square
_NEGLIGIBLE = -60.0  # the logarithm of a term, over the largest of its sum


def with_reads(found: Scaled, lattice: Lattice, means: Floats) -> Scaled:
    """`found` has the derivatives of all points, and `means` is (quantities, lanes)."""
    box, axes = lattice.box, np.flatnonzero(means[:, 0]).tolist()
    for axis in axes:
        if box.shape[axis] > _MOST_READS:
            raise UnsuitableError
        ways, stride = _ways(max(1 << (box.shape[axis] - 1).bit_length(), 128)), math.prod(box.shape[axis + 1 :])
        is_needed = lattice.is_wanted | (axis != axes[-1])
        result = Scaled(np.zeros(found.p.shape), np.full(len(found.p), -math.inf))
        line = np.empty((box.shape[axis], 1 + found.p.shape[1]))
        _along_axis(box.ravel(), stride, is_needed, ways, means[axis], *found, *result, line)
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


@kernel
def _along_axis(
    box: Ints,
    stride: int,
    is_needed: Mask,
    ways: Floats,
    mean: Floats,
    p: Floats,
    logs: Floats,
    new_p: Floats,
    new_logs: Floats,
    line: Floats,
) -> None:
    """So many molecules give n reads with the chance ways * mean^n / (e^mean - 1)^molecules.

    `line` holds the points of one line of the box, over that last factor: their lanes, and then their units.
    """
    n_lanes, length, seen = p.shape[1], len(line), -math.expm1(-mean[0])
    per_molecule, per_read = mean[0] + math.log(seen), math.log(mean[0])
    for number in range(len(box) // length):
        first = number // stride * stride * length + number % stride
        for n in range(length):
            point, size = box[first + n * stride], 0.0
            if point < 0:
                break
            for lane in range(n_lanes):
                size += abs(p[point, lane])
            line[n, n_lanes] = logs[point] + math.log(size) - n * per_molecule if size else -math.inf
            for lane in range(n_lanes if size else 0):
                line[n, lane] = (p[point, lane] - (n * mean[lane] / seen * p[point, 0] if lane else 0.0)) / size
            top = -math.inf
            for m in range(n + 1 if is_needed[point] else 0):
                top = max(top, ways[n, m] + line[m, n_lanes])
            if top == -math.inf:
                continue
            for m in range(n + 1):
                log = ways[n, m] + line[m, n_lanes] - top
                if not log < _NEGLIGIBLE:
                    share = math.exp(log)
                    for lane in range(n_lanes):
                        new_p[point, lane] += share * line[m, lane]
            for lane in range(1, n_lanes):
                new_p[point, lane] += n * mean[lane] / mean[0] * new_p[point, 0]
            new_logs[point] = top + n * per_read
