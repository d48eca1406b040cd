"""The counts that lie below some measured ones. What will be seen only ever grows, so no others matter."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Ints
from .form import UnsuitableError

_SPARSEST = 20  # points of the box around it, for each that may be used


class Lattice(NamedTuple):
    """Its points are in the order of their totals, so that one need not wait for the last."""

    counts: Ints  # (points, quantities)
    totals: Ints
    behind: Ints  # (points, looks): how many places earlier the point lies that has one such look less, or 0
    depth: int  # more than any of those
    box: Ints  # the place of each point of the box around it, or -1

    def places(self, counts: Ints) -> Ints:
        return np.asarray(self.box[tuple(counts.T)])


def lattice_under(counts: Ints, looks: Ints, most_points: float) -> Lattice:
    shape = (counts.max(axis=0) + 1).tolist()
    if math.prod(shape) > _SPARSEST * most_points or sum(shape) - len(shape) > most_points * len(shape):
        raise UnsuitableError
    is_below = np.zeros(shape, np.bool_)
    is_below[tuple(counts.T)] = True
    for axis in range(len(shape)):
        backwards = np.flip(is_below, axis)
        np.logical_or.accumulate(backwards, axis, out=backwards)
    flat = np.flatnonzero(is_below)
    if len(flat) > most_points:
        raise UnsuitableError
    points = np.column_stack(np.unravel_index(flat, shape))
    totals = points.sum(axis=1)
    order, own, index = np.argsort(totals, kind="stable"), np.arange(len(flat)), np.full(is_below.size, -1)
    points, flat = points[order], flat[order]
    index[flat], behind = own, np.zeros((len(flat), len(looks)), np.int64)
    for column, look in zip(behind.T, looks, strict=True):
        has_it = (points >= look).all(axis=1)
        column[has_it] = own[has_it] - index[flat[has_it] - look @ is_below.strides]
    return Lattice(points, totals[order], behind, int(behind.max(initial=0)) + 1, index.reshape(shape))
