"""Growth of the state set along the flow of probability.

A state is needed if the flow into it is expected to pass a threshold. Inside the set that flow is
measured. Beyond it the probability is extrapolated jump by jump, falling off as it does for a random
walk with the local forward and backward rates. Only speed depends on this forecast, never the bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._kernels.jit import Floats, Indices, Ints, Mask, inlined_kernel, kernel
from .jumps import REDIRECTED, Flags, Jumps, event_registers, fill_rates, land
from .keys import GOLDEN
from .states import OUTSIDE, StateSet, arrange

_WORTH_PASSING_ON = 1.5  # a forecast has to rise by this factor to be followed again


@dataclass(frozen=True)
class Growth:
    """The states of the set, followed by the new ones. The arrays may have unused room at the end."""

    counts: Ints
    rates: Floats
    flags: Flags
    needed: Mask  # one for each state, old or new
    complete: bool  # false if the room ran out

    def select(self, jumps: Jumps, keep: Mask, p: Floats) -> tuple[StateSet, Floats]:
        """The set of the states to keep, with the old states' probabilities `p` in its order."""
        padded = np.concatenate([p, np.zeros(len(keep) - len(p))])
        return arrange(jumps, self.counts, self.rates, self.flags, np.flatnonzero(keep), padded)


def grow(jumps: Jumps, states: StateSet, forecast: Floats, threshold: float, fading: float, room: int) -> Growth:
    """Find the needed states, with at most `room` new ones.

    `forecast` is the probability that each state may reach. `fading` is a rate: the forecast falls by a
    factor of e over the distance that probability covers in the time 1/fading. Without fading it would
    never end, so then it is made for new states only.
    """
    n, capacity = len(states), len(states) + room
    counts = np.empty((capacity, states.counts.shape[1]), np.int64)
    rates, flags = np.empty((len(states.rates), capacity)), np.empty(capacity, np.uint8)
    peak = np.zeros(capacity)
    counts[:n], rates[:, :n], flags[:n], peak[:n] = states.counts, states.rates, states.flags, forecast
    table = np.full(1 << (2 * capacity).bit_length(), OUTSIDE, np.int32)
    needed, complete = _spread(jumps, states.targets, counts, rates, flags, peak, table, threshold, fading)
    return Growth(counts, rates, flags, needed, complete)


@kernel
def _spread(
    jumps: Jumps,
    targets: Indices,
    counts: Ints,
    rates: Floats,
    flags: Flags,
    peak: Floats,
    table: Indices,
    threshold: float,
    fading: float,
) -> tuple[Mask, bool]:
    """Pass the forecast outwards in waves, so that the rates of a wave's new states are found together."""
    changes, n_old, capacity = jumps.stoichiometry.changes, targets.shape[1], len(counts)
    needed, queued, raised = (np.zeros(capacity, np.bool_), np.zeros(capacity, np.bool_), np.zeros(capacity, np.bool_))
    wave, next_wave = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    n_wave = _mark_measured(targets, rates, peak, threshold, needed, queued, wave)
    registers, landing = event_registers(jumps), np.empty((1, counts.shape[1]), np.int64)
    for i in range(n_old):
        table[_slot(table, counts, counts, i)] = i
    first_opposing, opposing, undoing = jumps.stoichiometry[3:]
    n, complete = n_old, True
    while n_wave and complete:
        n_described, n_next = n, 0
        for i in wave[:n_wave]:
            queued[i] = False
            for k in range(len(changes)):
                forward = rates[k, i]
                if peak[i] * forward <= threshold:
                    continue
                j = targets[k, i] if i < n_old else OUTSIDE
                if j == OUTSIDE:
                    if flags[i] & REDIRECTED:
                        land(jumps, registers, counts, i, k, landing)
                    else:
                        for species in range(counts.shape[1]):
                            landing[0, species] = counts[i, species] + changes[k, species]
                    slot = _slot(table, counts, landing, 0)
                    if table[slot] == OUTSIDE:
                        if n == capacity:
                            complete = False
                            continue
                        for species in range(counts.shape[1]):
                            counts[n, species] = landing[0, species]
                        table[slot], raised[n] = n, True
                        n += 1
                    j = table[slot]
                needed[j] = True
                # A state that is well above the threshold keeps its measured probability.
                if peak[i] > _WORTH_PASSING_ON * peak[j] and (
                    raised[j] or (fading > 0 and peak[j] * forward <= threshold)
                ):
                    backward = 0.0
                    for entry in range(first_opposing[k], first_opposing[k + 1]):
                        backward += undoing[entry] * rates[opposing[entry], i]
                    spread = math.sqrt((forward - backward) ** 2 + fading * (fading + 2 * (forward + backward)))
                    estimate = peak[i] * 2 * forward / (forward + backward + fading + spread)
                    if estimate > _WORTH_PASSING_ON * peak[j]:
                        peak[j], raised[j] = estimate, True
                        if not queued[j]:
                            queued[j], next_wave[n_next] = True, j
                            n_next += 1
        fill_rates(jumps, counts, rates, flags, n_described, n)
        wave, next_wave, n_wave = next_wave, wave, n_next
    return needed[:n], complete


@kernel
def _mark_measured(
    targets: Indices, rates: Floats, peak: Floats, threshold: float, needed: Mask, queued: Mask, wave: Indices
) -> int:
    """Mark the states that the flow inside the set needs, and queue those on the rim of that flow."""
    n_wave = 0
    for k in range(len(targets)):
        for i in range(targets.shape[1]):
            if peak[i] * rates[k, i] > threshold:
                j = targets[k, i]
                if j != OUTSIDE:
                    needed[j] = True
                if (j == OUTSIDE or peak[j] * rates[k, i] <= threshold) and not queued[i]:
                    queued[i], wave[n_wave] = True, i
                    n_wave += 1
    return n_wave


@inlined_kernel
def _slot(table: Indices, counts: Ints, rows: Ints, row: int) -> int:
    """Where the hash table holds this row's index in `counts`, or the free slot that it would take."""
    code = np.uint64(0)
    for species in range(rows.shape[1]):
        code = (code ^ (code >> np.uint64(32)) ^ np.uint64(rows[row, species])) * GOLDEN
    slot = np.int64(code >> np.uint64(32)) & (len(table) - 1)
    while table[slot] != OUTSIDE:
        difference = 0
        for species in range(rows.shape[1]):
            difference |= counts[table[slot], species] ^ rows[row, species]
        if difference == 0:
            break
        slot = (slot + 1) & (len(table) - 1)
    return int(slot)
