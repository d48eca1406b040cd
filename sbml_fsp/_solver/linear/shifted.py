"""Solves (shift - A) x = b for four complex shifts at once, each in two lanes of a vector.

It is a sparse LU factorization by rows, on the symmetric pattern that the elimination tree gives (Liu 1990). As in
resolvent.py, a pivot is the sum of the rates out of its state. A vector is a (states, WIDTH) array that has the
four real parts, and then the four imaginary parts, of each state.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, Lanes, add, complex_reciprocal, complex_times, load, splat, store, times
from ..._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from .dissection import Graph
from .generator import aligned_empty

_ONES = np.repeat([1.0, 0.0], WIDTH // 2)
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
    """None if eliminating in this order makes more entries than that."""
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


class ShiftedSystems:
    def __init__(
        self, pattern: Pattern, rates: Floats, targets: Indices, shifts: Floats, checkpoint: Callable[[], None]
    ) -> None:
        """`rates` and `targets` are (channels, states). `shifts` is one vector, whose first shift is real."""
        n, n_entries = len(pattern.order), len(pattern.later)
        # For each entry: the share of its pivot's outflow that goes to the later state, and the rate back.
        self._pattern, (self._shares, self._inflows) = pattern, aligned_empty(2 * n_entries * WIDTH).reshape(2, -1)
        self._reciprocals, losses, self._work = aligned_empty(3 * n * WIDTH).reshape(3, -1)
        self._work[:] = 0.0
        for start, stop in pairwise(pattern.calls):
            checkpoint()
            factors = self._shares, self._inflows, self._reciprocals, losses
            _factorize(pattern, rates, targets, np.concatenate([shifts, _ONES]), *factors, self._work, start, stop)

    def solve(self, vector: Floats, *, real: bool = False) -> None:
        """In place. With `real`, each of the `WIDTH` lanes is a real vector, and is solved for the first shift."""
        order, _, first, later, *_ = self._pattern
        _solve(order, first, later, self._shares, self._inflows, self._reciprocals, self._work, vector, real)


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
        if total > most_entries:
            return False
    return True


@kernel
def _transpose(first: Ints, later: Indices, ends: Ints, earlier: Indices) -> None:
    for k in range(len(first) - 1):
        for entry in range(first[k], first[k + 1]):
            earlier[ends[later[entry]], 0], earlier[ends[later[entry]], 1] = k, entry
            ends[later[entry]] += 1


@kernel
def _factorize(
    pattern: Pattern,
    rates: Floats,
    targets: Indices,
    shifts: Floats,
    shares: Floats,
    inflows: Floats,
    reciprocals: Floats,
    losses: Floats,
    row: Floats,
    start: int,
    stop: int,
) -> None:
    """`row` gathers the rates out of one state, while those into earlier states are rerouted to where these lead.

    `shifts` is followed by a vector of complex ones.
    """
    order, place, first, later, first_earlier, earlier, _ = pattern
    zero, unit = splat(0.0), load(shifts, WIDTH)
    for i in range(start, stop):
        loss = load(shifts, 0)
        for k in range(len(rates)):
            rate, target = times(splat(rates[k, order[i]]), unit), targets[k, order[i]]
            if target < 0:
                loss = add(loss, rate)
            elif rates[k, order[i]]:
                store(row, WIDTH * place[target], add(load(row, WIDTH * place[target]), rate))
        for link in range(first_earlier[i], first_earlier[i + 1]):
            pivot = earlier[link, 0]
            rate = load(row, WIDTH * pivot)
            store(row, WIDTH * pivot, zero)
            store(inflows, WIDTH * earlier[link, 1], rate)
            loss = add(loss, complex_times(rate, load(losses, WIDTH * pivot)))
            for entry in range(unsigned(first[pivot]), unsigned(first[pivot + 1])):
                at = WIDTH * later[entry]
                store(row, at, add(load(row, at), complex_times(rate, load(shares, WIDTH * signed(entry)))))
        outflow = loss
        for entry in range(first[i], first[i + 1]):
            outflow = add(outflow, load(row, WIDTH * later[entry]))
        reciprocal = complex_reciprocal(outflow)
        for entry in range(first[i], first[i + 1]):
            store(shares, WIDTH * entry, complex_times(reciprocal, load(row, WIDTH * later[entry])))
            store(row, WIDTH * later[entry], zero)
        store(reciprocals, WIDTH * i, reciprocal)
        store(losses, WIDTH * i, complex_times(reciprocal, loss))
        store(row, WIDTH * i, zero)  # what comes back to the state itself is no outflow


@kernel
def _solve(
    order: Ints,
    first: Ints,
    later: Indices,
    shares: Floats,
    inflows: Floats,
    reciprocals: Floats,
    x: Floats,
    vector: Floats,
    real: bool,
) -> None:
    for k in range(len(order)):
        store(x, WIDTH * k, load(vector, WIDTH * order[k]))
    for k in range(len(order)):
        arrived = load(x, WIDTH * k)
        for entry in range(unsigned(first[k]), unsigned(first[k + 1])):
            at = WIDTH * later[entry]
            store(x, at, add(load(x, at), _times_factor(shares, signed(entry), arrived, real)))
    for k in range(len(order) - 1, -1, -1):
        arrived = load(x, WIDTH * k)
        for entry in range(first[k + 1] - 1, first[k] - 1, -1):  # the nearest last, since it is the latest to be known
            arrived = add(arrived, _times_factor(inflows, entry, load(x, WIDTH * later[unsigned(entry)]), real))
        arrived = _times_factor(reciprocals, k, arrived, real)
        store(x, WIDTH * k, arrived)
        store(vector, WIDTH * order[k], arrived)


@inner_kernel
def _times_factor(factors: Floats, entry: int, value: Lanes, real: bool) -> Lanes:
    if real:
        return times(splat(factors[unsigned(WIDTH * entry)]), value)
    return complex_times(load(factors, WIDTH * entry), value)
