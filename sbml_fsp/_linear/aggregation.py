"""Solves (shift - A) x = b iteratively, for sets that are too large to factorize.

It is the multilevel aggregation of Horton and Leutenegger (1994). Gauss-Seidel sweeps balance neighbouring states.
States that exchange much probability are then lumped, with their present weights, and the smaller chain of the lumps
corrects those weights in the same way. So slow switching is resolved on a level where it is not slow, and as in
resolvent.py nothing is subtracted. The smallest chain is solved by elimination. Lumps stay within a communicating
class, and the classes are swept in the order in which probability passes through them: a chain without cycles takes one
sweep.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, allocating_kernel, kernel, signed, unsigned, vector_kernel
from .._sets.classes import communicating_classes
from .._sets.keys import add_up
from .._sets.states import OUTSIDE, StateSet

ROUGH = np.inf  # the accuracy of a solution that only has to show where probability is
_FLOOR = 1e-200  # of the solution, so that every weight stays positive
# Two lumps are joined only if the flow between them is at least this share of the flow through the smaller, as in
# Napov and Notay (2012). A lower share coarsens faster, and leaves more of the work to the sweeps.
_STRONG = 1 / 24
_PAIRINGS = 3  # for each level, which is so about 8 times smaller than the one above
_REGROUPING = (0, 3, 12, 40, 100)  # the cycles before which lumps are chosen afresh, if the solution has moved
# On the states and on lumps, before and after a correction. Where probability circulates, only they mend the tails.
_SWEEPS, _LUMP_SWEEPS = 6, 3
# So few lumps are solved for exactly. Coarser ones would straddle the barriers between modes, and hide their height.
_FEW_LUMPS = 400
_MOST_CYCLES = 200
_HISTORY = 3  # cycles that Anderson's acceleration combines


class _Chain(NamedTuple):
    """State i is entered from sources[first[i]:first[i + 1]], at the `rates` in the same places."""

    first: Ints
    sources: Indices
    rates: Floats
    losses: Floats  # (states,): the rate of leaving for good
    totals: Floats  # (states,): of leaving at all
    b: Floats
    classes: Indices  # which rise


class _Level(NamedTuple):
    lumps: Indices  # for each state of the chain above
    entries: Indices  # for each of its jumps, the jump between lumps that it adds to
    # Its rates are flows, and its solution is the factor by which each lump has to change. A lump's first jump is from
    # itself, at the rate 0. The jumps within it are sent there, which is quicker than telling them apart.
    chain: _Chain


def solve_by_aggregation(
    states: StateSet, shift: float, b: Floats, guess: Floats, accuracy: float, checkpoint: Callable[[], None]
) -> tuple[Floats, float]:
    """shift (shift - A)^-1 b, and an estimate of its relative L1 error, which is above `accuracy` if it has failed."""
    classes = communicating_classes(states)
    # States with the same total are seldom neighbours, so a sweep need not wait for one before it begins the next.
    order = np.lexsort((np.einsum("ns->n", states.counts).astype(np.uint16), classes))
    first, sources, rates, losses, totals = _list_inflows(states.rates, states.targets, order)
    chain = _Chain(first, sources, rates, losses + shift, totals + shift, b[order], classes[order])
    x, levels, moved, changes = np.maximum(guess[order] / shift, _FLOOR), [], np.inf, [np.inf]
    has_cycles = _excess(chain) > 0
    _sweep(chain, x, _SWEEPS if has_cycles else 1)
    accelerate, error = _Anderson(), 0.0
    for cycle in range(_MOST_CYCLES if has_cycles else 0):
        checkpoint()
        if cycle in _REGROUPING and moved > 2:
            levels, moved, accelerate = _coarsen(chain, x), 0.0, _Anderson()
        before = x.copy()
        _cycle(chain, x, levels, _SWEEPS)
        logs = np.log(x / before)
        largest = float(np.abs(logs[x > 1e20 * _FLOOR]).max(initial=0.0))
        moved += largest
        changes.append(float(np.abs(x - before).sum() / x.sum()))
        # The changes fall geometrically, but a slow mode can hide behind a fast one, and is slower with each level.
        # One change may be small by chance. A mode that is still far too light shows only in `largest`.
        rate = min((changes[-1] / (changes[-4] + 1e-300)) ** (1 / 3), 0.999) if cycle > 2 else 0.0
        change = max(changes[-2:])
        error = change * max(1 / (1 - rate), 40 * 2 ** len(levels)) if largest < 0.02 else 1.0
        if (largest < 0.2 if accuracy == ROUGH else error <= accuracy) or (change < 1e-15 and largest < 1e-10):
            break
        x = accelerate(x, logs) if largest < 1 else x
    p = np.empty_like(x)
    p[order] = np.where(x > 1e20 * _FLOOR, shift * x, 0.0)
    return p, error


class _Anderson:
    """Anderson's (1965) extrapolation from the last cycles, in logarithms so that it keeps the solution positive."""

    def __init__(self) -> None:
        self._past: list[tuple[Floats, Floats]] = []  # each cycle's result, and its change, both as logarithms

    def __call__(self, x: Floats, change: Floats) -> Floats:
        self._past = [*self._past[-_HISTORY:], (np.log(x), change)]
        if len(self._past) < 2:
            return x
        weights = np.sqrt(x / x.sum() + 1e-3 / len(x))
        differences = np.array([(change - old) * weights for _, old in self._past[:-1]])
        gram = np.einsum("an,bn->ab", differences, differences)
        mix = np.linalg.lstsq(gram, np.einsum("an,n->a", differences, change * weights), rcond=1e-10)[0]
        step = sum(share * (old - self._past[-1][0]) for share, (old, _) in zip(mix, self._past, strict=False))
        return np.asarray(x * np.exp(np.clip(step, -1, 1)))


def _cycle(chain: _Chain, x: Floats, levels: list[_Level], sweeps: int) -> None:
    if not levels:
        _eliminate(chain, x, _excess(chain) + 1)
        return
    _sweep(chain, x, sweeps)
    _restrict(chain, x, *levels[0])
    factors = np.ones(len(levels[0].chain.b))
    for _ in range(2 if 3 * len(factors) < len(x) and len(levels) > 1 else 1):  # twice where that is cheap
        _cycle(levels[0].chain, factors, levels[1:], _LUMP_SWEEPS)
    _correct(x, levels[0].lumps, factors)
    _sweep(chain, x, sweeps)


def _excess(chain: _Chain) -> int:
    """The number of states beyond one for each class."""
    return len(chain.b) - int(chain.classes[-1]) - 1


def _coarsen(chain: _Chain, x: Floats) -> list[_Level]:
    """Ever smaller chains, down to one whose classes are small."""
    levels: list[_Level] = []
    while _excess(chain) > _FEW_LUMPS:
        strong = _STRONG
        while _excess((level := _lump(chain, x, strong)).chain) > 0.8 * _excess(chain) and strong:
            strong = strong / 4 if strong > 1e-4 else 0.0
        levels.append(level)
        chain, x = level.chain, np.ones(len(level.chain.b))
        _sweep(chain, x, 1)
    return levels


def _lump(chain: _Chain, x: Floats, strong: float) -> _Level:
    """The next level, from pairs of pairs."""
    throughputs, level = x * chain.totals, None
    for _ in range(_PAIRINGS):
        lumps = np.full(len(x), -1, np.int32)
        n = _pair(chain, x, throughputs, strong, lumps)
        first, sources, entries = _contract(chain, lumps, n)
        losses, totals, b = np.empty((3, n))
        smaller = _Chain(first, sources, np.empty(len(sources)), losses, totals, b, np.empty(n, np.int32))
        smaller.classes[lumps] = chain.classes
        _restrict(chain, x, lumps, entries, smaller)
        # The sweeps see the flows inside a lump too, so those go on counting as its throughput.
        chain, x, throughputs = smaller, np.ones(n), add_up(lumps, throughputs, n)
        if level:
            lumps, entries = _composed(level.lumps, lumps), _composed(level.entries, entries)
        level = _Level(lumps, entries, smaller)
        if _excess(chain) <= _FEW_LUMPS:
            break
    assert level
    return level


@allocating_kernel
def _list_inflows(rates: Floats, targets: Indices, order: Ints) -> tuple[Ints, Indices, Floats, Floats, Floats]:
    """The first fields of the chain of the states in this order. One pass counts the jumps, and one writes them."""
    n = len(order)
    place, ends = np.empty(n, np.int32), np.zeros(n, np.int64)
    for k in range(len(rates)):
        for i in range(n):
            if rates[k, i] > 0 and targets[k, i] != i and targets[k, i] != OUTSIDE:
                ends[unsigned(targets[k, i])] += 1
    first = np.zeros(n + 1, np.int64)
    for rank in range(n):
        i = unsigned(order[rank])
        place[i], ends[i], first[rank + 1] = rank, first[rank], first[rank] + ends[i]
    sources, inflows, losses, totals = np.empty(first[n], np.int32), np.empty(first[n]), np.empty(n), np.empty(n)
    for i in range(n):
        loss = total = 0.0
        for k in range(len(rates)):
            rate, j = rates[k, i], targets[k, i]
            if rate > 0 and j != i:
                total += rate
                if j == OUTSIDE:
                    loss += rate
                else:
                    entry = unsigned(ends[unsigned(j)])
                    sources[entry], inflows[entry] = place[i], rate
                    ends[unsigned(j)] += 1
        losses[unsigned(place[i])], totals[unsigned(place[i])] = loss, total
    return first, sources, inflows, losses, totals


@kernel
def _sweep(chain: _Chain, x: Floats, times: int) -> None:
    """Forwards and backwards in turn."""
    first, sources, rates, _, totals, b, _ = chain
    for time in range(times):
        for turn in range(len(x)):
            i = unsigned(len(x) - 1 - turn if time & 1 else turn)
            inflow, stay = b[i], 1 / totals[i]
            entry, end = unsigned(first[i]), unsigned(first[i + unsigned(1)])
            while entry < end:
                inflow += rates[entry] * x[unsigned(sources[entry])]
                entry += unsigned(1)
            x[i] = max(inflow * stay, _FLOOR)


@vector_kernel
def _eliminate(chain: _Chain, x: Floats, largest_class: int) -> None:
    """Solve one class after another, as resolvent.py solves a front."""
    first, sources, rates, _, _, b, classes = chain
    losses, memory = chain.losses.copy(), np.empty((largest_class + 1) ** 2)
    for i in range(len(x)):
        for entry in range(first[i], first[i + 1]):
            losses[sources[entry]] += rates[entry] * (classes[sources[entry]] != classes[i])
    low = 0
    while low < len(x):
        n = np.searchsorted(classes, classes[low], side="right") - low
        # [i, j]: the rate from i to j. The last row is what enters the class, and the last column what leaves it.
        dense = memory[: (n + 1) ** 2].reshape(n + 1, n + 1)
        memory[: (n + 1) ** 2] = 0.0
        for j in range(n):
            dense[n, j], dense[j, n] = b[low + j], losses[low + j]
            for entry in range(first[low + j], first[low + j + 1]):
                i = sources[entry] - low
                dense[n if i < 0 else i, j] += rates[entry] * (x[low + i] if i < 0 else 1.0)
        for i in range(n + 1):
            row = dense[i]
            for k in range(i):
                rate = row[k]
                for j in range(unsigned(k + 1), unsigned(n + 1 if rate else 0)):
                    row[j] += rate * dense[k, j]
            row[i] = total = row[i + 1 :].sum()
            for j in range(unsigned(i + 1), unsigned(n + 1)):
                row[j] /= total
        for i in range(n - 1, -1, -1):
            x[low + i] = weight = max(dense[n, i] / dense[i, i], _FLOOR)
            for k in range(unsigned(i)):
                dense[n, k] += weight * dense[i, k]
        low += n


@kernel
def _restrict(chain: _Chain, x: Floats, lumps: Indices, entries: Indices, smaller: _Chain) -> None:
    """Fill the smaller chain with the flows between the lumps."""
    for entry in range(len(smaller.rates)):
        smaller.rates[entry] = 0.0
    for lump in range(len(smaller.b)):
        smaller.losses[lump], smaller.b[lump] = 1e-300, 0.0
    for entry in range(unsigned(len(entries))):
        smaller.rates[unsigned(entries[entry])] += chain.rates[entry] * x[unsigned(chain.sources[entry])]
    for i in range(unsigned(len(x))):
        smaller.losses[unsigned(lumps[i])] += chain.losses[i] * x[i]
        smaller.b[unsigned(lumps[i])] += chain.b[i]
    for lump in range(len(smaller.b)):
        smaller.totals[lump], smaller.rates[smaller.first[lump]] = smaller.losses[lump], 0.0
    for entry in range(unsigned(len(smaller.rates))):
        smaller.totals[unsigned(smaller.sources[entry])] += smaller.rates[entry]


@kernel
def _correct(x: Floats, lumps: Indices, factors: Floats) -> None:
    for i in range(unsigned(len(x))):
        x[i] *= factors[unsigned(lumps[i])]


@kernel
def _pair(chain: _Chain, x: Floats, throughputs: Floats, strong: float, lumps: Indices) -> int:
    """Each state joins its strongest source, and prefers one that is still single. Returns the number of lumps."""
    n = 0
    for i in range(unsigned(len(x))):
        if lumps[i] < 0:
            best, partner = -1.0, -1
            for entry in range(unsigned(chain.first[i]), unsigned(chain.first[i + unsigned(1)])):
                j = unsigned(chain.sources[entry])
                share = chain.rates[entry] * x[j] / (min(throughputs[i], throughputs[j]) + 1e-300)
                merit = share * (1.0 if lumps[j] < 0 else 0.1)
                if (j != i) & (chain.classes[j] == chain.classes[i]) & (share >= strong) & (merit > best):
                    best, partner = merit, signed(j)
            lumps[i] = n if partner < 0 or lumps[partner] < 0 else lumps[partner]
            n += lumps[i] == n
            if partner >= 0:
                lumps[partner] = lumps[i]
    return n


@allocating_kernel
def _contract(chain: _Chain, lumps: Indices, n: int) -> tuple[Ints, Indices, Indices]:
    """`first` and `sources` of the jumps between the `n` lumps, and the `entries` of their level."""
    member, next_member = np.full(n, -1, np.int32), np.empty(len(lumps), np.int32)  # a linked list for each lump
    for i in range(len(lumps)):
        member[unsigned(lumps[i])], next_member[i] = i, member[unsigned(lumps[i])]
    first, latest = np.zeros(n + 1, np.int64), np.full(n, -1, np.int64)  # the last entry that has a lump as its source
    sources, entries = np.empty(len(chain.sources) + n + 1, np.int32), np.empty(len(chain.sources), np.int32)
    for lump in range(n):
        i, start = member[lump], first[lump]
        latest[lump], sources[start], used = start, lump, start + 1
        while i >= 0:
            for entry in range(unsigned(chain.first[unsigned(i)]), unsigned(chain.first[unsigned(i + 1)])):
                source = unsigned(lumps[unsigned(chain.sources[entry])])
                is_new = latest[source] < start
                place = latest[source] + is_new * (used - latest[source])  # a branch would be mispredicted
                sources[unsigned(used)], latest[source], entries[entry] = source, place, place
                used += is_new
            i = next_member[unsigned(i)]
        first[lump + 1] = used
    return first, sources[: first[n]].copy(), entries


@allocating_kernel
def _composed(inner: Indices, outer: Indices) -> Indices:
    """outer[inner], in the memory of `inner`."""
    for i in range(unsigned(len(inner))):
        inner[i] = outer[unsigned(inner[i])]
    return inner
