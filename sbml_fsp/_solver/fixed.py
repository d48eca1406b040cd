"""The method of Dendukuri and Petzold as printed: a fixed step, r-step expansion and a blocked edge."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from .._kernels.jit import Floats
from .._sets.pruning import bottom_quantile
from .._sets.states import StateSet
from .propagators.contract import HORIZON, Allowance, Step
from .run import Run
from .stepper import Stepper
from .surroundings import Surroundings

_INTEGRATION_SHARE = 0.05  # of tol, for each of the two propagations
_ALL_GONE = 1e-30  # an absorbing edge can drain a set until the squares of what is left underflow


@dataclass(frozen=True)
class FixedStep:
    """The published algorithm, with its own three settings.

    Every `dt`, the set grows by the states within `expansion` reactions, the distribution is propagated
    with jumps out of the set blocked, and the least likely states that hold up to `alpha` are pruned.
    `tol` only decides whether an `AccuracyWarning` is issued, and how accurate each exponential is.
    """

    dt: float
    alpha: float
    expansion: int

    def __post_init__(self) -> None:
        if not (isinstance(self.dt, Real) and isinstance(self.alpha, Real) and isinstance(self.expansion, Integral)):
            raise TypeError(f"dt and alpha must be numbers and expansion an integer, not as in {self}.")
        if not (0 < self.dt < math.inf and 0 <= self.alpha < 1 and self.expansion >= 1):
            raise ValueError(f"dt must be positive, alpha in [0, 1) and expansion at least 1, not as in {self}.")


def a_priori_bound(method: FixedStep, elapsed: Floats, tol: float, span: float) -> Floats:
    """The published figure N (2 alpha + epsilon). It leaves out the blocked flow, and so is no bound."""
    epsilon = _INTEGRATION_SHARE * tol * min(1.0, method.dt / span) if span else 0.0
    return np.asarray(np.ceil(elapsed / method.dt - 1e-9).clip(0) * (2 * method.alpha + epsilon))


def solve_with_fixed_step(run: Run, method: FixedStep) -> None:
    start, end = run.problem.start.t, float(run.problem.times[-1])
    steppers = Stepper(run), Stepper(run)
    error_rate = _INTEGRATION_SHARE * run.problem.tol / max(end - start, 1e-300)
    done = 0
    for _ in run.segments():
        surroundings = Surroundings(run, method.expansion)
        expanded, blocked = run.states, run.states.with_blocked_edge()
        while run.remaining > 0:
            boundary = start + (done + 1) * method.dt
            slack = 1e-9 * method.dt  # so that 3 * 0.1 and 0.3 are one time
            if len(run.jumps.varying):
                length = min(boundary - run.t, run.remaining)
                run.jumps = replace(run.jumps, times=run.t + length * np.linspace(0, 1 - 1e-9, 9))
            surroundings.expand()
            if run.states is not expanded:
                expanded, blocked = run.states, run.states.with_blocked_edge()
            while run.remaining > 0 and run.t < boundary - slack:
                length = min(boundary - run.t, run.until_output())
                length = run.remaining if run.remaining < length + slack else length
                _propagate(run, steppers, blocked, length, error_rate)
                if run.t < boundary - slack:
                    run.record_now()
            if run.t >= boundary - slack:
                done += 1
                _prune(run, surroundings, method.alpha)
            run.record_now()


def _propagate(
    run: Run, steppers: tuple[Stepper, Stepper], blocked: StateSet, length: float, error_rate: float
) -> None:
    """Advance with the blocked edge, and measure on an absorbing one how much probability met it."""
    p, error = _exponential(run, steppers[0], blocked, length, error_rate)
    absorbed, absorbed_error = p, 0.0
    if len(run.states.exits[0]) or len(run.jumps.varying):
        absorbed, absorbed_error = _exponential(run, steppers[1], run.states, length, error_rate)
    run.ledger = replace(run.ledger, leaked=run.ledger.leaked + max(0.0, 1 - float(absorbed.sum())))
    run.advance(Step(length, lambda _: p.copy(), error + absorbed_error, 0.0, HORIZON, length, 0.0), p)


def _exponential(
    run: Run, stepper: Stepper, states: StateSet, length: float, error_rate: float
) -> tuple[Floats, float]:
    p, left, error, steps = run.p, length, 0.0, 0
    while left > 0 and p.sum() > _ALL_GONE:
        steps += 1
        allowance = Allowance(
            error_rate * length / (4 * steps**2), error_rate / 2, math.inf, 0.0, error_rate * length / steps
        )
        step, p = stepper.step(states, p, left, allowance, ahead=length - left)
        left, error = left - step.length, error + step.error
    return p, error


def _prune(run: Run, surroundings: Surroundings, alpha: float) -> None:
    pruned = bottom_quantile(run.p, alpha)
    pruned[run.p.argmax()] = False
    run.ledger = run.ledger.after_pruning(float(run.p[pruned].sum()))
    surroundings.keep(np.flatnonzero(~pruned))
    run.p /= run.p.sum()
