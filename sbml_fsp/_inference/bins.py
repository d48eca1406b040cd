"""Bins of counts in each of which a model expects enough cells."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints
from .._sets.keys import add_up

_TAPER = 3  # towards either end, each bin holds so many times fewer cells than the one before


class Bins(NamedTuple):
    """The first quantity is cut into slabs, each slab along the second, and so on."""

    cuts: list[Ints]  # for each quantity, (slabs so far, counts): the slab that they go on to
    size: int

    def of(self, counts: Ints) -> Ints:
        places = np.zeros(len(counts), np.int64)
        for cut, column in zip(self.cuts, counts.T, strict=True):
            places = cut[places, column]
        return places


def bins_for(levels: Ints, expected: Floats, corner: Ints, usual: float, least: float) -> Bins:
    """Most bins expect the `usual` number of cells, and those in the tails fewer, down to the `least`."""
    places, size, cuts = np.zeros(len(levels), np.int64), 1, []
    for axis, width in enumerate((corner + 1).tolist()):
        slabs = add_up(places * width + levels[:, axis], expected, size * width).reshape(size, width).cumsum(axis=1)
        begins = np.zeros(slabs.shape, np.int64)
        for own, below in zip(begins, slabs, strict=True):
            own[_beginnings(below, max(round((below[-1] / usual) ** (1 / (len(corner) - axis))), 1), least)] = 1
        cuts.append(begins.cumsum().reshape(size, width) - 1)
        places, size = cuts[-1][places, levels[:, axis]], int(cuts[-1][-1, -1]) + 1
    return Bins(cuts, size)


def _beginnings(below: Floats, n_parts: int, least: float) -> list[int]:
    """The first count of each part. `below` is the number of cells that are expected up to each count."""
    total = float(below[-1])
    aims, tail = [total * i / n_parts for i in range(1, n_parts)] + [least, total - least], total / n_parts
    while (tail := tail / _TAPER) > 2 * least:
        aims += [tail, total - tail]
    # A cut beside a likely count falls on the side that leaves the nearer tail its share.
    aims.sort()
    found = below.searchsorted(aims).tolist()
    ends = [end - (aim > total / 2) for end, aim in zip(found, aims, strict=True)]
    beginnings, passed = [0], 0.0
    for end in ends:
        if 0 <= end < len(below) and passed + least <= (reached := float(below[end])) <= total - least:
            beginnings.append(end + 1)
            passed = reached
    return beginnings
