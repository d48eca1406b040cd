"""Solves (shift - A) x = b for four complex shifts at once, each in two lanes of a vector.

A vector is a (states, WIDTH) array that has the four real parts, and then the four imaginary parts, of each state.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._kernels.intrinsics import WIDTH, add, load, splat, store, times
from .._kernels.jit import Floats, Indices, kernel
from .elimination import COMPLEX, REAL, Pattern, eliminate, substitute
from .generator import aligned_empty

_ONES = np.repeat([1.0, 0.0], WIDTH // 2)


class ShiftedSystems:
    def __init__(
        self, pattern: Pattern, rates: Floats, targets: Indices, shifts: Floats, checkpoint: Callable[[], None]
    ) -> None:
        """`rates` and `targets` are (channels, states). `shifts` is one vector, whose first shift is real."""
        n, n_entries = len(pattern.order), len(pattern.later)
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
        substitute(
            order,
            first,
            later,
            self._shares,
            self._inflows,
            self._reciprocals,
            self._work,
            vector,
            REAL if real else COMPLEX,
        )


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
    """`shifts` is followed by a vector of complex ones."""
    order, place, unit = pattern.order, pattern.place, load(shifts, WIDTH)
    for i in range(start, stop):
        loss = load(shifts, 0)
        for k in range(len(rates)):
            rate, target = times(splat(rates[k, order[i]]), unit), targets[k, order[i]]
            if target < 0:
                loss = add(loss, rate)
            elif rates[k, order[i]]:
                store(row, WIDTH * place[target], add(load(row, WIDTH * place[target]), rate))
        eliminate(pattern, i, loss, shares, inflows, reciprocals, losses, row, COMPLEX)
