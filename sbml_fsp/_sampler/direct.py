"""Gillespie's direct method, on a block of runs at once: each has one lane of the registers, which hold its counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._kernels.jit import Floats, Ints, allocating_kernel, inner_kernel, signed, unsigned
from .._network.events import FAILED, ROUNDED, Firing
from .._network.formulas.draws import REQUEST_SIZE
from .._network.formulas.program import Program, execute
from .thinning import Envelope, bound_rates
from .variates import draw_formulas, fire_at_random

# What a run can meet. The first three end it.
INVALID_RATE, UNBOUNDED_RATE, FAILED_JUMP, BLOCKED_JUMP, ROUNDED_AMOUNT = range(5)
_MOST_BLIND_WINDOWS = 10_000  # each is as short as floating-point time allows


class Process(NamedTuple):
    """The jumps of one segment."""

    # Its outputs are the rates, the triggers on counts, and the conditions for repairs. It reads the counts from
    # its registers, and lacks the instructions whose results stay the same.
    program: Program
    first: Ints  # channel k adds steps[e] to the count of species[e], for e in first[k]:first[k + 1]
    species: Ints
    steps: Floats
    n_triggers: int
    times: Floats  # of the outputs
    last_output: int  # this one, and the later ones, belong to later segments
    end: float
    negligible: float  # a rate may be so far below 0


class Drawing(NamedTuple):
    """The changes that are drawn, as one `DrawnFormulas`."""

    program: Program
    registers: Floats
    state: Ints
    places: Ints  # (channels,): the place of each among those that draw, or -1
    first: Ints  # that at place j makes the draws[first[j]:first[j + 1]]
    draws: Ints


class Runs(NamedTuple):
    """The runs that are still in the segment take up the first lanes."""

    registers: Floats
    clocks: Floats
    windows: Floats
    numbers: Ints  # (lanes,): which run each lane has
    outputs: Ints  # (lanes,): its next output
    were_true: Ints  # (lanes, triggers): -1 until they have been read
    counts: Ints  # (runs, species): where each was at the end of the last segment
    samples: Ints  # (times, runs, species)
    repaired: Ints  # (runs, repairs): whether it has met each
    incidents: Floats  # (5, 3 + species): for each kind, the time of the first, a report, a culprit and the counts


@allocating_kernel
def advance(
    random: Generator,
    process: Process,
    envelope: Envelope | None,
    firing: Firing | None,
    drawing: Drawing | None,
    values: Floats,
    runs: Runs,
    n_active: int,
    most_steps: int,
) -> int:
    """Returns how many runs are then still in the segment, or -1 if one has failed."""
    registers, clocks, windows, numbers, outputs, were_true, counts, samples, repaired, _ = runs
    program, first, species, steps, n_triggers, times, last_output, end, _ = process
    n_channels, n_species, width = len(first) - 1, counts.shape[1], registers.shape[1]
    sums, bounds, limits = np.zeros((n_channels + 1, width)), np.empty(width), np.full(width, end)
    levels, chosen, state, blind = np.empty(width), np.empty(width), np.empty(n_species, np.int64), 0
    for _ in range(most_steps):
        if n_active == 0:
            break
        if not _sum_rates(process, runs, sums, levels, n_active):
            return -1
        for lane in range(n_active):
            bounds[lane] = sums[n_channels, lane]
            if firing is not None:
                is_set_off = False
                for e in range(n_triggers):
                    is_set_off |= were_true[lane, e] == 0 and registers[program.outputs[n_channels + e], lane] != 0
                if is_set_off:
                    for s in range(n_species):
                        state[s] = registers[s, lane]
                    report, culprit = fire_at_random(random, firing, firing.registers, values, were_true[lane], state)
                    if report & (FAILED | ROUNDED):
                        _note(runs, FAILED_JUMP if report & FAILED else ROUNDED_AMOUNT, lane, report, culprit)
                    if report & FAILED:
                        return -1
                    for s in range(n_species):
                        registers[s, lane] = firing.state[0, s]
                    for e in range(n_triggers):
                        were_true[lane, e] = firing.were_true[e]
                    levels[lane] = math.inf  # no jump until its rates have been computed again
                    continue
                for e in range(n_triggers):
                    were_true[lane, e] = registers[program.outputs[n_channels + e], lane] != 0
            for r in range(repaired.shape[1]):
                repaired[numbers[lane], r] |= registers[program.outputs[n_channels + n_triggers + r], lane] != 0
            if envelope is not None:
                varying = 0.0
                for k in envelope.channels:
                    varying += sums[k + 1, lane] - sums[k, lane]
                for s in range(n_species):
                    envelope.inputs[s] = registers[s, lane]
                bounds[lane], window = bound_rates(envelope, clocks[lane], windows[lane], end, bounds[lane], varying)
                windows[lane], limits[lane] = 2 * window, min(clocks[lane] + window, end)
                if bounds[lane] == math.inf:
                    bounds[lane], blind = sums[n_channels, lane], blind + 1
                    if blind > _MOST_BLIND_WINDOWS:
                        _note(runs, UNBOUNDED_RATE, lane, signed(0), envelope.channels[0])
                        return -1
            t = clocks[lane] + random.standard_exponential() / bounds[lane]
            levels[lane] = random.random() * bounds[lane] if t < limits[lane] else math.inf
            clocks[lane] = t = t if t < limits[lane] else limits[lane]
            while outputs[lane] < last_output and (times[outputs[lane]] < t or t == end):
                for s in range(n_species):
                    samples[outputs[lane], numbers[lane], s] = registers[s, lane]
                outputs[lane] += 1
        if envelope is not None:  # a candidate becomes a jump with the chance that its true rates give it
            for lane in range(n_active):
                registers[n_species, lane] = min(clocks[lane], np.nextafter(end, -math.inf))
            if not _sum_rates(process, runs, sums, chosen, n_active):
                return -1
        for lane in range(unsigned(n_active)):
            chosen[lane] = 0.0
        for k in range(1, n_channels + 1):
            for lane in range(unsigned(n_active)):
                chosen[lane] += sums[k, lane] <= levels[lane]
        for lane in range(n_active - 1, -1, -1):
            k = int(chosen[lane])
            if k < n_channels:
                if drawing is not None:  # noqa: SIM102  (numba drops the branch only if it stands alone)
                    if drawing.places[k] >= 0:
                        if not _jump_at_random(random, drawing, runs, lane, k):
                            return -1
                        continue
                for entry in range(unsigned(first[k]), unsigned(first[k + 1])):
                    registers[unsigned(species[entry]), unsigned(lane)] += steps[entry]
            elif clocks[lane] == end:
                n_active -= 1
                _retire(runs, lane, n_active)
    return n_active


@inner_kernel
def _sum_rates(process: Process, runs: Runs, sums: Floats, least: Floats, n_active: int) -> bool:
    """sums[k] becomes the total rate of the channels before k. Returns whether all are valid."""
    program, registers, lanes = process.program, runs.registers, unsigned(n_active)
    execute(program, registers, runs.counts, signed(0), n_active)
    for lane in range(lanes):
        least[lane] = 0.0
    for k in range(len(sums) - 1):
        rate = unsigned(program.outputs[k])
        for lane in range(lanes):
            sums[k + 1, lane] = registers[rate, lane]
        for entry in range(process.first[k], process.first[k + 1]):
            count, needed, is_blocked = unsigned(process.species[entry]), -process.steps[entry], False
            for lane in range(lanes if needed > 0 else unsigned(0)):
                is_blocked |= (registers[count, lane] < needed) & (sums[k + 1, lane] != 0)
            for lane in range(lanes if is_blocked else unsigned(0)):
                if registers[count, lane] < needed:
                    if sums[k + 1, lane] > 0 and math.isnan(runs.incidents[BLOCKED_JUMP, 0]):
                        _note(runs, BLOCKED_JUMP, signed(lane), signed(0), k)
                    sums[k + 1, lane] = 0.0
        for lane in range(lanes):
            value = sums[k + 1, lane]
            least[lane] = value if value < least[lane] else least[lane]
            sums[k + 1, lane] = sums[k, lane] + (0.0 if value < 0 else value)
    for lane in range(lanes):
        if least[lane] < -process.negligible or not sums[len(sums) - 1, lane] < math.inf:
            _note(runs, INVALID_RATE, signed(lane), signed(0), signed(0))
            return False
    return True


@allocating_kernel
def _jump_at_random(random: Generator, drawing: Drawing, runs: Runs, lane: int, k: int) -> bool:
    program, registers, state, places, first, draws = drawing
    n_species, n_draws = runs.counts.shape[1], state.shape[1] - runs.counts.shape[1]
    for s in range(n_species):
        state[0, s] = runs.registers[s, lane]
    is_fine = draw_formulas(random, program, registers, state, n_draws, draws[first[places[k]] : first[places[k] + 1]])
    steps, is_blocked = program.outputs[REQUEST_SIZE * n_draws + n_species * places[k] :], False
    for s in range(n_species):
        step = registers[steps[s], 0]
        is_fine = is_fine and abs(step - np.floor(step + 0.5)) < 1e-6
        is_blocked = is_blocked or state[0, s] + step < -0.5
    if not is_fine:
        _note(runs, FAILED_JUMP, lane, signed(0), -1 - k)
    for s in range(0 if is_blocked else n_species):
        runs.registers[s, lane] += np.floor(registers[steps[s], 0] + 0.5)
    return is_fine


@inner_kernel
def _retire(runs: Runs, lane: int, last: int) -> None:
    """The run of the last lane takes the place of one that has reached the end of the segment."""
    n_species = runs.counts.shape[1]
    for s in range(n_species):
        runs.counts[runs.numbers[lane], s] = runs.registers[s, lane]
    for register in range(n_species + 1):
        runs.registers[register, lane] = runs.registers[register, last]
    for e in range(runs.were_true.shape[1]):
        runs.were_true[lane, e] = runs.were_true[last, e]
    runs.clocks[lane], runs.windows[lane] = runs.clocks[last], runs.windows[last]
    runs.numbers[lane], runs.outputs[lane] = runs.numbers[last], runs.outputs[last]


@inner_kernel
def _note(runs: Runs, kind: int, lane: int, report: int, culprit: int) -> None:
    if math.isnan(runs.incidents[kind, 0]):
        runs.incidents[kind, 0], runs.incidents[kind, 1], runs.incidents[kind, 2] = runs.clocks[lane], report, culprit
        for s in range(runs.counts.shape[1]):
            runs.incidents[kind, 3 + s] = runs.registers[s, lane]
