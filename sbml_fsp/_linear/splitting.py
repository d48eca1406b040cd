"""Solves (shift - A) x = b where a few channels are far faster than the rest, by Jacobi's iteration on blocks.

The fast channels link the states in small blocks, which are eliminated exactly and without subtraction. The flows of
the slow ones are taken from the last iterate. So what an iterate leaves of the equation is the change in those flows,
and it shrinks by at least d/(shift + d) each time, where d is the largest total slow rate. No fast rate enters either.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._kernels.intrinsics import WIDTH, absolute, add, load, splat, store, subtract, times, times_plus, total
from .._kernels.jit import Floats, Indices, Ints, kernel, unsigned
from .._sets.states import OUTSIDE, StateSet
from .dissection import graph_of
from .elimination import Pattern, find_pattern
from .generator import LONGEST_CALL, Generator, Terms, aligned_empty, assemble, block_product, padded_length

_CLEAR_GAP = 5  # between the rates of the fast channels and those of the slow ones
ENTRY_WORK = 1.5  # of each entry of a factor, in one iteration
_WAITING_WORK = 5.0  # more for one that links a state to the next, and so has to wait for the one before
_MOST_ITERATIONS = 1000

_INFLOW, _SOLUTION, _GIVEN, _STAYS, _SLOW = range(5)  # padded vectors; a stay is one over a pivot


def fast_channels(states: StateSet) -> Iterator[tuple[Ints, float]]:
    """Each group of the fastest rows that stands out, from the smallest on, and a bound on the others' total rate."""
    largest = states.rates.max(axis=1)
    ranked = np.argsort(largest)
    below = largest[ranked].cumsum()[:-1]
    for gap in np.flatnonzero((below > 0) & (largest[ranked[1:]] > _CLEAR_GAP * below))[::-1]:
        yield np.sort(ranked[gap + 1 :]), float(below[gap])


class Splitting:
    """Of a set's channels into fast and slow ones."""

    def __init__(self, states: StateSet, fast: Ints, pattern: Pattern) -> None:
        self.states, self.fast, self.pattern = states, fast, pattern
        self._slow = np.setdiff1d(np.arange(len(states.rates)), fast)
        self.slow_rates: Floats = states.rates[self._slow].sum(axis=0)  # out of each state
        self.mean_slow_rate = float(self.slow_rates.mean())
        self.pivots = np.arange(len(states), dtype=np.int32).repeat(np.diff(pattern.first))  # of each entry
        of_blocks = ENTRY_WORK * len(self.pivots) + _WAITING_WORK * np.count_nonzero(pattern.later == self.pivots + 1)
        self.iteration_work = (0.5 + 0.2 * len(self._slow)) * len(states) + float(of_blocks)

    @cached_property
    def slow_inflows(self) -> Generator:
        """Their matrix without its diagonal, which a channel with the opposite total rate cancels."""
        rates = np.vstack([self.states.rates[self._slow], -self.slow_rates])
        targets = np.pad(self.states.targets[self._slow], ((0, 1), (0, 0)), constant_values=OUTSIDE)
        return assemble(Terms(np.arange(len(rates)), np.zeros(len(rates), np.int64), rates), targets)


def split(states: StateSet, fast: Ints, most_entries: float) -> Splitting | None:
    """None if the factors of the blocks would have more entries than that."""
    graph = graph_of(states.rates[fast] != 0, states.targets[fast])
    pattern = find_pattern(graph, np.arange(len(states)), most_entries)
    return pattern and Splitting(states, fast, pattern)


class SplitResolvent:
    def __init__(self, splitting: Splitting, shift: float, checkpoint: Callable[[], None]) -> None:
        states, pattern, n = splitting.states, splitting.pattern, len(splitting.states)
        self._splitting, self._shift, self._checkpoint = splitting, shift, checkpoint
        self._vectors = aligned_empty(5 * padded_length(n)).reshape(5, -1)
        self._vectors[:] = 0.0
        self._vectors[_SLOW, WIDTH : WIDTH + n] = splitting.slow_rates
        shares, inflows = np.empty((2, len(pattern.later)))
        stays, jumps = self._vectors[_STAYS, WIDTH : WIDTH + n], (states.rates, states.targets, splitting.fast)
        _factorize(pattern, *jumps, shift + splitting.slow_rates, shares, inflows, stays, np.zeros(n))
        onward = np.column_stack([pattern.later, splitting.pivots])
        shares = np.concatenate([shares, (inflows * stays[pattern.later])[::-1]])
        self._links = np.concatenate([onward, onward[::-1, ::-1]]).compress(shares != 0, axis=0) + np.int32(WIDTH)
        self._shares = shares[shares != 0]

    def approximate(self, b: Floats, enough: float) -> tuple[Floats, float, int]:
        """shift (shift - A)^-1 (b + r), a bound on the norm of r that is seldom over `enough`, and the iterations."""
        vectors, n, splitting = self._vectors, len(b), self._splitting
        np.multiply(b, self._shift, out=vectors[_GIVEN, WIDTH : WIDTH + n])
        vectors[_SOLUTION, WIDTH : WIDTH + n] = b  # which is right for the slowest modes
        left, done, per_call = math.inf, 0, 1 + int(LONGEST_CALL / splitting.iteration_work)
        while left > self._shift * enough and done < _MOST_ITERATIONS:
            self._checkpoint()
            most = min(per_call, _MOST_ITERATIONS - done)
            left, more = _iterate(
                *splitting.slow_inflows, self._links, self._shares, vectors, self._shift * enough, most
            )
            done += more
        return vectors[_SOLUTION, WIDTH : WIDTH + n], left / self._shift, done


@kernel
def _factorize(
    pattern: Pattern,
    rates: Floats,
    targets: Indices,
    fast: Ints,
    losses: Floats,
    shares: Floats,
    inflows: Floats,
    stays: Floats,
    row: Floats,
) -> None:
    """As `eliminate` does for vectors of numbers. `losses` has the rates at which each state leaves its block."""
    first, later, first_earlier, earlier = pattern[2:6]
    for i in range(len(losses)):
        for k in fast:
            if targets[k, i] == OUTSIDE:
                losses[i] += rates[k, i]
            else:
                row[targets[k, i]] += rates[k, i]
        for link in range(first_earlier[i], first_earlier[i + 1]):
            pivot = earlier[link, 0]
            inflows[earlier[link, 1]] = rate = row[pivot]
            losses[i], row[pivot] = losses[i] + rate * losses[pivot], 0.0
            for entry in range(unsigned(first[pivot]), unsigned(first[pivot + 1])):
                row[unsigned(later[entry])] += rate * shares[entry]
        outflow = losses[i]
        for entry in range(first[i], first[i + 1]):
            outflow += row[later[entry]]
        for entry in range(first[i], first[i + 1]):
            shares[entry], row[later[entry]] = row[later[entry]] / outflow, 0.0
        stays[i], losses[i], row[i] = 1 / outflow, losses[i] / outflow, 0.0


@kernel
def _iterate(
    first: Ints,
    entries: Ints,
    coefficients: Floats,
    links: Indices,
    shares: Floats,
    vectors: Floats,
    enough: float,
    most: int,
) -> tuple[float, int]:
    """Returns the last change of the slow flows, in L1, and the number of iterations.

    The blocks are solved by adding to each link's first state a share of its second, in turn.
    """
    length, left, done = vectors.shape[1], math.inf, 0
    while left > enough and done < most:
        for block in range(len(first) - 1):
            at, inflow = WIDTH * (block + 1), block_product(first, entries, coefficients, vectors, length, block)
            store(vectors, at, add(inflow, load(vectors, _GIVEN * length + at)))
        for link in range(unsigned(len(shares))):
            vectors[_INFLOW, unsigned(links[link, 0])] += shares[link] * vectors[_INFLOW, unsigned(links[link, 1])]
        change = splat(0.0)
        for at in range(0, length, WIDTH):
            value = times(load(vectors, at), load(vectors, _STAYS * length + at))
            moved = absolute(subtract(value, load(vectors, _SOLUTION * length + at)))
            change = times_plus(moved, load(vectors, _SLOW * length + at), change)
            store(vectors, _SOLUTION * length + at, value)
        left, done = total(change), done + 1
    return left, done
