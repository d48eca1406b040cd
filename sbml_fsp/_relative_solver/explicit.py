"""Varying rates that are not stiff: Ketcheson's method of order 4, which only mixes ten steps of Euler's.

Those have no negative entry while they are shorter than the wait for a jump, so small probabilities stay accurate.
"""

import math
from collections.abc import Callable

import numpy as np

from .._kernels.intrinsics import WIDTH, add, dual_times, element, load, splat, store, subtract, times
from .._kernels.jit import Floats, kernel
from .system import LEAKS, STAYS, TOTAL_RATES, Clock, System, wind

_JUMPS_PER_STEP, _FEWEST_STEPS = 5, 3  # at level 0. Up to 6 jumps, nothing turns negative.
_TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6


def advance(
    system: System,
    clock: Clock,
    y: Floats,
    start: float,
    stop: float,
    n_jumps: float,
    level: int,
    checkpoint: Callable[[], None],
) -> bool:
    """`n_jumps` are those of the fastest state. False, with `y` as it was, if a rate is invalid."""
    n_steps = max(math.ceil(n_jumps / _JUMPS_PER_STEP), _FEWEST_STEPS) << level
    h, now, spare = (stop - start) / n_steps, y.copy(), np.empty_like(y)
    for step in range(n_steps):
        checkpoint()
        kept = now.copy()
        for stage, fraction in enumerate(_TIMES.tolist()):
            if stage == 5:
                kept, now = kept / 25 + 9 / 25 * now, 3 / 5 * kept + 2 / 5 * now
            wind(clock, system, start + h * (step + fraction))
            if not _euler(system, h / 6, h / 10, now, spare):
                return False
            now, spare = spare, now
        now = kept + 3 / 5 * now
    y[:] = now
    return True


@kernel
def _euler(system: System, h: float, weight: float, y: Floats, out: Floats) -> bool:
    """`weight` is the time for which this stage counts in the accounts."""
    targets, bases, factors, factor_of, case_of, accounts, negligible = system
    n, n_rows = targets.shape
    for at in range(0, y.size, WIDTH):
        store(out, at, load(y, at))
    for block in range(len(y)):
        for i in range(n):
            own, outflow, total, leaving = (block * n + i) * WIDTH, splat(0.0), 0.0, 0.0
            held = times(splat(h), load(y, own))
            for k in range(n_rows):
                target = targets[i, k]
                if target == i:
                    continue
                at = ((block * n + i) * n_rows + k) * WIDTH
                rate, value = load(bases, at), element(bases, at)
                if factor_of[k] >= 0:
                    at = ((block * factors.shape[1] + case_of[i]) * factors.shape[2] + factor_of[k]) * WIDTH
                    rate, value = dual_times(rate, load(factors, at)), value * element(factors, at)
                if not -negligible <= value < math.inf:
                    return False
                flow = dual_times(rate, held)
                outflow, total = add(outflow, flow), total + value
                if target < 0:
                    leaving += value
                else:
                    at = (block * n + target) * WIDTH
                    store(out, at, add(load(out, at), flow))
            store(out, own, subtract(load(out, own), outflow))
            if not block:
                stay = weight * abs(element(y, own))
                accounts[STAYS, i] += stay
                accounts[LEAKS, i] += stay * leaving
                accounts[TOTAL_RATES, i] = max(accounts[TOTAL_RATES, i], total)
    return True
