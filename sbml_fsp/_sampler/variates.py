"""Draws, and events that hold draws, with outcomes taken at random."""

import math

import numpy as np
from numpy.random import Generator

from .._kernels.jit import Floats, Ints, allocating_kernel, signed
from .._network.draws.peaks import distance_to, find_peak, log_ratio, reach, value_at
from .._network.draws.support import certain_outcome, is_valid, support
from .._network.events import BAD_DRAW, NEEDS_DRAW, Firing, fire_between
from .._network.formulas.draws import AS_IS, FLOORED, IS_ZERO, REQUEST_SIZE, Kind
from .._network.formulas.program import Program, execute

_PLAIN_TRIES = 8  # to fall within a draw's limits, before it is taken from between them
_MOST_TRIES = 10_000  # from between them, where about one in five or more is kept


@allocating_kernel
def draw(random: Generator, request: Floats) -> float:
    """NaN if the request is invalid."""
    kind, a, b, low, high, scale, offset, use = request
    if not is_valid(int(kind), a, b, low, high, scale, offset):
        return math.nan
    least, most = support(int(kind), a, b, low, high)
    if least == most or scale == 0:
        return certain_outcome(least if scale else 0.0, scale, offset, use)
    for _ in range(_PLAIN_TRIES):
        z = _variate(random, int(kind), a, b)
        if low <= z <= high:
            break
    else:
        z = _between(random, int(kind), a, b, least, most)
    if use == AS_IS or math.isnan(z):
        return z
    # Only rounding puts a continuous variate on the end of its range.
    value = min(scale * z + offset, np.nextafter(max(scale * least, scale * most) + offset, -math.inf))
    return float(np.floor(value)) if use == FLOORED else 1.0 * (value < 0 and use != IS_ZERO)


@allocating_kernel
def _between(random: Generator, kind: int, a: float, b: float, least: float, most: float) -> float:
    """By rejection under a staircase. Each step is as wide as the density needs to fall by e, and falls by as much."""
    peak, is_discrete = find_peak(kind, a, b, least, most), kind < Kind.UNIFORM
    # A whole number takes up the stretch from itself to the next.
    room_below, room_above = -distance_to(peak, least), distance_to(peak, most) + is_discrete
    below, above = reach(peak, -1.0, room_below, 1.0), reach(peak, 1.0, room_above, 1.0)
    for _ in range(_MOST_TRIES):
        step, place = np.floor(random.standard_exponential()), random.random() * (below + above) - below
        distance = place + step * (above if place >= 0 else -below)
        if -room_below <= distance < room_above:
            distance = np.floor(distance) if is_discrete else distance
            if log_ratio(peak, distance) + step > -random.standard_exponential():
                return float(min(max(value_at(peak, distance), least), most))
    return math.nan


@allocating_kernel
def _variate(random: Generator, kind: int, a: float, b: float) -> float:
    if kind == Kind.BINOMIAL:
        return float(random.binomial(int(a + 0.5), b))
    if kind == Kind.POISSON:
        return float(random.poisson(a))
    if kind == Kind.NORMAL or kind == Kind.LOGNORMAL:
        z = a + b * random.standard_normal()
        return z if kind == Kind.NORMAL else math.exp(z)
    if kind == Kind.GAMMA or kind == Kind.CHISQUARE:
        return random.standard_gamma(a if kind == Kind.GAMMA else a / 2) * (b if kind == Kind.GAMMA else 2.0)
    u = random.random()
    if kind == Kind.BERNOULLI:
        return 1.0 * (u < a)
    if kind == Kind.UNIFORM:
        return a + (b - a) * u
    if kind == Kind.CAUCHY:
        return a + b * math.tan(math.pi * (u - 0.5))
    wait = -math.log1p(-u)
    if kind == Kind.LAPLACE:
        return a + b * wait * (1.0 if random.random() < 0.5 else -1.0)
    return wait / a if kind == Kind.EXPONENTIAL else a * math.sqrt(2 * wait)


@allocating_kernel
def draw_formulas(
    random: Generator, program: Program, registers: Floats, state: Ints, n_draws: int, chosen: Ints
) -> bool:
    """Run the program of `DrawnFormulas` with the `chosen` draws. `state` is one row, with room for the outcomes."""
    request = np.empty(REQUEST_SIZE)
    execute(program, registers, state, signed(0), signed(1))
    for which in chosen:
        for part in range(REQUEST_SIZE):
            request[part] = registers[program.outputs[REQUEST_SIZE * which + part], 0]
        outcome = draw(random, request)
        if not abs(outcome) < 2.0**62:
            return False
        state[0, state.shape[1] - n_draws + which] = outcome
        execute(program, registers, state, signed(0), signed(1))
    return True


@allocating_kernel
def fire_at_random(
    random: Generator, firing: Firing, earlier: Floats, values: Floats, assumed: Ints, state: Ints
) -> tuple[int, int]:
    """As `fire_between`, which starts again each time that it needs one more draw."""
    for n_drawn in range(len(firing.tape)):
        firing.tape[n_drawn] = math.nan
        report, culprit = fire_between(firing, earlier, values, assumed, state, state)
        if not report & NEEDS_DRAW:
            return report, culprit
        firing.tape[n_drawn] = draw(random, firing.request)
        if math.isnan(firing.tape[n_drawn]):
            break
    return report | BAD_DRAW, culprit
