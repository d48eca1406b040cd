"""The account of a run's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.jit import Floats, Ints
from .propagators.contract import Allowance

# Shares of the tolerance. They leave room for rounding, and for an integration error that shows as a leak too.
_INTEGRATION, _LOSS = 0.12, 0.72
# What is unspent of a share is spread evenly over the time that is left, except for this part of it.
_HELD_BACK = 0.3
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

    def __init__(self, tol: float, end: float, carried: Ledger) -> None:
        # An earlier run may have spent all of `tol`. Then this one spends as much again, and says so.
        self._tol = tol - carried.bound if carried.bound < 0.999 * tol else tol
        self._end, self._carried, self._steps = end, carried, 0

    def next_step(self, t: float, spent: Ledger) -> Allowance:
        self._steps += 1
        fraction, loss = _FRACTION / (_EARLY_STEPS + self._steps), self._unspent_loss(spent)
        error = self._unspent(_INTEGRATION, spent.integration - self._carried.integration)
        return Allowance(fraction * error, self._spread(error, t), fraction * loss, self._spread(loss, t), error)

    def leak_rate(self, t: float, spent: Ledger) -> float:
        return self._spread(self._unspent_loss(spent), t)

    def prunable(self, spent: Ledger) -> float:
        return _PRUNED_FRACTION * _EARLY_STEPS / (_EARLY_STEPS + self._steps) * self._unspent_loss(spent)

    def _unspent_loss(self, spent: Ledger) -> float:
        lost = spent.leaked + spent.pruned - self._carried.leaked - self._carried.pruned
        return self._unspent(_LOSS, 2 * lost) / 2

    def _unspent(self, share: float, spent: float) -> float:
        return max(self._tol * share - spent, self._tol / 1000)  # a little stays, should rounding have taken all

    def _spread(self, unspent: float, t: float) -> float:
        return (1 - _HELD_BACK) * unspent / max(self._end - t, 1e-300)
