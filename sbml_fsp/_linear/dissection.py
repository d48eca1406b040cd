"""An elimination order for a state set, by George's (1973) nested dissection, and the fill that it causes.

States are points of a lattice, so a plane at one count of one species makes a good separator. The two sides are
ordered first, in the same way, and the states on the cut last. Then eliminating one side never touches the other.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Indices, Ints, Mask, allocating_kernel, signed
from .._sets.keys import count_ranges
from .._sets.states import OUTSIDE

_SAMPLED = 5000  # states, from which the size of a cut is estimated
_LEAF = 8  # states that are not divided further; more gives fewer fronts, and more fill
_MOST_PIVOTS = 64  # a longer cut becomes a chain of fronts, which fit the cache and can be interrupted


class Fronts(NamedTuple):
    """Groups of states that are eliminated together. States are named by their position in `order`."""

    order: Ints
    first: Ints  # front f eliminates first[f]:first[f + 1]
    first_border: Ints  # and touches borders[first_border[f]:first_border[f + 1]], which come later
    borders: Indices
    last_child: Ints  # the fronts whose results it takes in: a chain through `sibling`, ending in -1
    sibling: Ints


class Graph(NamedTuple):
    """State i jumps to or from the states neighbours[first[i]:first[i + 1]]."""

    first: Ints
    neighbours: Indices


def graph_of(linked: Mask, targets: Indices) -> Graph:
    """`linked` says which of the (channels, states) jumps count."""
    return Graph(*_neighbours(linked, targets))


def dissect(graph: Graph, counts: Ints) -> Fronts:
    return _find_borders(*_order(counts, *graph), *graph)


def least_multiplications(counts: Ints) -> float:
    """A low estimate of the work of a factorization, from the size of its first cut. It needs no ordering."""
    step = 1 + len(counts) // _SAMPLED
    some = counts[::step]
    widest = some[:, some.var(axis=0).argmax()] if some.size else np.zeros(1)
    low, high = np.quantile(widest, [0.4, 0.6], method="nearest")
    cut = step * np.count_nonzero((low <= widest) & (widest <= high)) / (high - low + 1)
    return float(cut**3 / 3)


def band_order(counts: Ints) -> Ints:
    """Along the widest species. For one RNA and the few states of its promoter, the matrix is then a narrow band."""
    lowest, highest = count_ranges(counts)
    return np.argsort(counts[:, (highest - lowest).argmax()], kind="stable")


@allocating_kernel
def _neighbours(linked: Mask, targets: Indices) -> tuple[Ints, Indices]:
    n = targets.shape[1]
    first = np.zeros(n + 2, np.int64)
    for k in range(len(targets)):
        for i in range(n):
            if targets[k, i] != OUTSIDE and linked[k, i]:
                first[i + 2] += 1
                first[targets[k, i] + 2] += 1
    for i in range(n):
        first[i + 2] += first[i + 1]
    neighbours = np.empty(first[-1], np.int32)
    for k in range(len(targets)):
        for i in range(n):
            j = targets[k, i]
            if j != OUTSIDE and linked[k, i]:
                for state, other in ((i, j), (signed(j), np.int32(i))):
                    neighbours[first[state + 1]] = other
                    first[state + 1] += 1
    return first[:-1], neighbours


@allocating_kernel
def _order(counts: Ints, first_neighbour: Ints, neighbours: Indices) -> tuple[Ints, Ints]:
    """The order, and the places in it where fronts begin. Each part is cut across its widest species."""
    n = len(counts)
    order, scratch = np.arange(n), np.empty(n, np.int64)
    side, on_cut = np.full(n, -2, np.int64), np.zeros(n, np.bool_)
    starts_front = np.zeros(n + 1, np.bool_)
    starts_front[n] = True
    parts, label = [(0, n)], 0
    while parts:
        start, stop = parts.pop()
        starts_front[start] = True
        if stop - start <= _LEAF:
            continue
        species, middle = _widest_species(counts, order[start:stop])
        for i in order[start:stop]:
            side[i] = label + (counts[i, species] > middle)
        sizes, cut_sizes = np.zeros(2, np.int64), np.zeros(2, np.int64)
        for i in order[start:stop]:
            on_cut[i] = False
            for entry in range(first_neighbour[i], first_neighbour[i + 1]):
                on_cut[i] |= side[neighbours[entry]] == side[i] ^ 1
            sizes[side[i] & 1] += 1
            cut_sizes[side[i] & 1] += on_cut[i]
        cut_side = 0 if cut_sizes[0] < cut_sizes[1] else 1
        sizes[cut_side] -= cut_sizes[cut_side]
        place = np.array([start, start + sizes[0], start + sizes[0] + sizes[1]])
        parts.append((place[0], place[1]))
        parts.append((place[1], place[2]))
        starts_front[place[2] : stop : _MOST_PIVOTS] = True
        for i in order[start:stop]:
            group = 2 if on_cut[i] and side[i] & 1 == cut_side else side[i] & 1
            scratch[place[group]] = i
            place[group] += 1
        for position in range(start, stop):
            order[position] = scratch[position]
        label += 2
    return order, np.flatnonzero(starts_front)


@allocating_kernel
def _widest_species(counts: Ints, part: Ints) -> tuple[int, float]:
    """The species with the largest variance in the part, and its mean."""
    widest, largest, middle = 0, -1.0, 0.0
    for species in range(counts.shape[1]):
        base, total, squares = counts[part[0], species], 0.0, 0.0
        for i in part:
            total += counts[i, species] - base
            squares += float(counts[i, species] - base) ** 2
        if squares - total**2 / len(part) > largest:
            widest, largest, middle = (species, squares - total**2 / len(part), base + np.floor(total / len(part)))
    return widest, middle


@allocating_kernel
def _find_borders(order: Ints, first: Ints, first_neighbour: Ints, neighbours: Indices) -> Fronts:
    """The symbolic factorization: a front's border is its pivots' later neighbours, and its children's borders."""
    n, n_fronts = len(order), len(first) - 1
    position, front_of = np.empty(n, np.int64), np.empty(n, np.int64)
    for f in range(n_fronts):
        for place in range(first[f], first[f + 1]):
            position[order[place]], front_of[place] = place, f
    last_child, sibling = np.full(n_fronts, -1, np.int64), np.full(n_fronts, -1, np.int64)
    first_border, seen_by = np.zeros(n_fronts + 1, np.int64), np.full(n, -1, np.int64)
    borders, used = np.empty(4 * n, np.int32), 0
    for f in range(n_fronts):
        if used + n > len(borders):
            borders = np.concatenate((borders, borders))
        for i in order[first[f] : first[f + 1]]:
            for entry in range(first_neighbour[i], first_neighbour[i + 1]):
                place = position[neighbours[entry]]
                if place >= first[f + 1] and seen_by[place] != f:
                    seen_by[place], borders[used] = f, place
                    used += 1
        child = last_child[f]
        while child >= 0:
            for place in borders[first_border[child] : first_border[child + 1]]:
                if place >= first[f + 1] and seen_by[place] != f:
                    seen_by[place], borders[used] = f, place
                    used += 1
            child = sibling[child]
        first_border[f + 1] = used
        if used > first_border[f]:
            parent = front_of[borders[first_border[f] : used].min()]
            sibling[f], last_child[parent] = last_child[parent], f
    return Fronts(order, first, first_border, borders[:used], last_child, sibling)
