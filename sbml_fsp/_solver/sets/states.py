"""The finite set of states, with the jumps between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, unsigned
from ..._kernels.team import ALONE, Team
from .jumps import INVALID, REDIRECTED, Flags, Jumps, describe, jumps_near_events
from .keys import choose_packing, count_ranges, pack, sorting_order, unique_rows

OUTSIDE = -1


@dataclass(frozen=True)
class StateSet:
    """States in sorted order. Probability that jumps to a target `OUTSIDE` is lost."""

    counts: Ints  # (states, species)
    rates: Floats  # (channels, states)
    targets: Indices  # (channels, states)
    flags: Flags

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def flagged(self) -> Ints:
        """The states that have a flag other than `REDIRECTED`."""
        return np.flatnonzero(self.flags & ~np.uint8(REDIRECTED))

    @cached_property
    def traps(self) -> Ints:
        return np.flatnonzero(self.flags & INVALID)

    def with_blocked_edge(self) -> StateSet:
        """The same set, in which a jump that would leave stays where it is."""
        own = np.arange(len(self), dtype=np.int32)
        return replace(self, targets=np.where(self.targets == OUTSIDE, own, self.targets))

    @cached_property
    def exits(self) -> tuple[Ints, Ints]:
        """The channels and the states of the jumps that leave the set."""
        return np.divmod(np.flatnonzero((self.targets == OUTSIDE) & (self.rates > 0)), len(self))

    def exit_flows(self, p: Floats) -> Floats:
        channels, sources = self.exits
        return self.rates[channels, sources] * p[sources]


def gather_states(jumps: Jumps, counts: Ints, p: Floats, team: Team = ALONE) -> tuple[StateSet, Floats]:
    """The set of the given states, which may repeat, and their probabilities in its order."""
    counts, positions = unique_rows(counts)
    p = np.bincount(positions, p, len(counts)).astype(np.float64, copy=False)
    return arrange(jumps, counts, counts[:0], np.arange(len(counts)), p, team)


def arrange(jumps: Jumps, old: Ints, new: Ints, chosen: Ints, p: Floats, team: Team = ALONE) -> tuple[StateSet, Floats]:
    """Sort, describe and link the `chosen` ones among distinct states. The `new` follow the `old`, which have `p`."""
    ranges = [count_ranges(counts, team) for counts in (old, new) if len(counts)]
    lowest, highest = np.minimum(ranges[0][0], ranges[-1][0]), np.maximum(ranges[0][1], ranges[-1][1])
    packing, n = choose_packing(lowest, highest, jumps.stoichiometry.margins), len(chosen)
    keys = np.concatenate([pack(packing, counts, team) for counts in (old, new)]).take(chosen, axis=0)
    order = sorting_order(keys, team)
    counts, sorted_keys, sorted_p = np.empty((n, old.shape[1]), np.int64), np.empty_like(keys), np.empty(n)
    team.map(partial(_gather, old, new, p, keys, chosen, order, counts, sorted_p, sorted_keys), n, 5 * counts.size)
    del keys, order
    rates, flags = describe(jumps, counts, team)
    channels, species, steps = jumps.stoichiometry.entries.T
    shifts = np.zeros((len(rates), sorted_keys.shape[1]), np.int64)
    np.add.at(shifts, (channels, packing.words[species]), steps * packing.weights[species])
    can_fire, targets = np.ones(len(rates), np.bool_), np.empty(rates.shape, np.int32)
    can_fire[channels[highest[species] < -steps]] = False
    team.map(partial(_link, sorted_keys, shifts, can_fire, targets), n, 3 * targets.size)
    states = StateSet(counts, rates, targets, flags)
    if jumps.events:
        _redirect(jumps, states)
    return states, sorted_p


@kernel
def _gather(
    old: Ints,
    new: Ints,
    p: Floats,
    keys: Ints,
    chosen: Ints,
    order: Ints,
    sorted_counts: Ints,
    sorted_p: Floats,
    sorted_keys: Ints,
    start: int,
    stop: int,
) -> None:
    for rank in range(unsigned(start), unsigned(stop)):
        i = chosen[unsigned(order[rank])]
        for word in range(keys.shape[1]):
            sorted_keys[rank, word] = keys[unsigned(order[rank]), word]
        sorted_p[rank] = p[unsigned(i)] if i < len(old) else 0.0
        for species in range(old.shape[1]):
            sorted_counts[rank, species] = (
                old[unsigned(i), species] if i < len(old) else new[unsigned(i - len(old)), species]
            )


@kernel
def _link(keys: Ints, shifts: Ints, can_fire: Mask, targets: Indices, start: int, stop: int) -> None:
    """Shifted keys are as sorted as the keys, so one merging pass for each channel finds every target."""
    n = len(keys)
    for k in range(len(shifts)):
        j, beyond = 0 if can_fire[k] else n, n
        while j < beyond:  # bisect for the first target
            middle = (j + beyond) >> 1
            if _gap(keys, shifts, k, start, middle) > 0:
                j = middle + 1
            else:
                beyond = middle
        for i in range(start, stop):
            gap = 1
            while j < n and gap > 0:
                gap = _gap(keys, shifts, k, i, j)
                j += gap > 0
            targets[k, unsigned(i)] = j if gap == 0 else OUTSIDE
            j += gap == 0


@inner_kernel
def _gap(keys: Ints, shifts: Ints, k: int, i: int, j: int) -> int:
    """Positive if jump `k` from state `i` lands after state `j`, negative if before it, and 0 if on it."""
    word, row, other = unsigned(keys.shape[1] - 1), unsigned(i), unsigned(j)
    gap = keys[row, word] + shifts[unsigned(k), word] - keys[other, word]
    while word and gap == 0:
        word -= unsigned(1)
        gap = keys[row, word] + shifts[unsigned(k), word] - keys[other, word]
    return int(gap)


def _redirect(jumps: Jumps, states: StateSet) -> None:
    """Correct the targets of the states from which a jump sets off an event."""
    channels, sources, landings = jumps_near_events(jumps, states.counts, states.flags)
    if len(sources):
        distinct, positions = unique_rows(np.concatenate([states.counts, landings]))
        index = np.full(len(distinct), OUTSIDE, np.int32)
        index[positions[: len(states)]] = np.arange(len(states))
        states.targets[channels, sources] = index[positions[len(states) :]]
