"""The stationary distribution, by direct solves on a set that grows until next to nothing would leave it.

On a set with a blocked edge, the resolvent with a vanishing shift takes any start to its limit, with each
closed class weighed by the chance of ending there. The set is large enough for a horizon H if less than
the tolerance would cross its edge in that time, on the way to the limit or in it.
"""

from dataclasses import dataclass

import numpy as np

from .._errors import LimitError
from .._jit import Floats
from .dissection import dissect
from .growth import grow
from .resolvent import Resolvent, costs
from .run import Run
from .states import OUTSIDE, StateSet

# Horizons, in lifetimes of the slowest reaction. Only the first has to be reached.
_HORIZONS = (1e2, 1e6, 1e10, 1e15, 1e30, 1e60)
PROMISED_HORIZON = 1e15
_FOREVER = 1e120
# The work in one solve that a further horizon may take, up to the promised one and beyond it. A unit is about
# a nanosecond.
_AFFORDABLE, _CHEAP = 3e9, 2e7
# A set this large that still has its probability at the edge is taken to be following it to infinity.
_HOPELESS_STATES, _HOPELESS_WORK, _PILED_UP = 2_000_000, 2e9, 1e-3
_ROUNDS_WITH_PRUNING = 50  # after these the set only grows, so that it cannot cycle


@dataclass(frozen=True)
class Stationary:
    states: StateSet
    p: Floats
    error: float
    horizon: float  # in lifetimes
    lifetime: float


def find_stationary(run: Run, tol: float, follow_to_limit: bool) -> Stationary:
    """The limit of the run's present distribution under its present, constant rates."""
    best = _settle(run, tol, _HORIZONS[0], np.inf, follow_to_limit)
    assert best is not None
    for horizon in _HORIZONS[1:]:
        try:
            further = _settle(run, tol, horizon, _AFFORDABLE if horizon <= PROMISED_HORIZON else _CHEAP, False)
        except LimitError:
            further = None
        if further is None:
            break
        best = further
    return best


def _settle(run: Run, tol: float, horizon: float, most_work: float, follow_to_limit: bool) -> Stationary | None:
    rounds = 0
    while True:
        states, monitor, rounds = run.states, run.monitor, rounds + 1
        fastest = states.rates.max(axis=1, initial=0.0)
        lifetime = 1 / float(fastest[fastest > 0].min()) if fastest.any() else 1.0
        exits = np.where(states.targets == OUTSIDE, states.rates, 0.0)
        outflow, blocked = exits.sum(axis=0), states.with_blocked_edge()
        fronts = dissect(blocked)
        memory, work, _ = costs(fronts)
        if max(work, 100 * len(states)) > most_work:
            return None
        if memory > monitor.spare_memory():
            raise monitor.limit_error("the memory that a direct solve would take", "machine")
        p = weights = Resolvent(blocked, fronts, 1 / (horizon * lifetime), monitor.checkpoint).apply(run.p)
        escaping = 2 * horizon * lifetime * float(np.einsum("i,i", outflow, weights))
        if escaping <= tol:
            p = Resolvent(blocked, fronts, 1 / (_FOREVER * lifetime), monitor.checkpoint).apply(run.p)
            weights = np.maximum(weights, p)
            escaping = max(escaping, 2 * horizon * lifetime * float(np.einsum("i,i", outflow, p)))
        monitor.update(run.t, states, min(escaping, 2.0))
        if escaping <= tol:
            run.faults.check(run.jumps, states, p, np.inf)
            p[states.traps] = 0.0
            return Stationary(states, p / p.sum(), escaping, horizon, lifetime)
        is_huge = len(states) > _HOPELESS_STATES or work > _HOPELESS_WORK
        if is_huge and not follow_to_limit and p[outflow > 0].sum() > _PILED_UP:
            raise monitor.limit_error("probability that keeps moving to the edge of the set", "max_states")
        threshold = tol / (8 * horizon * lifetime * np.count_nonzero(exits))
        room = max(min(len(states) + 500, monitor.most_states() - len(states)), 1)
        growth = grow(run.jumps, states, 100 * weights, threshold, 1e-3 / lifetime, room)
        keep = growth.needed.copy()
        keep[: len(states)] |= (run.p > 0) | (rounds > _ROUNDS_WITH_PRUNING)
        monitor.require(int(np.count_nonzero(keep)))
        run.states, run.p = growth.select(run.jumps, keep, run.p)
