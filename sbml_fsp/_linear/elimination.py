"""Sparse LU factorization of (shift - A), in which each entry is a vector of lanes.

It goes by rows, on the symmetric pattern that the elimination tree gives (Liu 1990). As in resolvent.py, a pivot is
the sum of the rates out of its state. For each entry the factors hold the share of its pivot's outflow that goes to
the later state, and the rate back.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import (
    WIDTH,
    Lanes,
    add,
    complex_reciprocal,
    complex_times,
    dual_reciprocal,
    dual_times,
    load,
    splat,
    store,
)
from .._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from .dissection import Graph

# What the lanes are: four complex numbers; a value and its derivatives; real vectors that all meet the first lane.
COMPLEX, DUAL, REAL = range(3)
_OPERATIONS_PER_CALL = 1e8  # a fraction of a second


class Pattern(NamedTuple):
    """Where the factors are not zero. States are named by their place in `order`."""

    order: Ints
    place: Ints  # the inverse of `order`
    first: Ints  # pivot k is linked to the later states later[first[k]:first[k + 1]], in increasing order
    later: Indices
    first_earlier: Ints  # state i is linked to earlier pivots by the entries earlier[first_earlier[i]:...]
    earlier: Indices  # (entries, 2): the pivot, and the entry's position in `later`
    calls: Ints  # the rows at which to pause during a factorization


def find_pattern(graph: Graph, order: Ints, most_entries: float = np.inf) -> Pattern | None:
    """None if eliminating in this order makes more entries than that, or is on course to make four times as many."""
    n, place, nothing = len(order), np.empty_like(order), np.empty(0, np.int32)
    place[order] = np.arange(n)
    parent, seen_by = np.full((2, n), -1, np.int64)
    ends, first_earlier = np.zeros((2, n + 1), np.int64)
    if not _walk_tree(*graph, order, place, parent, seen_by, ends[1:], first_earlier[1:], nothing, float(most_entries)):
        return None
    first, first_earlier, seen_by[:] = ends.cumsum(), first_earlier.cumsum(), -1
    later, earlier = np.empty(first[-1], np.int32), np.empty((first[-1], 2), np.int32)
    _walk_tree(*graph, order, place, parent, seen_by, first[:-1].copy(), ends[1:], later, np.inf)
    _transpose(first, later, first_earlier[:-1].copy(), earlier)
    calls = np.flatnonzero(np.diff((np.diff(first) ** 2.0).cumsum() // _OPERATIONS_PER_CALL)) + 1
    return Pattern(order, place, first, later, first_earlier, earlier, np.concatenate([[0], calls, [n]]))


@kernel
def _walk_tree(
    first_neighbour: Ints,
    neighbours: Indices,
    order: Ints,
    place: Ints,
    parent: Ints,
    seen_by: Ints,
    ends: Ints,
    n_earlier: Ints,
    later: Indices,
    most_entries: float,
) -> bool:
    """A state is linked to all pivots on the paths from its earlier neighbours up the elimination tree.

    Each link advances its pivot's end, and is written there if `later` is given.
    """
    total = 0
    for i in range(len(order)):
        seen_by[i] = i
        for entry in range(first_neighbour[order[i]], first_neighbour[order[i] + 1]):
            k = place[neighbours[entry]]
            while k < i and seen_by[k] != i:
                if len(later):
                    later[ends[k]] = i
                parent[k], seen_by[k] = i if parent[k] < 0 else parent[k], i
                ends[k], n_earlier[i], total = ends[k] + 1, n_earlier[i] + 1, total + 1
                k = parent[k]
        if total > most_entries * min(0.03 + 4 * (i + 1) / len(order), 1.0):
            return False
    return True


@kernel
def _transpose(first: Ints, later: Indices, ends: Ints, earlier: Indices) -> None:
    for k in range(len(first) - 1):
        for entry in range(first[k], first[k + 1]):
            earlier[ends[later[entry]], 0], earlier[ends[later[entry]], 1] = k, entry
            ends[later[entry]] += 1


@inner_kernel
def eliminate(
    pattern: Pattern,
    i: int,
    loss: Lanes,
    shares: Floats,
    inflows: Floats,
    reciprocals: Floats,
    losses: Floats,
    row: Floats,
    algebra: int,
) -> None:
    """`row` has the rates out of state i. Those into earlier states are rerouted to where these lead."""
    _, _, first, later, first_earlier, earlier, _ = pattern
    zero = splat(0.0)
    for link in range(first_earlier[i], first_earlier[i + 1]):
        pivot = earlier[link, 0]
        rate = load(row, WIDTH * pivot)
        store(row, WIDTH * pivot, zero)
        store(inflows, WIDTH * earlier[link, 1], rate)
        loss = add(loss, _times(rate, load(losses, WIDTH * pivot), algebra))
        for entry in range(unsigned(first[pivot]), unsigned(first[pivot + 1])):
            at = WIDTH * later[entry]
            store(row, at, add(load(row, at), _times(rate, load(shares, WIDTH * signed(entry)), algebra)))
    outflow = loss
    for entry in range(first[i], first[i + 1]):
        outflow = add(outflow, load(row, WIDTH * later[entry]))
    reciprocal = dual_reciprocal(outflow) if algebra == DUAL else complex_reciprocal(outflow)
    for entry in range(first[i], first[i + 1]):
        store(shares, WIDTH * entry, _times(reciprocal, load(row, WIDTH * later[entry]), algebra))
        store(row, WIDTH * later[entry], zero)
    store(reciprocals, WIDTH * i, reciprocal)
    store(losses, WIDTH * i, _times(reciprocal, loss, algebra))
    store(row, WIDTH * i, zero)  # what comes back to the state itself is no outflow


@kernel
def substitute(
    order: Ints,
    first: Ints,
    later: Indices,
    shares: Floats,
    inflows: Floats,
    reciprocals: Floats,
    x: Floats,
    vector: Floats,
    algebra: int,
) -> None:
    """Solve for `vector`, in place. `x` is scratch."""
    for k in range(len(order)):
        store(x, WIDTH * k, load(vector, WIDTH * order[k]))
    for k in range(len(order)):
        arrived = load(x, WIDTH * k)
        for entry in range(unsigned(first[k]), unsigned(first[k + 1])):
            at = WIDTH * later[entry]
            store(x, at, add(load(x, at), _times(load(shares, WIDTH * signed(entry)), arrived, algebra)))
    for k in range(len(order) - 1, -1, -1):
        arrived = load(x, WIDTH * k)
        for entry in range(first[k + 1] - 1, first[k] - 1, -1):  # the nearest last, since it is the latest to be known
            arrived = add(
                arrived, _times(load(inflows, WIDTH * entry), load(x, WIDTH * later[unsigned(entry)]), algebra)
            )
        arrived = _times(load(reciprocals, WIDTH * k), arrived, algebra)
        store(x, WIDTH * k, arrived)
        store(vector, WIDTH * order[k], arrived)


@inner_kernel
def _times(a: Lanes, b: Lanes, algebra: int) -> Lanes:
    return dual_times(a, b) if algebra == DUAL else complex_times(a, b)
