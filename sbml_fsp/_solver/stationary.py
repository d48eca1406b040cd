"""The stationary distribution, by direct solves on a set that grows until next to nothing would leave it.

On a set with a blocked edge, the resolvent with a vanishing shift takes any start to its limit, with each
closed class weighed by the chance of ending there. The set is large enough if less than the tolerance
would cross its edge on the whole way to the limit, or during a horizon spent in it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import LimitError
from .._kernels.jit import Floats, Indices, Ints, Mask
from .linear.dissection import dissect, graph_of
from .linear.resolvent import Resolvent, costs
from .run import Run
from .sets.growth import grow
from .sets.states import OUTSIDE, StateSet

# Horizons, in lifetimes of the slowest reaction. Only the first has to be reached.
_HORIZONS = (1e2, 1e6, 1e10, 1e15, 1e30, 1e60)
PROMISED_HORIZON = 1e15
_FOREVER = 1e120
_STEEP_WORK = 4000  # per state
_NEGLIGIBLE = 1e-3  # of the tolerance
# The work in one solve that a further horizon may take, up to the promised one and beyond it. A unit is about
# a nanosecond.
_AFFORDABLE, _CHEAP = 3e9, 2e7
# A set this large, or this costly while most probability still leaves it, is taken to be growing without end.
_HOPELESS_STATES, _HOPELESS_WORK = 1_000_000, 2e9
_ROUNDS_WITH_PRUNING = 50  # after these, or a second limit that fails, the set only grows, so it cannot cycle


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
        if horizon <= best.horizon:
            continue
        try:
            further = _settle(run, tol, horizon, _AFFORDABLE if horizon <= PROMISED_HORIZON else _CHEAP, False)
        except LimitError:
            further = None
        if further is None:
            break
        best = further
    return best


def _settle(run: Run, tol: float, horizon: float, most_work: float, follow_to_limit: bool) -> Stationary | None:
    monitor, rounds, limits_seen = run.monitor, 0, 0
    while True:
        states, rounds = run.states, rounds + 1
        fastest = states.rates.max(axis=1, initial=0.0)
        lifetime = 1 / float(fastest[fastest > 0].min()) if fastest.any() else 1.0
        fronts = dissect(graph_of(states.rates != 0, states.targets), states.counts)
        memory, work, _ = costs(fronts)
        if max(work, 100 * len(states)) > most_work:
            return None
        if memory > monitor.spare_memory():
            raise monitor.limit_error("the memory that a direct solve would take", "machine")
        # `stay` is the mean time spent in each state, so its flows are mean numbers of jumps.
        duration = horizon * lifetime
        p = Resolvent(states, fronts, 1 / duration, monitor.checkpoint).apply(run.p)
        stay = duration * p
        if 2 * states.exit_flows(stay).sum() <= tol:
            limits_seen += 1
            core = _without_dead_ends(states, p >= _NEGLIGIBLE * tol * p.max())
            classes, is_left = _classes(core)
            p = Resolvent(core.with_blocked_edge(), fronts, 1 / (_FOREVER * lifetime), monitor.checkpoint).apply(run.p)
            stay = np.maximum(stay, p * np.where(is_left[classes], _FOREVER * lifetime, duration))
            if 2 * states.exit_flows(stay).sum() <= tol < 2 * core.exit_flows(stay).sum() and horizon < _FOREVER:
                horizon *= 1e3  # probability is still on its way to what looked like a dead end
                continue
        escaping = 2 * float(states.exit_flows(stay).sum())
        monitor.update(run.t, states, min(escaping, 2.0))
        if escaping <= tol:
            run.faults.check(run.jumps, states, p, np.inf)
            p[states.traps] = 0.0
            return Stationary(states, p / p.sum(), escaping, horizon, lifetime)
        if not follow_to_limit and (len(states) > _HOPELESS_STATES or (work > _HOPELESS_WORK and escaping > 1)):
            raise monitor.limit_error("probability that keeps moving to the edge of the set", "max_states")
        # New states are a guess, and in three dimensions twice as many cost four times as much.
        room = len(states) // 4 if work > _STEEP_WORK * len(states) else len(states) + 500
        room = max(min(room, monitor.most_states() - len(states)), 1)
        growth = grow(run.jumps, states, stay, threshold=tol / (16 * len(states.exits[1])), fading=0.0, room=room)
        keep = growth.needed.copy()
        keep[: len(states)] |= (run.p > 0) | (rounds > _ROUNDS_WITH_PRUNING or limits_seen > 1)
        monitor.require(int(np.count_nonzero(keep)))
        run.states, run.p = growth.select(run.jumps, keep, run.p)


def _without_dead_ends(states: StateSet, likely: Mask) -> StateSet:
    """The set, in which states that lead neither to a likely one nor to a truly closed class count as outside.

    Blocking the edge can close a class that is really open, and in unlimited time it would take everything.
    """
    from scipy.sparse.csgraph import breadth_first_order

    n, (classes, is_left) = len(states), _classes(states)
    is_left[classes[states.exits[1]]] = True
    goals, (starts, ends) = np.flatnonzero(likely | ~is_left[classes]), _links(states)
    backwards = _graph(np.concatenate([ends, np.full(len(goals), n)]), np.concatenate([starts, goals]), n + 1)
    leads_somewhere = np.zeros(n + 1, np.bool_)
    leads_somewhere[breadth_first_order(backwards, n, return_predecessors=False)] = True
    return replace(states, targets=np.where(leads_somewhere[states.targets], states.targets, OUTSIDE))


def _classes(states: StateSet) -> tuple[Indices, Mask]:
    """Each state's communicating class, and for each class whether a jump leads from it to another."""
    from scipy.sparse.csgraph import connected_components

    starts, ends = _links(states)
    n_classes, classes = connected_components(_graph(starts, ends, len(states)), connection="strong")
    is_left = np.zeros(n_classes, np.bool_)
    is_left[classes[starts[classes[starts] != classes[ends]]]] = True
    return classes, is_left


def _links(states: StateSet) -> tuple[Ints, Ints]:
    inside = (states.rates > 0) & (states.targets != OUTSIDE)
    return np.nonzero(inside)[1], states.targets[inside].astype(np.int64)


def _graph(starts: Ints, ends: Ints, n: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(starts)), (starts.astype(np.int32), ends.astype(np.int32))), (n, n))
