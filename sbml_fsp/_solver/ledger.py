"""The error that a run has made, and how the rest of `tol` is shared out. docs/method.md derives the bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._kernels.jit import Floats, Ints
from .propagators.contract import Allowance, Step

MODEL_ROUNDING = 1e-11  # relative; of a rare event's many rates, chances and times, and of adding up its states
_USABLE = 0.98  # of the tolerance; the rest is for rounding
# Shares of what is unspent, which are spread over the time that is left. The loss decides the size of the set, and so
# gets the most. What neither takes stays for later, as a reserve.
_INTEGRATION, _LOSS = 0.06, 0.8
_OVERDRAFT = 0.06  # see `Allowance`
# So much of the loss is spread evenly. The rest goes to later times, since most sets grow and a loss then saves more.
_EVEN = 0.3
# A step may also take a small and slowly falling fraction, however short it is. A transient that is over
# in no time then has something to spend too.
_ERROR_FRACTION, _LOSS_FRACTION, _EARLY_STEPS = 0.02, 0.1, 100
_RELATIVE_FRACTION = 0.4  # the same for the relative error
_PRUNED_FRACTION = 0.02  # of what is unspent, at each early reshaping


@dataclass(frozen=True)
class Ledger:
    pruned: float = 0.0
    leaked: float = 0.0
    integration: float = 0.0
    rounding: float = 0.0  # the part of `integration` that this run could not have spared
    relative: float = 0.0  # for rare events: beside `bound`, the logarithm of each probability may be off by so much

    @property
    def bound(self) -> float:
        """Rescaling to a sum of 1 misplaces as much mass as was lost, so a loss counts twice."""
        return min(2.0, 2 * (self.pruned + self.leaked) + self.integration)

    def after_step(self, p: Floats, traps: Ints, step: Step) -> Ledger:
        """Make an audited vector a distribution again, in place, and enter what its step cost."""
        trapped, p[traps] = float(p[traps].sum()), 0.0
        mass = float(p.sum())
        lost = max(0.0, 1 - mass) if step.lost is None else step.lost + trapped
        p /= mass if step.lost is None else 1.0  # the sum's own error would be spread over every probability
        relative = self.relative + step.relative / (1 - 2 * step.relative)
        return Ledger(
            self.pruned, self.leaked + lost, self.integration + step.error, self.rounding + step.rounding, relative
        )

    def interval(self, probability: float) -> tuple[float, float]:
        """Proven ends for the chance of an event, whose computed value is given. A loss can only have lowered it."""
        lost, factor = self.pruned + self.leaked, math.exp(self.relative + MODEL_ROUNDING * bool(self.relative))
        lower = probability * (1 - lost) / factor - self.integration / 2
        return max(lower, 0.0), min((probability + lost + self.integration / 2) * factor, 1.0)

    def after_rounding(self, error: float) -> Ledger:
        return replace(self, integration=self.integration + error, rounding=self.rounding + error)

    def after_pruning(self, mass: float) -> Ledger:
        return replace(self, pruned=self.pruned + mass)


class Budget:
    """How much error the rest of a run may make."""

    def __init__(self, tol: float, start: float, end: float, carried: Ledger, rtol: float = 0.0) -> None:
        self._rtol = rtol
        # An earlier run may have spent all of `tol`. Then this one spends as much again, and says so.
        self._tol = tol - carried.bound if carried.bound < 0.999 * tol else tol
        self._start, self._end, self._carried, self._steps = start, end, carried, 0
        self.open_epoch(start, carried)

    def open_epoch(self, t: float, spent: Ledger) -> None:
        """A new set leaks little at first. What it saves then, it may lose later."""
        self._opened, self._leaked_then = t, spent.leaked
        self._scale_then = self.leak_rate(t, spent) / self._density(t)

    def next_step(self, t: float, spent: Ledger) -> Allowance:
        """A loss counts twice in the bound, so half of a share can be lost."""
        self._steps += 1
        unspent, count = self._unspent(spent), _EARLY_STEPS + self._steps
        saved = self._scale_then * self._weight(self._opened, t) - (spent.leaked - self._leaked_then)
        saved_share = min(max(saved / (_LOSS * unspent / 2), 0.0), 1.0)
        return Allowance(
            error=_ERROR_FRACTION / count * unspent,
            error_rate=_INTEGRATION * unspent / max(self._end - t, 1e-300),
            leak=(saved_share * _LOSS + _LOSS_FRACTION / count) * unspent / 2,
            leak_rate=self.leak_rate(t, spent) * (1 - saved_share),
            unspent=unspent,
            overdraft=_OVERDRAFT * unspent / 2,
            relative=_RELATIVE_FRACTION / count * max(self._rtol - spent.relative, self._rtol / 100),
        )

    def leak_rate(self, t: float, spent: Ledger) -> float:
        """The loss per unit of time that is planned for `t`, if nothing more is lost until then."""
        return _LOSS * self._unspent(spent) / 2 * self._density(t) / max(self._weight(t, self._end), 1e-300)

    def mean_leak_rate(self, t: float, length: float, spent: Ledger) -> float:
        return self.leak_rate(t, spent) * self._density(min(t + length / 2, (t + self._end) / 2)) / self._density(t)

    def prunable(self, spent: Ledger) -> float:
        return _PRUNED_FRACTION * _EARLY_STEPS / (_EARLY_STEPS + self._steps) * self._unspent(spent) / 2

    def _unspent(self, spent: Ledger) -> float:
        """As much as rounding has taken is kept for it. Should it take all, more accuracy would be of no use."""
        left = _USABLE * self._tol - (spent.bound - self._carried.bound) - spent.rounding
        return max(left, self._tol / 1000, (spent.rounding - self._tol) / 10)

    def _density(self, t: float) -> float:
        """How the loss is spread over the run. It rises linearly, and its mean is 1."""
        return _EVEN + 2 * (1 - _EVEN) * (t - self._start) / max(self._end - self._start, 1e-300)

    def _weight(self, start: float, end: float) -> float:
        return (end - start) * self._density((start + end) / 2)
