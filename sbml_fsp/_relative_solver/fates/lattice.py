"""The counts that lie below some measured ones. What will be seen only ever grows, so no others matter."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Ints, Mask, kernel
from .form import UnsuitableError

_SPARSEST = 20  # points of the box around it, for each that may be used


class Lattice(NamedTuple):
    """Its points are in the order of their totals, so that one need not wait for the last."""

    counts: Ints  # (points, quantities)
    totals: Ints
    behind: Ints  # (points, looks): how many places earlier the point lies that has one such look less, or 0
    depth: int  # more than any of those
    box: Ints  # the place of each point of the box around it, or -1
    places: Ints  # of the counts that it was made for
    is_wanted: Mask  # the points whose derivatives are needed

    def with_all_wanted(self) -> "Lattice":
        return self._replace(is_wanted=np.ones(len(self.totals), np.bool_))


def lattice_under(counts: Ints, looks: Ints, most_points: float) -> Lattice:
    shape = (counts.max(axis=0) + 1).tolist()
    if math.prod(shape) > _SPARSEST * most_points or max(shape) > most_points:
        raise UnsuitableError
    is_below = np.zeros(shape, np.bool_)
    is_below[tuple(counts.T)] = True
    for axis in range(len(shape)):
        backwards = is_below[(slice(None),) * axis + (slice(None, None, -1),)]
        np.logical_or.accumulate(backwards, axis, out=backwards)
    if (n := int(np.count_nonzero(is_below))) > most_points:
        raise UnsuitableError
    sums = sum(np.ix_(*map(np.arange, shape)))
    firsts, box = np.append(0, np.bincount(sums[is_below]).cumsum()), np.full(shape, -1)  # type: ignore[index]
    points, totals, behind = (
        np.empty((n, len(shape)), np.int64),
        np.empty(n, np.int64),
        np.empty((n, len(looks)), np.int64),
    )
    _place(is_below.ravel(), np.array(is_below.strides), looks, firsts, box.ravel(), points, totals, behind)
    places, is_wanted = box[tuple(counts.T)], np.zeros(n, np.bool_)
    is_wanted[places] = True
    return Lattice(points, totals, behind, int(behind.max(initial=0)) + 1, box, places, is_wanted)


@kernel
def _place(
    is_below: Mask, strides: Ints, looks: Ints, firsts: Ints, box: Ints, points: Ints, totals: Ints, behind: Ints
) -> None:
    """`firsts` has the first free place for each total."""
    for flat in range(len(box)):
        if is_below[flat]:
            total, rest = 0, flat
            for stride in strides:
                total, rest = total + rest // stride, rest % stride
            box[flat] = place = firsts[total]
            firsts[total], totals[place], rest = place + 1, total, flat
            for axis in range(len(strides)):
                points[place, axis], rest = rest // strides[axis], rest % strides[axis]
            for look in range(len(looks)):
                other, has_it = flat, True
                for axis in range(len(strides)):
                    other -= looks[look, axis] * strides[axis]
                    has_it &= points[place, axis] >= looks[look, axis]
                behind[place, look] = place - box[other] if has_it else 0
