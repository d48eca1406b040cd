"""Goes back in time from a measurement, and finds how a molecule that is made at each earlier time will be seen.

A look is what one molecule adds to the measured counts. Its fates are the chances of each look, and last of none.
Plain dual numbers have their value and their derivatives along an axis of lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH, load, splat, store, subtract, times_plus, total
from ..._kernels.jit import Floats, inner_kernel, kernel, signed
from ..._network.formulas.program import execute
from ..duals import DualFormulas
from .collocation import NODES, clear, enter, invert, pull, solve
from .form import GONE, Links

# After a factor's chance of each look come: that of none; and of none, and of some, from the jump's factors so far.
NONE, NONE_SO_FAR, SOME_SO_FAR, AFTER_LOOKS = range(4)
END, AGE, LENGTH, BORN = range(4)  # a step begins at its age before the end of its piece; molecules are born in it
_NEGLIGIBLE_AMOUNT = 1e-10  # it may be so far below 0
_SMALL = 1e-100
_NO_COUNTS = np.zeros((WIDTH, 0), np.int64)


class Clock(NamedTuple):
    """The rates of one segment."""

    formulas: DualFormulas
    registers: Floats  # with a lane for each stage
    slopes: Floats  # (parameters, derivatives)
    delays: Floats  # (derivatives,): of a step's length
    first: float  # the times of the segment
    last: float


class Fates(NamedTuple):
    """At the earliest time so far."""

    chances: Floats  # (lanes, looks + 1, species)
    logs: Floats  # (looks + 1,): of the unit of each look's chances, which would underflow
    stages: Floats  # the same in the last step, with one more axis
    matrix: Floats
    right: Floats


@kernel
def find_amounts(links: Links, clock: Clock, step: Floats, amounts: Floats) -> bool:
    """Fills (lanes, formulas, stages). False if a rate is invalid."""
    (program, formulas, rows), registers = clock.formulas, clock.registers
    n_lanes, n_formulas, n_rates = len(amounts), amounts.shape[1], len(links.jumps) + len(links.moves)
    for stage in range(WIDTH):
        registers[0, stage] = min(max(step[END] - (step[AGE] + step[LENGTH] * NODES[stage]), clock.first), clock.last)
    execute(program, registers, _NO_COUNTS, signed(0), signed(WIDTH))
    for at in range(0, amounts.size, WIDTH):
        store(amounts, at, splat(0.0))
    for e in range(len(rows)):
        f, register = formulas[e], program.outputs[e]
        length, values = step[LENGTH] if f < n_rates else 1.0, load(registers, register * WIDTH)
        if not rows[e]:
            for stage in range(WIDTH):
                if not -_NEGLIGIBLE_AMOUNT < length * registers[register, stage] < math.inf:
                    return False
                amounts[0, f, stage] = length * max(registers[register, stage], 0.0)
        elif not math.isfinite(total(values)):  # a derivative that does not exist is taken as 0
            for stage in range(WIDTH):
                value = registers[register, stage]
                registers[register, stage] = value if math.isfinite(value) else 0.0
            values = load(registers, register * WIDTH)
        for lane in range(1, n_lanes):
            slope = length * clock.slopes[rows[e] - 1, lane - 1] if rows[e] else clock.delays[lane - 1] * (f < n_rates)
            at = (lane * n_formulas + f) * WIDTH
            store(amounts, at, times_plus(splat(slope), values, load(amounts, at)))
    return True


@kernel
def invert_moves(links: Links, amounts: Floats, matrix: Floats) -> None:
    clear(matrix)
    for m in range(len(links.moves)):
        for stage in range(WIDTH):
            enter(matrix, links.moves[m, 0], links.moves[m, 1], stage, amounts[0, len(links.jumps) + m, stage])
    invert(matrix)


@kernel
def invert_jumps(links: Links, amounts: Floats, made: Floats, matrix: Floats) -> None:
    """A jump that makes a molecule which will be seen is a loss, since it leads to another count."""
    clear(matrix)
    n_looks = made.shape[2] - AFTER_LOOKS
    for j in range(len(links.jumps)):
        before, after, last = links.jumps[j, 0], links.jumps[j, 1], links.jumps[j, 3] - 1
        for stage in range(WIDTH):
            amount = amounts[0, j, stage]
            if j < links.n_births:
                enter(matrix, before, signed(GONE), stage, amount * made[0, last, n_looks + SOME_SO_FAR, stage])
                amount *= made[0, last, n_looks + NONE_SO_FAR, stage]
            enter(matrix, before, after, stage, amount)
    invert(matrix)


@kernel
def find_stages(links: Links, amounts: Floats, fates: Fates) -> None:
    chances, _, stages, matrix, right = fates
    n_lanes, (_, n_columns, n_species) = len(amounts), chances.shape
    invert_moves(links, amounts, matrix)
    for lane in range(n_lanes):
        for column in range(n_columns):
            values, when_gone = column * n_species * WIDTH, splat(1.0 if column == n_columns - 1 else 0.0)
            for species in range(n_species):
                pull(right, species, chances[lane, column, species])
            for m in range(len(links.moves)):
                before, after = links.moves[m, 0] * WIDTH, links.moves[m, 1] * WIDTH
                gain = when_gone if after < 0 else load(stages, values + after) if lane else splat(0.0)
                gain = subtract(gain, load(stages, values + before)) if lane else gain
                amount = load(amounts, (lane * amounts.shape[1] + len(links.jumps) + m) * WIDTH)
                store(right, before, times_plus(amount, gain, load(right, before)))
            solve(matrix, right, signed(0), stages, lane * n_columns * n_species * WIDTH + values)


@kernel
def find_made(links: Links, amounts: Floats, fates: Fates, made: Floats) -> None:
    """Fills (lanes, factors, looks + AFTER_LOOKS, stages).

    One molecule has the generating function none + the sum of chance x^look. A geometric burst has none over 1 minus
    such a sum, with other chances.
    """
    stages, n_lanes, n_looks = fates.stages, len(amounts), made.shape[2] - AFTER_LOOKS
    for j in range(links.n_births):
        for f in range(links.jumps[j, 2], links.jumps[j, 3]):
            species, burst = links.factors[f, 0], links.factors[f, 1]
            for look in range(n_looks):
                unit = math.exp(fates.logs[look])
                for lane in range(n_lanes):
                    for stage in range(WIDTH):
                        made[lane, f, look, stage] = unit * stages[lane, look, species, stage]
            for stage in range(WIDTH):
                some, none, mean = _seen(made, 0, f, stage), stages[0, n_looks, species, stage], 1.0
                if burst >= 0:
                    mean = amounts[0, burst, stage]
                    none = 1 / (1 + mean * some)
                for lane in range(1, n_lanes):
                    slope = -_seen(made, lane, f, stage)
                    if burst >= 0:
                        by_mean = amounts[lane, burst, stage]
                        slope = none * none * (mean * slope - by_mean * some)
                        for look in range(n_looks):
                            own = mean * none * made[lane, f, look, stage]
                            made[lane, f, look, stage] = own + (by_mean * none + mean * slope) * made[0, f, look, stage]
                    made[lane, f, n_looks + NONE, stage] = slope
                for look in range(n_looks if burst >= 0 else 0):
                    made[0, f, look, stage] *= mean * none
                some, none_before, some_before = _seen(made, 0, f, stage), 1.0, 0.0
                if f > links.jumps[j, 2]:
                    none_before = made[0, f - 1, n_looks + NONE_SO_FAR, stage]
                    some_before = made[0, f - 1, n_looks + SOME_SO_FAR, stage]
                made[0, f, n_looks + NONE, stage] = none
                made[0, f, n_looks + NONE_SO_FAR, stage] = none_before * none
                made[0, f, n_looks + SOME_SO_FAR, stage] = some_before + none_before * some


@inner_kernel
def _seen(made: Floats, lane: int, factor: int, stage: int) -> float:
    chance = 0.0
    for look in range(made.shape[2] - AFTER_LOOKS):
        chance += made[lane, factor, look, stage]
    return chance


@kernel
def accept(fates: Fates) -> None:
    n_lanes, n_columns, n_species = fates.chances.shape
    for column in range(n_columns):
        size = 0.0
        for lane in range(n_lanes):
            for species in range(n_species):
                size = max(size, abs(fates.stages[lane, column, species, WIDTH - 1]))
        unit = _SMALL if 0 < size < _SMALL and column < n_columns - 1 else 1.0
        fates.logs[column] += math.log(unit)
        for lane in range(n_lanes):
            for species in range(n_species):
                fates.chances[lane, column, species] = fates.stages[lane, column, species, WIDTH - 1] / unit


@kernel
def take_steps(links: Links, clock: Clock, steps: Floats, fates: Fates, amounts: Floats, made: Floats) -> bool:
    """Fills the amounts, and what the factors make, for each step. False if a rate is invalid."""
    for i in range(len(steps)):
        if not find_amounts(links, clock, steps[i], amounts[i]):
            return False
        find_stages(links, amounts[i], fates)
        find_made(links, amounts[i], fates, made[i])
        accept(fates)
    return True
