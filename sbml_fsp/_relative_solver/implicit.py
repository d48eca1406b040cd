"""Time courses and steady states of dual numbers, from solves with (shift - A) alone.

Eliminating in dual numbers solves the sensitivity equations with the very factors that give the probabilities. Nothing
is subtracted in it, so a probability keeps its relative accuracy however small it is.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.intrinsics import (
    WIDTH,
    absolute,
    add,
    dual_reciprocal,
    dual_times,
    dual_unit,
    element,
    load,
    splat,
    store,
    subtract,
    times,
    times_plus,
)
from .._kernels.jit import Floats, inner_kernel, kernel, signed, unsigned
from .._linear.elimination import DUAL, Pattern, eliminate, substitute
from .system import EXIT_RATES, INVALID_AT, LEAKS, PEAKS, STAYS, TOTAL_RATES, Clock, System, wind

TRAP_RATE = 1e40  # at which probability is lost from a state in which a rate is invalid

# The L-stable diagonally implicit Runge-Kutta method of order 4 in Hairer and Wanner, Table IV.6.5. The last row is the
# difference from its embedded method of order 3.
_GAMMA, _STAGES = 1 / 4, 5
_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
        [-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4],
    ]
)
_DERIVATIVE_WEIGHT = 0.1  # of their errors in the control of the step
_MOST_ITERATIONS, _SETTLED = 80, 1e-5
_RELAY_SHIFT = 1e35


class Factors(NamedTuple):
    pattern: Pattern
    shares: Floats  # (blocks, entries * WIDTH), as in elimination.py
    inflows: Floats
    # (blocks + 3, states * WIDTH): their reciprocals for each block; then the losses, a row and a vector.
    pivots: Floats


@kernel
def _factorize(system: System, lu: Factors, shift: float, t: float) -> None:
    """Of shift - A, with the present `factors`. A state with an invalid rate loses all that it gets."""
    (targets, bases, factors, factor_of, case_of, accounts, negligible), (pattern, shares, inflows, pivots) = system, lu
    (n, n_rows), n_blocks = targets.shape, len(bases)
    losses, row, unit = pivots[n_blocks], pivots[n_blocks + 1], dual_unit()
    for block in range(n_blocks):
        own_shares, own_inflows, reciprocals = shares[block], inflows[block], pivots[block]
        for place in range(n):
            i = unsigned(pattern.order[place])
            loss, total, exit_rate = splat(0.0), 0.0, 0.0
            for k in range(unsigned(n_rows)):
                target = targets[i, k]
                if target == signed(i):
                    continue
                at = ((block * n + signed(i)) * n_rows + signed(k)) * WIDTH
                rate, base = load(bases, at), element(bases, at)
                value = base
                if factor_of[k] >= 0:
                    at = ((block * factors.shape[1] + case_of[i]) * factors.shape[2] + factor_of[k]) * WIDTH
                    rate, value = dual_times(rate, load(factors, at)), base * element(factors, at)
                if not 0 <= value < math.inf:
                    if base != 0 and not -negligible <= value < 0:
                        loss, exit_rate = add(loss, times(splat(TRAP_RATE), unit)), exit_rate + TRAP_RATE
                        accounts[INVALID_AT, i] = t
                elif target < 0:
                    loss, exit_rate, total = add(loss, rate), exit_rate + value, total + value
                else:
                    at, total = WIDTH * pattern.place[unsigned(target)], total + value
                    store(row, at, add(load(row, at), rate))
            accounts[EXIT_RATES, i], accounts[TOTAL_RATES, i] = exit_rate, max(accounts[TOTAL_RATES, i], total)
            loss = times_plus(splat(shift), unit, loss)
            eliminate(pattern, place, loss, own_shares, own_inflows, reciprocals, losses, row, DUAL)


@kernel
def _resolve(lu: Factors, shift: float, vector: Floats) -> None:
    """The vector becomes shift (shift - A)^-1 times itself."""
    order, _, first, later, _, _, _ = lu.pattern
    for at in range(0, vector.size, WIDTH):
        store(vector, at, times(splat(shift), load(vector, at)))
    for b in range(len(vector)):
        factors = lu.shares[b], lu.inflows[b], lu.pivots[b]
        substitute(order, first, later, factors[0], factors[1], factors[2], lu.pivots[-1], vector[b], signed(DUAL))


@kernel
def integrate(
    system: System,
    lu: Factors,
    clock: Clock,
    y: Floats,
    stages: Floats,
    t: float,
    stop: float,
    length: float,
    longest: float,
    tolerance: float,
    most_steps: int,
) -> tuple[float, float]:
    """Advance `y` towards `stop`. Returns the time reached, and the length for the next step.

    `stages` has room for seven more vectors: each stage's h A Y, the stage itself, and the error.
    """
    accounts, n, size, is_varying = system.accounts, y.shape[1], y.size, system.factors.shape[2] > 0
    factorized, new, error = 0.0, stages[_STAGES], stages[_STAGES + 1]
    for _ in range(most_steps):
        if t >= stop:
            break
        h = (stop - t) / np.ceil((stop - t) / max(min(length, longest), 1e-14 * t) * (1 - 1e-9))
        h = factorized if abs(h - factorized) < 1e-11 * h else h
        for i in range(n):
            accounts[PEAKS, i] = 0.0
        for stage in range(_STAGES):
            now = min(clock.start + (t + _NODES[stage] * h), clock.last)
            if is_varying:
                wind(clock, system, now)
            if is_varying or h != factorized:
                _factorize(system, lu, 1 / (_GAMMA * h), now)
                factorized = h
            _combine(y, stages, stage, stages[stage], new)
            _resolve(lu, 1 / (_GAMMA * h), new)
            for at in range(0, size, WIDTH):
                increment = subtract(load(new, at), load(stages, stage * size + at))
                store(stages, stage * size + at, times(splat(1 / _GAMMA), increment))
            for i in range(n):
                accounts[PEAKS, i] = max(accounts[PEAKS, i], abs(new[0, i, 0]) * accounts[EXIT_RATES, i])
        _combine(y, stages, signed(_STAGES), error, error)
        _resolve(lu, 1 / (_GAMMA * h), error)  # or fast modes, which the method damps, would seem to be in error
        excess = _error_norm(error, new) / tolerance
        if excess <= 1 or h < 2e-14 * t + 1e-200:
            t = stop if t + 1.001 * h >= stop else t + h
            for i in range(n):
                accounts[LEAKS, i] += h * accounts[PEAKS, i]
                accounts[STAYS, i] += h * max(abs(y[0, i, 0]), abs(new[0, i, 0]))
            for at in range(0, size, WIDTH):
                store(y, at, load(new, at))
        growth = min(max(0.85 * (excess + 1e-30) ** -0.25, 0.1), 5.0) if excess < math.inf else 0.1
        if not excess <= 1 or is_varying or growth > 2:  # a new length costs a factorization
            length = max(growth * h, length if t == stop and growth > 1 else 0.0)
    return t, length


@inner_kernel
def _combine(y: Floats, stages: Floats, row: int, out: Floats, copy: Floats) -> None:
    """One row of the tableau applied to the stages, plus `y` unless it is the row of the error."""
    for at in range(0, y.size, WIDTH):
        value = load(y, at) if row < _STAGES else splat(0.0)
        for stage in range(row):
            value = times_plus(splat(_TABLEAU[row, stage]), load(stages, stage * y.size + at), value)
        store(out, at, value)
        store(copy, at, value)


@inner_kernel
def _error_norm(error: Floats, y: Floats) -> float:
    """In L1. That of a derivative is relative to the derivative where this is large. Overwrites `error`."""
    largest, n = 0.0, y.shape[1]
    for block in range(len(y)):
        errors = sizes = splat(0.0)
        for at in range(block * n * WIDTH, (block + 1) * n * WIDTH, WIDTH):
            errors, sizes = add(errors, absolute(load(error, at))), add(sizes, absolute(load(y, at)))
        for lane in range(WIDTH):
            store(error, block * n * WIDTH, sizes)
            size = error[block, 0, lane]
            store(error, block * n * WIDTH, errors)
            largest = max(largest, error[block, 0, lane] * (_DERIVATIVE_WEIGHT / max(size, 1.0) if lane else 1.0))
    return largest


@kernel
def settle(system: System, lu: Factors, y: Floats, horizon: float) -> bool:
    """Take `y` to its limit by inverse iteration, with a shift of one over so many lifetimes. Returns whether it did.

    The accounts get the time spent, and the probability lost, during one such horizon.
    """
    accounts, (n, n_rows), slowest = system.accounts, system.targets.shape, math.inf
    for k in range(n_rows):
        fastest = 0.0
        for i in range(n):
            fastest = max(fastest, system.bases[0, i, k, 0] if system.targets[i, k] != i else 0.0)
        slowest = min(slowest, fastest) if fastest > 0 and system.factor_of[k] == -1 else slowest
    shift = (slowest if slowest < math.inf else 1.0) / horizon
    _factorize(system, lu, shift, math.inf)
    for iteration in range(_MOST_ITERATIONS):
        for i in range(n):
            accounts[PEAKS, i] = y[0, i, 0]
        _resolve(lu, shift, y)
        lost = 0.0
        for i in range(n):
            accounts[STAYS, i] = max(accounts[STAYS, i], y[0, i, 0] / shift)
            accounts[LEAKS, i] = accounts[STAYS, i] * accounts[EXIT_RATES, i]
            lost += accounts[LEAKS, i]
        for first in range(0, y.size, n * WIDTH):
            mass = splat(0.0)
            for at in range(first, first + n * WIDTH, WIDTH):
                mass = add(mass, load(y, at))
            for at in range(first, first + n * WIDTH, WIDTH):
                store(y, at, dual_times(dual_reciprocal(mass), load(y, at)))
        is_settled = iteration > 0
        for i in range(n):
            now, before = y[0, i, 0], accounts[PEAKS, i]
            # What drains away and is already within the loss need not be waited for.
            is_settled &= abs(now - before) <= _SETTLED * now + 1e-320 or now < before <= lost
        if is_settled or (iteration > 0 and lost > 0.01):  # then the set is too small anyway
            return True
    return False


@kernel
def empty_relays(system: System, lu: Factors, y: Floats) -> None:
    """Lets a time pass in which bursts end, and nothing else happens."""
    _factorize(system, lu, _RELAY_SHIFT, math.inf)
    _resolve(lu, _RELAY_SHIFT, y)
