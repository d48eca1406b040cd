"""What can happen in a state: the rate of each jump, and where it lands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import Floats, Ints, inner_kernel, kernel, unsigned
from .._kernels.team import ALONE, Team
from .._network.draws.outcomes import DrawnFormulas
from .._network.events import FAILED, FIRED, ROUNDED, EventRules, Firing, fire, prepare_firing, read_triggers
from .._network.formulas.program import LANES, Program, execute, load_registers
from .stoichiometry import Stoichiometry

Flags = NDArray[np.uint8]

# What is unusual about a state, as bits.
BLOCKED = 1  # a jump with a positive rate would make a count negative
INVALID = 2  # a rate is negative or not finite, or an event fails; the state is a trap
REDIRECTED = 4  # a jump sets off an event
ROUNDING = 8  # that event assigns a fraction of a molecule


@dataclass(frozen=True)
class Jumps:
    """The process during one segment of the timeline."""

    rates: Program
    stoichiometry: Stoichiometry
    values: Floats
    start: float
    last: float  # the last time that belongs to the segment
    varying: Ints  # the channels whose rates change with time
    times: Floats  # a varying rate is represented by its largest value at these times
    events: EventRules | None  # those that a jump can set off
    drawn: Mapping[int, DrawnFormulas]  # the changes of the channels that draw them
    negligible: float  # a rate: the outcomes of a draw that are rarer may be cut off
    n_relayed: int  # bursts; each has two of the last channels, and the last count says which is under way

    @property
    def has_draws(self) -> bool:
        return bool(self.drawn or (self.events and len(self.events.slots)))

    def registers(self, lanes: int) -> Floats:
        return load_registers(self.rates, self.start, self.values, lanes)

    def firing(self) -> Firing | None:
        """Given None for this, a kernel is compiled without any code for events."""
        return self.events and prepare_firing(self.events, self.start, self.values)

    @property
    def for_kernels(self) -> "Channels":
        return Channels(self.rates, self.stoichiometry.entries, self.stoichiometry.changes, self.varying, self.times)


class Channels(NamedTuple):
    """What `fill_rates` needs of the jumps. numba's time to compile a kernel grows with its arguments."""

    program: Program
    entries: Ints
    changes: Ints
    varying: Ints
    times: Floats


def describe(jumps: Jumps, counts: Ints, team: Team = ALONE) -> tuple[Floats, Flags]:
    """The (channels, states) rates and the flags of the given states."""
    rates, flags = np.empty((len(jumps.rates.outputs), len(counts))), np.empty(len(counts), np.uint8)

    def fill(start: int, stop: int) -> None:
        fill_rates(
            jumps.for_kernels,
            jumps.firing(),
            jumps.registers(min(LANES, stop - start)),
            counts,
            rates,
            flags,
            start,
            stop,
        )

    team.map(fill, len(counts), 3 * rates.size)
    return rates, flags


@kernel
def fill_rates(
    jumps: Channels,
    firing: Firing | None,
    registers: Floats,
    counts: Ints,
    rates: Floats,
    flags: Flags,
    first: int,
    last: int,
) -> None:
    """Describe the states from `first` to `last`."""
    program, entries = jumps.program, jumps.entries
    for start in range(first, last, LANES):
        lanes, low = min(LANES, last - start), unsigned(start)
        block = unsigned(lanes)
        for moment in range(max(len(jumps.times), 1)):
            for lane in range(block if len(jumps.times) else unsigned(0)):
                registers[program.n_species, lane] = jumps.times[moment]
            execute(program, registers, counts, start, lanes)
            for k in range(0 if moment else len(rates)):
                for lane in range(block):
                    rates[k, low + lane] = registers[program.outputs[k], lane]
            for k in jumps.varying:
                for lane in range(block):
                    rate, largest = registers[program.outputs[k], lane], rates[k, low + lane] if moment else 0.0
                    rates[k, low + lane] = rate if largest < rate < np.inf else largest
        for lane in range(block):
            flags[low + lane] = 0
        for entry in range(len(entries)):
            k, species, step = entries[entry, 0], entries[entry, 1], entries[entry, 2]
            for lane in range(block if step < 0 else unsigned(0)):
                if registers[species, lane] < -step:
                    flags[low + lane] |= BLOCKED if rates[k, low + lane] > 0 else 0
                    rates[k, low + lane] = 0.0
        for k in range(len(rates)):
            for lane in range(block):
                flags[low + lane] |= INVALID * (not (rates[k, low + lane] >= 0) & (rates[k, low + lane] < np.inf))
        if firing is not None:
            _flag_events(jumps, firing, counts, rates, flags, start, start + lanes)
        for i in range(start, start + lanes):
            for k in range(len(rates) if flags[i] & INVALID else 0):
                rates[k, i] = 0.0


@inner_kernel
def _flag_events(
    jumps: Channels, firing: Firing, counts: Ints, rates: Floats, flags: Flags, first: int, last: int
) -> None:
    changes = jumps.changes
    for k in range(len(changes)):
        is_varying = is_watched = False
        for other in jumps.varying:
            is_varying |= other == k
        for species in firing.rules.watched:
            is_watched |= changes[k, species] != 0
        for i in range(first, last if is_watched else first):
            lowest = 0
            for species in range(counts.shape[1] if is_varying else 0):
                lowest = min(lowest, counts[i, species] + changes[k, species])
            if rates[k, i] > 0 or (is_varying and lowest == 0):
                report, _ = land(firing, changes, counts, i, k)
                flags[i] |= REDIRECTED if report & FIRED else 0
                flags[i] |= ROUNDING if report & ROUNDED else 0
                flags[i] |= INVALID if report & FAILED else 0


@kernel
def land(firing: Firing, changes: Ints, counts: Ints, i: int, k: int) -> tuple[int, int]:
    """Leave where jump `k` takes state `i`, events included, in the firing's state. Returns their report."""
    for species in range(counts.shape[1]):
        firing.state[0, species] = counts[i, species]
    read_triggers(firing, firing.registers)
    for species in range(counts.shape[1]):
        firing.state[0, species] += changes[k, species]
    return fire(firing)
