"""The finite set of states, with the jumps between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, unsigned
from .._kernels.team import ALONE, Team
from .._network.events import FAILED, ROUNDED
from .jumps import INVALID, REDIRECTED, ROUNDING, Flags, Jumps, describe
from .keys import add_up, choose_packing, count_ranges, pack, sorting_order, unique_rows
from .landings import list_landings, special_jumps
from .relays import Relays, link_relays, settle

OUTSIDE = -1


@dataclass(frozen=True)
class StateSet:
    """States in sorted order. Probability that jumps to a target `OUTSIDE` is lost."""

    counts: Ints  # (states, species)
    rates: Floats  # (rows, states): a row for each channel, and then any for the further outcomes of draws
    targets: Indices  # (rows, states)
    flags: Flags
    has_relays: bool = False
    # With draws: the channel of each row, and the share of its rate that the row has, under each variant of the
    # parameters. A channel's own row then has the share that leaves the set.
    channels: Ints | None = None
    shares: Floats | None = None  # (variants, rows, states)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def flagged(self) -> Ints:
        """The states that have a flag other than `REDIRECTED`."""
        return np.flatnonzero(self.flags & ~np.uint8(REDIRECTED))

    @cached_property
    def traps(self) -> Ints:
        return np.flatnonzero(self.flags & INVALID)

    @cached_property
    def relays(self) -> Ints:
        return np.flatnonzero(self.counts[:, -1]) if self.has_relays else np.empty(0, np.int64)

    @cached_property
    def _relay_links(self) -> Relays:
        return link_relays(self.relays, self.rates, self.targets, np.zeros(len(self.rates), np.int64))

    def settled(self, p: Floats) -> Floats:
        """`p` itself, in which each relay now holds what its inflow gives it."""
        if self.has_relays:
            settle(self._relay_links, p, 0)
        return p

    @property
    def lifetime(self) -> float:
        """One over the rate of the slowest channel, in the state where that is fastest."""
        fastest = np.zeros(len(self.rates))
        np.maximum.at(fastest, self.channel_of(np.arange(len(fastest))), self.rates.max(axis=1, initial=0.0))
        return 1 / float(fastest[fastest > 0].min()) if fastest.any() else 1.0

    def channel_of(self, rows: Ints) -> Ints:
        return rows if self.channels is None else self.channels[rows]

    def with_rates(self, rates: Floats, flags: Flags) -> StateSet:
        """The same states and links, with what `describe` gives at another time."""
        if self.shares is None:
            return replace(self, rates=rates, flags=flags)
        return replace(self, rates=rates[self.channels] * self.shares[0], flags=flags | self.flags)

    def subset(self, kept: Ints) -> StateSet:
        """The states at these rising positions. A jump to any other leaves the set."""
        places = np.full(len(self) + 1, OUTSIDE, np.int32)
        places[kept] = np.arange(len(kept))
        counts, rates = self.counts.take(kept, axis=0), self.rates.take(kept, axis=1)
        targets, shares = places.take(self.targets.take(kept, axis=1)), self.shares
        shares = None if shares is None else shares.take(kept, axis=2)
        return StateSet(counts, rates, targets, self.flags[kept], self.has_relays, self.channels, shares)

    def with_blocked_edge(self) -> StateSet:
        """The same set, in which a jump that would leave stays where it is."""
        own = np.arange(len(self), dtype=np.int32)
        return replace(self, targets=np.where(self.targets == OUTSIDE, own, self.targets))

    @cached_property
    def exits(self) -> tuple[Ints, Ints]:
        """The rows and the states of the jumps that leave the set."""
        return np.divmod(np.flatnonzero((self.targets == OUTSIDE) & (self.rates > 0)), len(self))

    def exit_flows(self, p: Floats) -> Floats:
        channels, sources = self.exits
        return self.rates[channels, sources] * p[sources]


def gather_states(jumps: Jumps, counts: Ints, p: Floats, team: Team = ALONE) -> tuple[StateSet, Floats]:
    """The set of the given states, which may repeat, and their probabilities in its order."""
    counts, positions = unique_rows(counts)
    p = add_up(positions, p, len(counts))
    return arrange(jumps, counts, counts[:0], np.arange(len(counts)), p, team)


def arrange(
    jumps: Jumps, old: Ints, new: Ints, chosen: Ints, p: Floats, team: Team = ALONE, variants: Floats | None = None
) -> tuple[StateSet, Floats]:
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
    states = StateSet(counts, rates, targets, flags, jumps.n_relayed > 0)
    return _redirected(jumps, states, variants) if jumps.events or jumps.drawn else states, sorted_p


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
        i = start
        while i < stop:
            while i < stop and j < n and _gap(keys, shifts, k, i, j) == 0:  # most follow one another
                targets[k, unsigned(i)], i, j = j, i + 1, j + 1
            while i < stop and j < n and _gap(keys, shifts, k, i, j) > 0:
                j += 1
            while i < stop and (j == n or _gap(keys, shifts, k, i, j) < 0):
                targets[k, unsigned(i)], i = OUTSIDE, i + 1


@inner_kernel
def _gap(keys: Ints, shifts: Ints, k: int, i: int, j: int) -> int:
    """Positive if jump `k` from state `i` lands after state `j`, negative if before it, and 0 if on it."""
    word, row, other = unsigned(keys.shape[1] - 1), unsigned(i), unsigned(j)
    gap = keys[row, word] + shifts[unsigned(k), word] - keys[other, word]
    while word and gap == 0:
        word -= unsigned(1)
        gap = keys[row, word] + shifts[unsigned(k), word] - keys[other, word]
    return int(gap)


def _redirected(jumps: Jumps, states: StateSet, variants: Floats | None) -> StateSet:
    """Correct, in place, the jumps that set off events or draw. Each further outcome of a draw takes a new row."""
    n, (rates, targets, flags) = len(states), (states.rates, states.targets, states.flags)
    special = special_jumps(jumps, states.counts, rates, flags)
    channels, sources, landings, shares, reports, lost = list_landings(jumps, states.counts, rates, *special, variants)
    distinct, positions = unique_rows(np.concatenate([states.counts, landings]))
    index = np.full(len(distinct), OUTSIDE, np.int32)
    index[positions[:n]] = np.arange(n)
    ends = index[positions[n:]]
    if not jumps.has_draws:
        targets[channels, sources] = ends
        return states
    flags[sources[reports[:, 0] & ROUNDED != 0]] |= ROUNDING
    flags[sources[reports[:, 0] & FAILED != 0]] |= INVALID
    rates[:, flags & INVALID != 0] = 0.0
    # Outcomes that land in the same state are added up. A jump that draws nothing keeps its own row.
    links, link_of = unique_rows(np.column_stack([ends, sources, channels]))
    order = np.lexsort(links.T)
    sums = np.array([add_up(link_of, share, len(links)) for share in shares])[:, order]
    ends, sources, channels = links[order].T
    own_shares = np.ones((len(shares), *rates.shape))
    own_shares[:, *special], targets[special] = lost, OUTSIDE
    is_own = (ends == OUTSIDE) | (own_shares[0, channels, sources] == 0)
    own_shares[:, channels[is_own], sources[is_own]] += sums[:, is_own]
    targets[channels[is_own], sources[is_own]] = ends[is_own]
    ends, sources, channels, sums = ends[~is_own], sources[~is_own], channels[~is_own], sums[:, ~is_own]
    slots = np.arange(len(ends)) - np.searchsorted(channels * n + sources, channels * n + sources)
    n_slots = np.zeros(len(rates), np.int64)
    np.maximum.at(n_slots, channels, slots + 1)
    rows, n_rows = len(rates) + (n_slots.cumsum() - n_slots)[channels] + slots, int(n_slots.sum())
    all_shares = np.pad(own_shares, ((0, 0), (0, n_rows), (0, 0)))
    all_targets = np.concatenate([targets, np.tile(np.arange(n, dtype=np.int32), (n_rows, 1))])
    all_shares[:, rows, sources], all_targets[rows, sources] = sums, ends
    of_row = np.append(np.arange(len(rates)), np.arange(len(rates)).repeat(n_slots))
    return replace(states, targets=all_targets, channels=of_row, shares=all_shares).with_rates(rates, flags)
