"""What can happen in a state: the rate of each jump, and where it lands."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.jit import Floats, Ints, kernel
from ..._network.binding import possible_jumps
from ..._network.events import ENDLESS, FIRED, NO_COUNT, ROUNDED, EventRules, fire, read_triggers
from ..._network.program import LANES, Program, execute, load_registers
from .stoichiometry import Stoichiometry

Flags = NDArray[np.uint8]

# What is unusual about a state, as bits.
BLOCKED = 1  # a jump with a positive rate would make a count negative
INVALID = 2  # a rate is negative or not finite, or an event fails; the state is a trap
REDIRECTED = 4  # a jump sets off an event
ROUNDING = 8  # that event assigns a fraction of a molecule


class Jumps(NamedTuple):
    """The process during one segment of the timeline."""

    rates: Program
    stoichiometry: Stoichiometry
    values: Floats
    start: float
    last: float  # the last time that belongs to the segment
    varying: Ints  # the channels whose rates change with time
    times: Floats  # a varying rate is represented by its largest value at these times
    events: EventRules  # those that a jump can set off


def describe(jumps: Jumps, counts: Ints) -> tuple[Floats, Flags]:
    """The (channels, states) rates and the flags of the given states."""
    rates, flags = np.empty((len(jumps.stoichiometry.changes), len(counts))), np.empty(len(counts), np.uint8)
    fill_rates(jumps, counts, rates, flags, 0, len(counts))
    return rates, flags


def jumps_near_events(jumps: Jumps, counts: Ints, flags: Flags) -> tuple[Ints, Ints, Ints]:
    """The channel, the source and the landing of each jump from a state in which some jump sets off an event."""
    near = np.flatnonzero(flags & REDIRECTED)
    channels, which = np.nonzero(possible_jumps(counts[near], jumps.stoichiometry.changes))
    return channels, near[which], destinations(jumps, counts, near[which], channels.copy())


@kernel
def fill_rates(jumps: Jumps, counts: Ints, rates: Floats, flags: Flags, first: int, last: int) -> None:
    program, changes = jumps.rates, jumps.stoichiometry.changes
    registers = load_registers(program, jumps.start, jumps.values, min(LANES, last - first))
    for start in range(first, last, LANES):
        stop = min(start + LANES, last)
        execute(program, registers, counts[start:stop])
        for k in range(len(changes)):
            for i in range(start, stop):
                rates[k, i] = registers[program.outputs[k], i - start]
        for k in jumps.varying:
            rates[k, start:stop] = 0.0
        for t in jumps.times:
            registers[program.n_species, :] = t
            execute(program, registers, counts[start:stop])
            for k in jumps.varying:
                for i in range(start, stop):
                    if rates[k, i] < registers[program.outputs[k], i - start] < np.inf:
                        rates[k, i] = registers[program.outputs[k], i - start]
    flags[first:last] = 0
    entries = jumps.stoichiometry.entries
    for entry in range(len(entries)):
        k, species, step = entries[entry, 0], entries[entry, 1], entries[entry, 2]
        for i in range(first, last if step < 0 else first):
            if counts[i, species] < -step:
                flags[i] |= BLOCKED if rates[k, i] > 0 else 0
                rates[k, i] = 0.0
    for k in range(len(changes)):
        for i in range(first, last):
            flags[i] |= 0 if 0 <= rates[k, i] < np.inf else INVALID
    if len(jumps.events.persistent):
        _flag_events(jumps, counts, rates, flags, first, last)
    for i in range(first, last):
        if flags[i] & INVALID:
            rates[:, i] = 0.0


@kernel
def _flag_events(jumps: Jumps, counts: Ints, rates: Floats, flags: Flags, first: int, last: int) -> None:
    registers, landing = event_registers(jumps), np.empty((1, counts.shape[1]), np.int64)
    for i in range(first, last):
        for k in range(len(jumps.stoichiometry.changes)):
            if rates[k, i] > 0 or (k in jumps.varying and is_possible(jumps.stoichiometry.changes, counts, i, k)):
                report, _ = land(jumps, registers, counts, i, k, landing)
                flags[i] |= REDIRECTED if report & FIRED else 0
                flags[i] |= ROUNDING if report & ROUNDED else 0
                flags[i] |= INVALID if report & (NO_COUNT | ENDLESS) else 0


@kernel
def is_possible(changes: Ints, counts: Ints, i: int, k: int) -> bool:
    """Whether jump `k` from state `i` leaves every count non-negative."""
    lowest = 0
    for species in range(counts.shape[1]):
        lowest = min(lowest, counts[i, species] + changes[k, species])
    return lowest == 0


@kernel
def event_registers(jumps: Jumps) -> Floats:
    return load_registers(jumps.events.program, jumps.start, jumps.values, 1)


@kernel
def land(jumps: Jumps, registers: Floats, counts: Ints, i: int, k: int, landing: Ints) -> tuple[int, int]:
    """Write where jump `k` takes state `i`, events included, into `landing`, and return their report."""
    were_true = read_triggers(jumps.events, registers, counts[i : i + 1])
    for species in range(counts.shape[1]):
        landing[0, species] = counts[i, species] + jumps.stoichiometry.changes[k, species]
    return fire(jumps.events, registers, landing, were_true)


@kernel
def destinations(jumps: Jumps, counts: Ints, sources: Ints, channels: Ints) -> Ints:
    """Where each of the given jumps lands."""
    registers, landings = event_registers(jumps), np.empty((len(sources), counts.shape[1]), np.int64)
    for j in range(len(sources)):
        land(jumps, registers, counts, sources[j], channels[j], landings[j : j + 1])
    return landings
