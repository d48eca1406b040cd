"""The account of a run's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.jit import Floats, Ints
from .propagators.contract import Allowance

# Shares of the tolerance. They leave room for rounding, and for an integration error that shows as a leak too.
# The loss decides the size of the set, and so gets the most.
_INTEGRATION, _LOSS = 0.07, 0.85
_HELD_BACK = 0.1  # of what is unspent of a share; the rest is spread over the time that is left
# So much of the loss is spread evenly. The rest goes to later times, since most sets grow and a loss then saves more.
_EVEN = 0.3
# A step may also take a small and slowly falling fraction, however short it is. A transient that is over
# in no time then has something to spend too.
_FRACTION, _EARLY_STEPS = 0.15, 100
_PRUNED_FRACTION = 0.02


@dataclass(frozen=True)
class Ledger:
    pruned: float = 0.0
    leaked: float = 0.0
    integration: float = 0.0

    @property
    def bound(self) -> float:
        """Rescaling to a sum of 1 misplaces as much mass as was lost, so a loss counts twice."""
        return min(2.0, 2 * (self.pruned + self.leaked) + self.integration)

    def after_step(self, p: Floats, traps: Ints, error: float) -> Ledger:
        """Make a propagated vector a distribution again, in place, and enter what that step cost."""
        np.maximum(p, 0.0, out=p)
        p[traps] = 0.0
        mass = float(p.sum())
        p /= mass
        return replace(self, leaked=self.leaked + max(0.0, 1 - mass), integration=self.integration + error)

    def after_pruning(self, mass: float) -> Ledger:
        return replace(self, pruned=self.pruned + mass)


class Budget:
    """How much error the rest of a run may make."""

    def __init__(self, tol: float, start: float, end: float, carried: Ledger) -> None:
        # An earlier run may have spent all of `tol`. Then this one spends as much again, and says so.
        self._tol = tol - carried.bound if carried.bound < 0.999 * tol else tol
        self._start, self._end, self._carried, self._steps = start, end, carried, 0
        self.open_epoch(start, carried)

    def open_epoch(self, t: float, spent: Ledger) -> None:
        """A new set leaks little at first. What it saves then, it may lose later."""
        self._opened, self._loss_then = t, self._unspent_loss(spent)
        self._rate_then = self._loss_then * (1 - _HELD_BACK) / max(self._weight(t, self._end), 1e-300)

    def next_step(self, t: float, spent: Ledger) -> Allowance:
        self._steps += 1
        fraction, loss = _FRACTION / (_EARLY_STEPS + self._steps), self._unspent_loss(spent)
        error = self._unspent(_INTEGRATION, spent.integration - self._carried.integration)
        saved = max(self._rate_then * self._weight(self._opened, t) - (self._loss_then - loss), 0.0)
        return Allowance(
            error=fraction * error,
            error_rate=(1 - 3 * _HELD_BACK) * error / max(self._end - t, 1e-300),
            leak=saved + fraction * loss,
            leak_rate=self.leak_rate(t, spent) * (1 - saved / loss),
            unspent=error,
            overdraft=_HELD_BACK / 2 * (loss - saved),
        )

    def leak_rate(self, t: float, spent: Ledger) -> float:
        """The loss per unit of time that is planned for `t`."""
        return (1 - _HELD_BACK) * self._unspent_loss(spent) * self._density(t) / max(self._weight(t, self._end), 1e-300)

    def _density(self, t: float) -> float:
        return _EVEN + 2 * (1 - _EVEN) * (t - self._start) / max(self._end - self._start, 1e-300)

    def _weight(self, start: float, end: float) -> float:
        return (end - start) * self._density((start + end) / 2)

    def prunable(self, spent: Ledger) -> float:
        return _PRUNED_FRACTION * _EARLY_STEPS / (_EARLY_STEPS + self._steps) * self._unspent_loss(spent)

    def _unspent_loss(self, spent: Ledger) -> float:
        lost = spent.leaked + spent.pruned - self._carried.leaked - self._carried.pruned
        return self._unspent(_LOSS, 2 * lost) / 2

    def _unspent(self, share: float, spent: float) -> float:
        return max(self._tol * share - spent, self._tol / 1000)  # a little stays, should rounding have taken all
