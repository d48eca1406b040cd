"""Solves (shift - A) x = b for four complex shifts at once, or for eight real vectors and the first shift.

Each state has a vector of lanes: the four real parts and then the four imaginary parts, or the eight real numbers.
A solve is given state by state, so that its caller can make b and use x while it waits for the neighbours.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import WIDTH, Lanes, add, complex_times, element, load, splat, store, times, times_plus
from .._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from .elimination import COMPLEX, REAL, Pattern, eliminate
from .generator import aligned_empty

_ONES = np.repeat([1.0, 0.0], WIDTH // 2)


class Factors(NamedTuple):
    """With the parts of a `Pattern` that a solve needs."""

    order: Ints
    first: Ints
    later: Indices
    first_earlier: Ints
    earlier: Indices
    shares: Floats
    inflows: Floats
    reciprocals: Floats
    real: (
        Floats  # packed to stay in cache: the first lanes of the shares, in the order of `earlier`, and of the inflows
    )
    x: Floats  # the solution so far, in the order of elimination


class ShiftedSystems:
    """The memory for one pattern, in which one matrix after another is factored."""

    def __init__(self, pattern: Pattern, shifts: Floats) -> None:
        """`shifts` is one vector, whose first shift is real."""
        n, n_entries = len(pattern.order), len(pattern.later)
        shares, inflows = aligned_empty(2 * n_entries * WIDTH).reshape(2, -1)
        reciprocals, self._losses, x = aligned_empty(3 * n * WIDTH).reshape(3, 1, n, WIDTH)
        order, _, *links, _ = self._pattern = pattern
        self.factors = Factors._make((order, *links, shares, inflows, reciprocals, np.empty((2, n_entries)), x))
        self._shifts, self._calls = np.concatenate([shifts, _ONES]), list(pairwise(pattern.calls.tolist()))

    def factorize(self, rates: Floats, targets: Indices, checkpoint: Callable[[], None]) -> None:
        """`rates` and `targets` are (channels, states)."""
        *_, shares, inflows, reciprocals, real, row = self.factors
        row.fill(0.0)
        for start, stop in self._calls:
            checkpoint()
            factors = shares, inflows, reciprocals, self._losses, real
            _factorize(self._pattern, rates, targets, self._shifts, *factors, row, start, stop)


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
    real: Floats,
    row: Floats,
    start: int,
    stop: int,
) -> None:
    """`shifts` is followed by a vector of complex ones."""
    order, place, _, _, first_earlier, earlier, _ = pattern
    for i in range(start, stop):
        state, lost = unsigned(order[i]), 0.0
        for k in range(len(rates)):
            rate, target = rates[k, state], targets[k, state]
            if target < 0:
                lost += rate
            elif rate:
                at = WIDTH * place[unsigned(target)]
                store(row, at, times_plus(splat(rate), load(shifts, WIDTH), load(row, at)))
        loss = times_plus(splat(lost), load(shifts, WIDTH), load(shifts, 0))
        eliminate(pattern, i, loss, shares, inflows, reciprocals, losses, row, signed(COMPLEX))
        for link in range(unsigned(first_earlier[i]), unsigned(first_earlier[i + 1])):
            entry = earlier[link, 1]
            real[0, link] = element(shares, WIDTH * entry)
            real[1, unsigned(entry)] = element(inflows, WIDTH * entry)


@inner_kernel
def forward(factors: Factors, k: int, b: Lanes, algebra: int) -> None:
    """Take in b's lanes for the k-th state in the order. Call it for every k in turn."""
    earlier, x = factors.earlier, factors.x
    for link in range(unsigned(factors.first_earlier[unsigned(k)]), unsigned(factors.first_earlier[unsigned(k + 1)])):
        known = load(x, WIDTH * earlier[link, 0])
        if algebra == REAL:
            b = times_plus(splat(factors.real[0, link]), known, b)
        else:
            b = add(b, complex_times(load(factors.shares, WIDTH * earlier[link, 1]), known))
    store(x, WIDTH * k, b)


@inner_kernel
def backward(factors: Factors, k: int, algebra: int) -> Lanes:
    """The solution's lanes for the k-th state. Call it after `forward`, for every k from the last to the first."""
    x, entry, last = factors.x, factors.first[unsigned(k + 1)], factors.first[unsigned(k)]
    arrived = load(x, WIDTH * k)
    while entry > last:  # the nearest last, since it is the latest to be known
        entry -= 1
        known = load(x, WIDTH * factors.later[unsigned(entry)])
        if algebra == REAL:
            arrived = times_plus(splat(factors.real[1, unsigned(entry)]), known, arrived)
        else:
            arrived = add(arrived, complex_times(load(factors.inflows, WIDTH * entry), known))
    if algebra == REAL:
        arrived = times(splat(element(factors.reciprocals, WIDTH * k)), arrived)
    else:
        arrived = complex_times(load(factors.reciprocals, WIDTH * k), arrived)
    store(x, WIDTH * k, arrived)
    return arrived
