"""Each point of a lattice has a unit of its own, kept as a logarithm, so that no probability underflows.

What later points need of a point waits in a row of a ring, in the same unit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Ints, inner_kernel, kernel
from ..duals import aligned_zeros
from .lattice import Lattice

RANGE = 1e50  # of a number in its unit. Units are its powers, so that most neighbours have the same one.


class Scaled(NamedTuple):
    """Plain dual numbers, each with the logarithm of its unit."""

    p: Floats  # (points, lanes)
    logs: Floats


class Ring(NamedTuple):
    rows: Floats
    near: Ints  # (looks,): how far the rows of the present point's neighbours are from its own
    ratios: Floats  # and their units over its own


def ring_for(lattice: Lattice, width: int) -> Ring:
    n_looks = lattice.behind.shape[1]
    return Ring(aligned_zeros(lattice.depth, width), np.empty(n_looks, np.int64), np.empty(n_looks))


@inner_kernel
def meet_neighbours(behind: Ints, logs: Floats, point: int, row: int, ring: Ring) -> float:
    """Gives the point the largest of their units and its own. Returns its old unit over that."""
    old = log = logs[point]
    for look in range(behind.shape[1]):
        log = max(log, logs[point - behind[point, look]])
    for look in range(behind.shape[1]):
        distance = behind[point, look]
        other = logs[point - distance]
        ring.near[look] = (len(ring.rows) * (distance > row) - distance) * ring.rows.shape[1]
        ring.ratios[look] = 0.0 if not distance else 1.0 if other == log else math.exp(other - log)
    logs[point] = log
    return 1.0 if old == log else math.exp(old - log)


@kernel
def change_unit(rows: Floats, row: int, p: Floats, logs: Floats, point: int) -> None:
    size = 0.0
    for i in range(rows.shape[1]):
        size = max(size, abs(rows[row, i]))
    if size == 0:
        logs[point] = -math.inf
    elif size < math.inf:
        log = math.log(RANGE) * max(math.floor(math.log(size) / math.log(RANGE) + 0.5), -6)
        logs[point], factor = logs[point] + log, math.exp(-log)
        for i in range(rows.shape[1]):
            rows[row, i] *= factor
        for i in range(p.shape[1]):
            p[point, i] *= factor


def logs_and_scores(table: Scaled, places: Ints) -> tuple[Floats, Floats]:
    """Of some points. The logarithm of a negative probability is NaN."""
    logs, scores = np.empty(len(places)), np.empty((len(places), table.p.shape[1] - 1))
    _read(table.p, table.logs, places, logs, scores)
    return logs, scores


@kernel
def _read(p: Floats, units: Floats, places: Ints, logs: Floats, scores: Floats) -> None:
    for row, place in enumerate(places):
        logs[row] = np.log(p[place, 0]) + units[place]
        for lane in range(1, p.shape[1]):
            scores[row, lane - 1] = p[place, lane] / p[place, 0]
