"""An elimination order for a state set, by George's (1973) nested dissection, and the fill that it causes.

States are points of a lattice, so a plane at one count of one species makes a good separator. The two sides are
ordered first, in the same way, and the states on the cut last. Then eliminating one side never touches the other.
"""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._kernels.intrinsics import WIDTH
from .._kernels.jit import (
    Indices,
    Ints,
    Mask,
    allocating_kernel,
    also_in_kernels,
    inner_kernel,
    kernel,
    signed,
    unsigned,
)
from .._kernels.team import ALONE, Team
from .._sets.keys import count_ranges
from .._sets.states import OUTSIDE

_SAMPLED = 5000  # states, from which the size of a cut is estimated
_WEIGHED = 200  # states of a part, from which its widest species is found
_LEAF = 16  # states that are not divided further; more gives fewer fronts, and more fill
_MOST_PIVOTS = 64  # a longer cut becomes a chain of fronts, which fit the cache and can be interrupted
_WORK_PER_STATE = 200

Size = TypeVar("Size", int, Ints)


class Fronts(NamedTuple):
    """Groups of states that are eliminated together, the pivots, each with the later states that they touch."""

    order: Ints
    first: Ints  # front f eliminates order[first[f]:first[f + 1]]
    first_border: Ints  # and touches borders[first_border[f]:first_border[f + 1]]
    borders: Indices
    rows: Indices  # of each of those in the parent front, which has its pivots, `padded`, and then its border
    last_child: Ints  # the fronts whose results it takes in: a chain through `sibling`, ending in -1
    sibling: Ints
    # (branches, 2): ranges of fronts, for threads to share. Branch b needs only the branches 2 b + 1 and 2 b + 2.
    branches: Ints

    @property
    def waves(self) -> list[Ints]:
        """The branches that can be eliminated at the same time, from the first wave to the last."""
        return [self.branches[2**k - 1 : 2 ** (k + 1) - 1] for k in reversed(range(len(self.branches).bit_length()))]


class Graph(NamedTuple):
    """State i jumps to or from the states neighbours[first[i]:first[i + 1]]."""

    first: Ints
    neighbours: Indices


def graph_of(linked: Mask, targets: Indices) -> Graph:
    """`linked` says which of the (channels, states) jumps count."""
    return Graph(*_neighbours(linked, targets))


class _Cutting(NamedTuple):
    counts: Ints
    reach: Ints  # (species,): the longest jump
    first_neighbour: Ints
    neighbours: Indices
    is_cut: Mask
    # These go by the places in the order.
    order: Ints
    spare: Ints
    groups: Ints
    starts_front: Mask


@also_in_kernels
def padded(n: Size) -> Size:
    """To whole vectors."""
    return (n + WIDTH - 1) & -WIDTH


def dissect(graph: Graph, counts: Ints, team: Team = ALONE) -> Fronts:
    """The order does not depend on the team."""
    n, reach = len(counts), np.zeros(counts.shape[1], np.int64)
    team.map(partial(_find_reach, counts, *graph, reach), len(reach), len(reach) * len(graph.neighbours))
    is_cut, starts_front = np.zeros((2, n + 1), np.bool_)
    spare, groups = np.empty((2, n), np.int64)
    cutting = _Cutting(counts, reach, *graph, is_cut, np.arange(n), spare, groups, starts_front)
    parts, work = [(0, n)], _WORK_PER_STATE * n
    cuts: list[tuple[int, int]] = []
    while len(parts) < team.size(work):
        halves = [(start, *_halve(cutting, start, stop), stop) for start, stop in parts]
        parts, cuts = [part for a, b, c, _ in halves for part in ((a, b), (b, c))], cuts + [half[2:] for half in halves]
    team.map(lambda a, b: [_divide(cutting, *part) for part in parts[a:b]], len(parts), work)
    starts_front[n] = True
    first = np.flatnonzero(starts_front)
    return Fronts(cutting.order, first, *_find_borders(cutting.order, first, *graph), first.searchsorted(cuts + parts))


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


@kernel
def _find_reach(counts: Ints, first_neighbour: Ints, neighbours: Indices, reach: Ints, start: int, stop: int) -> None:
    for species in range(start, stop):
        longest = 0
        for i in range(len(counts)):
            for entry in range(unsigned(first_neighbour[i]), unsigned(first_neighbour[i + 1])):
                longest = max(longest, counts[unsigned(neighbours[entry]), species] - counts[i, species])
        reach[species] = longest


@allocating_kernel
def _divide(cutting: _Cutting, start: int, stop: int) -> None:
    parts = [(start, stop)]
    while parts:
        start, stop = parts.pop()
        second, cut = _halve(cutting, start, stop)
        if cut > start:
            parts.append((second, cut))
            parts.append((start, second))


@kernel
def _halve(cutting: _Cutting, start: int, stop: int) -> tuple[int, int]:
    """Cut a part across its widest species. Returns where its second side and its cut begin. A leaf is all cut."""
    counts, reach, first_neighbour, neighbours, is_cut, order, spare, groups, starts_front = cutting
    starts_front[start] = True
    if stop - start <= _LEAF:
        return start, start
    species, middle = _widest_species(counts, order, start, stop)
    n_above = excess = n_touching = 0  # `excess` is by how many more states touch the other side from above
    for place in range(unsigned(start), unsigned(stop)):
        i = unsigned(order[place])
        is_above, touches = counts[i, species] > middle, False
        if -reach[species] < counts[i, species] - middle <= reach[species]:
            for entry in range(unsigned(first_neighbour[i]), unsigned(first_neighbour[i + unsigned(1)])):
                j = unsigned(neighbours[entry])
                touches |= ((counts[j, species] > middle) != is_above) & (not is_cut[j])
        groups[place] = is_above + 2 * touches
        n_above, n_touching, excess = n_above + is_above, n_touching + touches, excess + touches * (2 * is_above - 1)
    cuts_above, n_cut = excess <= 0, (n_touching - abs(excess)) // 2
    second, cut = stop - n_above - (0 if cuts_above else n_cut), stop - n_cut
    below, above, on_cut = start, second, cut
    for place in range(unsigned(start), unsigned(stop)):
        if groups[place] == 2 + cuts_above:
            spare[on_cut], is_cut[order[place]], on_cut = order[place], True, on_cut + 1
        else:
            side = groups[place] & 1
            spare[unsigned(above if side else below)] = order[place]
            below, above = below + 1 - side, above + side
    for place in range(unsigned(start), unsigned(stop)):
        order[place] = spare[place]
    for place in range(cut, stop, _MOST_PIVOTS):
        starts_front[place] = True
    return second, cut


@inner_kernel
def _widest_species(counts: Ints, order: Ints, start: int, stop: int) -> tuple[int, int]:
    """The species with the largest variance in the part, and its mean, rounded down."""
    widest, largest, middle = unsigned(0), -1.0, 0
    for species in range(unsigned(counts.shape[1])):
        base, n, total, squares = counts[order[start], species], 0, 0.0, 0.0
        for place in range(start, stop, 1 + (stop - start) // _WEIGHED):
            distance = float(counts[unsigned(order[unsigned(place)]), species] - base)
            n, total, squares = n + 1, total + distance, squares + distance * distance
        if squares - total**2 / n > largest:
            widest, largest, middle = species, squares - total**2 / n, base + math.floor(total / n)
    return widest, middle


@allocating_kernel
def _find_borders(
    order: Ints, first: Ints, first_neighbour: Ints, neighbours: Indices
) -> tuple[Ints, Indices, Indices, Ints, Ints]:
    """The symbolic factorization: a front's border is its pivots' later neighbours, and its children's borders."""
    n, n_fronts = len(order), len(first) - 1
    front_of, seen_by, row_of = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    last_child, sibling = np.empty(n_fronts, np.int64), np.empty(n_fronts, np.int64)
    for f in range(n_fronts):
        last_child[f] = sibling[f] = -1
        for place in range(first[f], first[f + 1]):
            front_of[order[place]], seen_by[order[place]] = f, -1
    first_border, links, used = np.zeros(n_fronts + 1, np.int64), np.empty((2, 8 * n), np.int32), 0
    for f in range(n_fronts):
        if used + n > links.shape[1]:
            links = np.concatenate((links, links), axis=1)
        parent, row0 = n_fronts, padded(first[f + 1] - first[f]) - used
        for place in range(first[f], first[f + 1]):
            i = unsigned(order[place])
            row_of[i] = place - first[f]
            for entry in range(unsigned(first_neighbour[i]), unsigned(first_neighbour[i + unsigned(1)])):
                j = unsigned(neighbours[entry])
                if front_of[j] > f and seen_by[j] != f:
                    seen_by[j], row_of[j], links[0, used], parent = f, row0 + used, j, min(parent, front_of[j])
                    used += 1
        child = last_child[f]
        while child >= 0:
            for entry in range(unsigned(first_border[child]), unsigned(first_border[child + 1])):
                j = unsigned(links[0, entry])
                if front_of[j] > f and seen_by[j] != f:
                    seen_by[j], row_of[j], links[0, used], parent = f, row0 + used, j, min(parent, front_of[j])
                    used += 1
                links[1, entry] = row_of[j]
            child = sibling[child]
        first_border[f + 1] = used
        if parent < n_fronts:
            sibling[f], last_child[parent] = last_child[parent], f
    return first_border, links[0][:used], links[1][:used], last_child, sibling
