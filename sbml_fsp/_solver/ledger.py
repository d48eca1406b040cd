"""The account of a run's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._jit import Floats, Ints
from .propagator import Allowance

# Shares of the tolerance. They leave room for rounding, and for an integration error that shows as a leak too.
_INTEGRATION, _LEAK, _PRUNING = 0.12, 0.5, 0.2
# Most of each share is released in proportion to model time. The rest is released step by step, ever more
# slowly, so that a transient which is over in no time has something to spend too.
_BY_TIME, _EARLY_STEPS = 0.7, 100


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
    """How much error a run may have made so far."""

    def __init__(self, tol: float, start: float, end: float, carried: Ledger) -> None:
        # An earlier run may have spent all of `tol`. Then this one spends as much again, and says so.
        self._tol = tol - carried.bound if carried.bound < 0.999 * tol else tol
        self._start, self._span, self._carried = start, max(end - start, 1e-300), carried
        self._end, self._steps = end, 0

    @property
    def leak_rate(self) -> float:
        return self._tol * _LEAK / 2 * _BY_TIME / self._span

    def next_step(self, t: float, spent: Ledger) -> Allowance:
        before = self._released(t)
        self._steps += 1
        released = self._released(t)
        # Each account keeps a little, should rounding have overdrawn it.
        leak = max(
            released * _LEAK / 2 - (spent.leaked - self._carried.leaked), (released - before) * _LEAK / 20
        )
        unspent = max(
            self._tol * _INTEGRATION - (spent.integration - self._carried.integration), self._tol / 1000
        )
        error, error_rate = (
            0.15 * unspent / (_EARLY_STEPS + self._steps),
            _BY_TIME * unspent / max(self._end - t, 1e-300),
        )
        return Allowance(error, error_rate, leak, self.leak_rate, unspent)

    def prunable(self, t: float, spent: Ledger) -> float:
        return max(0.0, self._released(t) * _PRUNING / 2 - (spent.pruned - self._carried.pruned))

    def _released(self, t: float) -> float:
        by_steps = 1 - (_EARLY_STEPS / (_EARLY_STEPS + self._steps)) ** 0.5
        return float(self._tol * (_BY_TIME * (t - self._start) / self._span + (1 - _BY_TIME) * by_steps))
