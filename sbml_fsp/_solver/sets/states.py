"""The finite set of states, with the jumps between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels.jit import Floats, Indices, Ints, kernel
from .jumps import INVALID, REDIRECTED, Flags, Jumps, describe, jumps_near_events
from .keys import choose_packing, pack, sorting_order, unique_rows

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


def gather_states(jumps: Jumps, counts: Ints, p: Floats) -> tuple[StateSet, Floats]:
    """The set of the given states, which may repeat, and their probabilities in its order."""
    counts, positions = unique_rows(counts)
    p = np.bincount(positions, p, len(counts)).astype(np.float64, copy=False)
    return arrange(jumps, counts, *describe(jumps, counts), np.arange(len(counts)), p)


def arrange(
    jumps: Jumps, counts: Ints, rates: Floats, flags: Flags, chosen: Ints, p: Floats
) -> tuple[StateSet, Floats]:
    """Sort and link the `chosen` ones among distinct states whose rates are known."""
    selected = counts.take(chosen, axis=0)
    packing = choose_packing(selected, jumps.stoichiometry.margins)
    keys = pack(packing, selected)
    order = sorting_order(keys)
    chosen, selected = chosen[order], selected.take(order, axis=0)
    channels, species, steps = jumps.stoichiometry.entries.T
    shifts = np.zeros((len(rates), keys.shape[1]), np.int64)
    np.add.at(shifts, (channels, packing.words[species]), steps * packing.weights[species])
    can_fire = np.ones(len(rates), np.bool_)
    can_fire[channels[packing.highest[species] < -steps]] = False
    targets = _link(keys.take(order, axis=0), shifts, np.flatnonzero(can_fire))
    states = StateSet(selected, rates.take(chosen, axis=1), targets, flags[chosen])
    if len(jumps.events.persistent):
        _redirect(jumps, states)
    return states, p[chosen]


@kernel
def _link(keys: Ints, shifts: Ints, channels: Ints) -> Indices:
    """Shifted keys are as sorted as the keys, so one merging pass per channel finds every target."""
    n, top = len(keys), keys.shape[1] - 1
    targets = np.full((len(shifts), n), OUTSIDE, np.int32)
    for k in channels:
        i = j = 0
        while i < n and j < n:
            word, gap = top, keys[i, top] + shifts[k, top] - keys[j, top]
            while gap == 0 and word > 0:
                word -= 1
                gap = keys[i, word] + shifts[k, word] - keys[j, word]
            if gap == 0:
                targets[k, i] = j
                i, j = i + 1, j + 1
            elif gap < 0:
                i += 1
            else:
                j += 1
    return targets


def _redirect(jumps: Jumps, states: StateSet) -> None:
    """Correct the targets of the states from which a jump sets off an event."""
    channels, sources, landings = jumps_near_events(jumps, states.counts, states.flags)
    if len(sources):
        distinct, positions = unique_rows(np.concatenate([states.counts, landings]))
        index = np.full(len(distinct), OUTSIDE, np.int32)
        index[positions[: len(states)]] = np.arange(len(states))
        states.targets[channels, sources] = index[positions[len(states) :]]
