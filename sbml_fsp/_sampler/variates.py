"""Draws, and events that hold draws, with outcomes taken at random."""

import math

import numpy as np
from numpy.random import Generator

from .._kernels.jit import Floats, Ints, allocating_kernel, signed
from .._network.draws.distributions import is_valid
from .._network.events import BAD_DRAW, NEEDS_DRAW, Firing, fire_between
from .._network.formulas.draws import FLOORED, REQUEST_SIZE, TESTED, Kind
from .._network.formulas.program import Program, execute

_MOST_TRIES = 10_000_000  # to fall within a draw's limits


@allocating_kernel
def draw(random: Generator, request: Floats) -> float:
    """NaN if the request is invalid, or its limits are all but out of reach."""
    kind, a, b, low, high, scale, offset, use = request
    if not is_valid(int(kind), a, b, low, high, scale, offset):
        return math.nan
    for _ in range(_MOST_TRIES):
        z = low if low == high else _variate(random, int(kind), a, b)
        if low <= z <= high:
            z = scale * z + offset
            return 1.0 * (z < 0) if use == TESTED else float(np.floor(z)) if use == FLOORED else z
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
