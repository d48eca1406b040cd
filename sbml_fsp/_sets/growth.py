"""Growth of the state set along the flow of probability.

A state is needed if the flow into it is expected to pass a threshold. Inside the set that flow is measured. Beyond
it the probability is extrapolated jump by jump, falling off as it does for a random walk with the local forward
and backward rates. Only speed depends on this forecast, never the bound.

The search knows a state by a 64-bit code that is linear in the counts. Should two states ever share one, the
second is only left out, and what flows there is counted as lost.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import atomic_increment, atomic_read, prefetch
from .._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, signed, unsigned
from .._kernels.team import ALONE, Team, has_failed, next_part, share_of
from .._network.events import FAILED, NEEDS_DRAW, Firing
from .._network.formulas.program import LANES
from .jumps import REDIRECTED, Channels, Flags, Jumps, describe, fill_rates, land
from .keys import GOLDEN, add_up, unique_rows
from .landings import list_landings, special_jumps
from .pruning import bottom_quantile
from .relays import INSTANT_RATE
from .states import OUTSIDE, StateSet, arrange
from .stoichiometry import Opposites

# A forecast has to rise by this factor to be followed again. Nearer to 1 is more exact, and visits states more often.
_WORTH_PASSING_ON = 1.5
_MOST_BLOCKS, _MOST_OFFERS = 64, 400_000  # in one round of the search
_BATCH = 256  # states, whose slots in the hash table are fetched together
_MOST_DRAW_ROUNDS = 50  # draws in a row that one growth follows
_SEGMENT = 4096  # slots; a collision in the hash table stays within one, so threads can fill separate ones
_HEAD, _TAIL, _SIZE, _DONE, _FULL = range(5)  # the search's progress


@dataclass(frozen=True)
class Growth:
    old: Ints  # the counts of the set
    new: Ints  # and of the states that were found beyond it
    needed: Mask  # for each state, old and then new
    complete: bool  # false if the room ran out

    def select(self, jumps: Jumps, keep: Mask, p: Floats, team: Team = ALONE) -> tuple[StateSet, Floats]:
        """The set of the states to keep, with the old states' probabilities `p` in its order."""
        return arrange(jumps, self.old, self.new, np.flatnonzero(keep), p, team)


class _Search(NamedTuple):
    """Arrays over all states have the old ones first."""

    old: Ints
    targets: Indices  # of the old states
    new: Ints
    multipliers: Ints  # (species,): a state's code is their product with its counts
    codes: Ints
    table: Indices  # a hash table from a code to its state
    peak: Floats  # the forecast
    needed: Mask
    raised: Mask  # whether the forecast is extrapolated and not measured
    queued: Mask
    queue: Indices  # a ring
    progress: Ints
    # For each block of a round, the jumps that raise a forecast: (source, channel, target or OUTSIDE, its code).
    offers: Ints
    estimates: Floats
    n_offers: Ints


def grow(
    jumps: Jumps, states: StateSet, forecast: Floats, *, threshold: float, fading: float, room: int, team: Team = ALONE
) -> Growth:
    """Find the needed states, with at most `room` new ones. Those nearest to the set are found first.

    `forecast` is the probability that each state may reach. `fading` is a rate: the forecast falls by a factor of
    e over the distance that probability covers in the time 1/fading. Without fading it would never end, so then
    it is made for new states only.
    """
    (n_channels, n_species), n, capacity = jumps.stoichiometry.changes.shape, len(states), len(states) + room
    blocks = max(1, min(_MOST_BLOCKS, _MOST_OFFERS // (LANES * n_channels + 1), capacity // (4 * LANES)))
    needed, raised, queued = np.zeros((3, capacity), np.bool_)
    search = _Search(
        old=states.counts,
        targets=states.targets,
        new=np.empty((room, n_species), np.int64),
        multipliers=_multipliers(n_species),
        codes=np.empty(capacity, np.int64),
        table=np.empty(max(1 << int(1.4 * capacity).bit_length(), _SEGMENT), np.int32),
        peak=np.empty(capacity),
        needed=needed,
        raised=raised,
        queued=queued,
        queue=np.empty(capacity, np.int32),
        progress=np.zeros(5, np.int64),
        offers=np.empty((blocks, LANES * n_channels, 4), np.int64),
        estimates=np.empty((blocks, LANES * n_channels)),
        n_offers=np.empty(blocks, np.int64),
    )
    team.map(partial(_measure, search, states.rates, forecast, threshold), n, 2 * states.rates.size)
    table, codes = search.table, search.codes[:n]
    team.map(lambda a, b: _fill_table(table, codes, np.empty(_BATCH, np.int64), a, b), len(table) // _SEGMENT, 10 * n)
    rim = np.flatnonzero(queued[:n])
    search.queue[: len(rim)], search.progress[[_TAIL, _SIZE]] = rim, (len(rim), n)
    steps = np.zeros(n_channels, np.int64)  # what each jump adds to a code
    channels, species, changes = jumps.stoichiometry.entries.T
    np.add.at(steps, channels, changes * search.multipliers[species])

    stays = _stays_after(jumps, fading + 1 / states.lifetime) if jumps.n_relayed else np.zeros(n_channels)

    def spread(search: _Search, board: Ints, thread: int) -> None:
        counts, rates = np.empty((LANES, n_species), np.int64), np.empty((n_channels, LANES))
        process = jumps.for_kernels, jumps.firing(), jumps.registers(LANES), jumps.stoichiometry.opposites, steps, stays
        _spread(*process, search, counts, rates, np.empty(LANES, np.uint8), threshold, fading, board, thread)

    drawn_from = 0  # the states before this have had their draws followed
    for _ in range(_MOST_DRAW_ROUNDS if jumps.has_draws else 1):
        if jumps.has_draws:
            drawn_from = _follow_draws(jumps, search, drawn_from, threshold, fading)
        team.run(partial(spread, search), work=10 * len(rim) * n_channels, most_parts=blocks)
        size = int(search.progress[_SIZE])
        if search.progress[_FULL] or drawn_from == size:
            break
        # A helper that is late must go on seeing the finished search as finished.
        search = search._replace(progress=search.progress * (np.arange(5) != _DONE))
    return Growth(states.counts, search.new[: size - n], needed[:size], not search.progress[_FULL])


def _stays_after(jumps: Jumps, pace: float) -> Floats:
    """For the channels of bursts, about how long probability stays where they lead. 0 for the others."""
    stays = np.where(jumps.stoichiometry.changes[:, -1] > 0, 1 / INSTANT_RATE, 0.0)
    stays[-2 * jumps.n_relayed :] = np.tile([1 / INSTANT_RATE, 1 / pace], jumps.n_relayed)
    return stays


def _follow_draws(jumps: Jumps, search: _Search, first: int, threshold: float, fading: float) -> int:
    """Enter the states that draws lead to from those since `first`. Returns the number of states before that."""
    size, n_old = int(search.progress[_SIZE]), len(search.old)
    counts = search.new[first - n_old : size - n_old] if first else search.old
    rates, flags = describe(jumps, counts)
    channels, sources = special_jumps(jumps, counts, rates, flags)
    is_strong = rates[channels, sources] * search.peak[first + sources] > threshold
    listed = list_landings(jumps, counts, rates, channels[is_strong], sources[is_strong])
    flows = rates[listed.channels, listed.sources] * listed.shares[0] * search.peak[first + listed.sources]
    landings, places = unique_rows(listed.counts)
    flows[listed.reports[:, 0] & FAILED != 0] = 0.0
    inflows = add_up(places, flows, len(landings))
    estimates = add_up(places, flows / (rates.sum(axis=0)[listed.sources] + fading + 1e-300), len(landings))
    # A draw has many outcomes, so the weak ones may be left out only as long as they are weak together.
    is_needed = (inflows > threshold) | ~bottom_quantile(inflows, threshold * (1 + is_strong.sum() / 8))
    _enter(search, landings[is_needed], estimates[is_needed])
    return size


@kernel
def _enter(search: _Search, landings: Ints, estimates: Floats) -> None:
    old, _, new, multipliers, codes, table, peak, needed, raised, queued, queue, progress = search[:12]
    for row in range(len(landings)):
        code, size = 0, progress[_SIZE]
        for species in range(old.shape[1]):
            code += landings[row, species] * multipliers[species]
        slot = _slot(table, codes, code)
        if table[slot] == OUTSIDE:
            if size == len(codes):
                progress[_FULL] = 1
                continue
            _copy_counts(landings, new, row, new, size - len(old))
            table[slot], codes[size], peak[size], raised[size], queued[size] = size, code, estimates[row], True, True
            queue[progress[_TAIL] % len(queue)] = size
            progress[_SIZE], progress[_TAIL] = size + 1, progress[_TAIL] + 1
        needed[table[slot]] = True


@cache
def _multipliers(n_species: int) -> Ints:
    return np.random.default_rng(0).integers(-(2**63), 2**63, n_species, np.int64) | 1


@kernel
def _measure(search: _Search, rates: Floats, forecast: Floats, threshold: float, start: int, stop: int) -> None:
    """Mark the states that the flow inside the set needs, and those on the rim of that flow as queued."""
    old, targets, needed, queued = search.old, search.targets, search.needed, search.queued
    for i in range(unsigned(start), unsigned(stop)):
        code = 0
        for species in range(old.shape[1]):
            code += old[i, species] * search.multipliers[species]
        search.codes[i], search.peak[i] = code, forecast[i]
    for k in range(len(targets)):
        for i in range(unsigned(start), unsigned(stop)):
            if forecast[i] * rates[k, i] > threshold:
                j = unsigned(targets[k, i])
                if targets[k, i] != OUTSIDE and not needed[j]:
                    needed[j] = True
                if targets[k, i] == OUTSIDE or forecast[j] * rates[k, i] <= threshold:
                    queued[i] = True


@kernel
def _fill_table(table: Indices, codes: Ints, own: Ints, first_segment: int, last_segment: int) -> None:
    """With the states whose codes belong in these segments. `own` is room for a batch of them."""
    low, high = unsigned(first_segment * _SEGMENT), unsigned(last_segment * _SEGMENT)
    for slot in range(low, high):
        table[slot] = OUTSIDE
    for first in range(0, len(codes), len(own)):
        n = 0
        for i in range(first, min(first + len(own), len(codes))):  # without a branch, which could not be predicted
            home = _home(table, codes[unsigned(i)])
            is_own = home - low < high - low
            prefetch(table, signed(home if is_own else low))
            own[unsigned(n)], n = i, n + is_own
        for i in own[:n]:
            table[_slot(table, codes, codes[unsigned(i)])] = i


@inner_kernel
def _home(table: Indices, code: int) -> int:
    mixed = (unsigned(code) ^ (unsigned(code) >> unsigned(29))) * GOLDEN
    return unsigned(mixed >> unsigned(32)) & unsigned(len(table) - 1)


@inner_kernel
def _slot(table: Indices, codes: Ints, code: int) -> int:
    """Where the table holds the state with this code, or the free slot that it would take."""
    slot, within = _home(table, code), unsigned(_SEGMENT - 1)
    while table[slot] != OUTSIDE and codes[unsigned(table[slot])] != code:
        slot = (slot & ~within) | ((slot + unsigned(1)) & within)
    return slot


@kernel
def _spread(
    jumps: Channels,
    firing: Firing | None,
    registers: Floats,
    opposites: Opposites,
    steps: Ints,
    stays: Floats,
    search: _Search,
    counts: Ints,
    rates: Floats,
    flags: Flags,
    threshold: float,
    fading: float,
    board: Ints,
    thread: int,
) -> None:
    """A breadth-first search in rounds. All threads make offers from the head of the queue, and one takes them up.

    `counts`, `rates` and `flags` are this thread's room for a block of states.
    """
    old, targets, new, multipliers, codes, table, peak, needed, raised, queued, queue, progress = search[:12]
    offers, estimates, n_offers = search[12:]
    changes, (first_opposing, opposing, undoing) = jumps.changes, opposites
    n_old, n_species = old.shape
    while not (atomic_read(progress, _DONE) or has_failed(board)):
        while next_part(board, thread):
            n_queued = min(progress[_TAIL] - progress[_HEAD], LANES * len(offers))
            first_block, last_block = share_of((n_queued + LANES - 1) // LANES, board, thread)
            for block in range(first_block, last_block):
                head, lanes, n = progress[_HEAD] + block * LANES, min(LANES, n_queued - block * LANES), 0
                for lane in range(lanes):
                    _copy_counts(old, new, signed(queue[(head + lane) % len(queue)]), counts, lane)
                fill_rates(jumps, firing, registers, counts, rates, flags, signed(0), lanes)
                for lane in range(unsigned(lanes)):
                    i = unsigned(queue[(head + signed(lane)) % len(queue)])
                    queued[i] = False
                    for k in range(unsigned(len(steps))):
                        forward = rates[k, lane]
                        if peak[i] * forward <= threshold:
                            continue
                        j, code = targets[k, i] if i < n_old else np.int32(OUTSIDE), codes[i] + steps[k]
                        if firing is not None:  # noqa: SIM102  (numba drops the branch only if it stands alone)
                            if j == OUTSIDE and flags[lane] & REDIRECTED:
                                if land(firing, changes, counts, signed(lane), signed(k))[0] & NEEDS_DRAW:
                                    continue
                                code = 0
                                for species in range(n_species):
                                    code += firing.state[0, species] * multipliers[species]
                        j = table[_slot(table, codes, code)] if j == OUTSIDE else j
                        known = 0.0
                        if j != OUTSIDE:
                            needed[unsigned(j)], known = True, peak[unsigned(j)]
                            # A state that is well above the threshold keeps its measured probability.
                            if not (raised[unsigned(j)] or (fading > 0 and known * forward <= threshold)):
                                continue
                        if peak[i] > _WORTH_PASSING_ON * known:
                            backward = 0.0
                            for entry in range(unsigned(first_opposing[k]), unsigned(first_opposing[k + unsigned(1)])):
                                backward += undoing[entry] * rates[unsigned(opposing[entry]), lane]
                            ratio = forward * stays[k] if stays[k] else _falling_off(forward, backward, fading)
                            estimates[block, n] = peak[i] * ratio
                            offers[block, n, 0], offers[block, n, 1] = i, k
                            offers[block, n, 2], offers[block, n, 3] = j, code
                            n += j == OUTSIDE or estimates[block, n] > _WORTH_PASSING_ON * known
                n_offers[block] = n
        while next_part(board, thread):
            if share_of(len(board) - 1, board, thread)[0] == 0:  # one part does it all
                _take_offers(firing, changes, search)


@inner_kernel
def _take_offers(firing: Firing | None, changes: Ints, search: _Search) -> None:
    old, _, new, _, codes, table, peak, needed, raised, queued, queue, progress, offers, estimates, n_offers = search
    n_queued = min(progress[_TAIL] - progress[_HEAD], LANES * len(offers))
    size, tail = progress[_SIZE], progress[_TAIL]
    for block in range((n_queued + LANES - 1) // LANES):
        for offer in range(n_offers[block]):
            i = offers[block, offer, 0]
            k = offers[block, offer, 1]
            j = offers[block, offer, 2]
            code = offers[block, offer, 3]
            if j == OUTSIDE:
                slot = _slot(table, codes, code)
                if table[slot] == OUTSIDE:
                    if size == len(codes):
                        progress[_FULL] = 1
                        continue
                    row = size - len(old)
                    _copy_counts(old, new, i, new, row)
                    if firing is None:
                        for species in range(old.shape[1]):
                            new[unsigned(row), species] += changes[unsigned(k), species]
                    else:
                        land(firing, changes, new, row, k)
                        _copy_counts(firing.state, new, signed(0), new, row)
                    table[slot], codes[size], peak[size], needed[size] = size, code, 0.0, True
                    size += 1
                j = table[slot]
            state = unsigned(j)
            if estimates[block, offer] > _WORTH_PASSING_ON * peak[state]:
                peak[state], raised[state] = estimates[block, offer], True
                if not queued[state]:
                    queued[state], queue[tail % len(queue)] = True, j
                    tail += 1
    progress[_HEAD], progress[_TAIL], progress[_SIZE] = progress[_HEAD] + n_queued, tail, size
    if progress[_FULL] or progress[_HEAD] == tail:
        atomic_increment(progress, _DONE)


@inner_kernel
def _copy_counts(old: Ints, new: Ints, i: int, out: Ints, row: int) -> None:
    for species in range(old.shape[1]):
        out[unsigned(row), species] = (
            old[unsigned(i), species] if i < len(old) else new[unsigned(i - len(old)), species]
        )


@inner_kernel
def _falling_off(forward: float, backward: float, fading: float) -> float:
    """The ratio of neighbouring probabilities ahead of a random walk, where they all rise at the rate `fading`."""
    root = math.sqrt((forward - backward) * (forward - backward) + fading * (fading + 2 * (forward + backward)))
    return 2 * forward / (forward + backward + fading + root)
