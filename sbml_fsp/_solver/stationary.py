"""The stationary distribution, on a set that grows until next to nothing would leave it.

On a set with a closed edge, the resolvent with a vanishing shift takes any start to its limit, with each
closed class weighed by the chance of ending there. The set is large enough if less than the tolerance
would cross its edge on the whole way to the limit, or during a horizon spent in it.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._errors import FspError, LimitError
from .._kernels.jit import Floats, Ints
from .._linear.aggregation import ROUGH, solve_by_aggregation
from .._linear.dissection import dissect, graph_of, least_multiplications
from .._linear.resolvent import Resolvent, costs
from .._network.formulas.signs import is_never_negative
from .._network.influence import causes, feedback_groups, has_nonlinear_feedback, is_finite, is_linear, upstream
from .._network.network import Network
from .._sets.classes import are_left, communicating_classes, dead_ends, with_returning_edge
from .._sets.growth import grow
from .._sets.jumps import describe
from .._sets.states import OUTSIDE, StateSet
from .attractors import Attractors
from .run import Run

# Horizons, in lifetimes of the slowest reaction. Only the first has to be reached.
_HORIZONS = (1e3, 1e8, 1e15, 1e30, 1e60)
_FURTHEST_HORIZONS = (1e120, 1e200)  # for a mode that the rate equations have shown
_PROMISED_HORIZON = 1e15
_LONGEST_WAY, _FOREVER = 1e40, 1e60  # times the horizon, or the last of the usual ones
_RETURN_TOL = 1e-3  # for the question whether a mode is left
_NEGLIGIBLE = 1e-3  # of the tolerance
# The work in one solve that a further horizon may take, up to the promised one and beyond it. A unit is about
# a nanosecond.
_AFFORDABLE, _CHEAP = 3e9, 2e7
_CHEAP_WITH_FEEDBACK = 2e8  # only such networks have barriers, and so they are looked at further
_ALWAYS_DIRECT = 3000  # states
_DEAREST_CUT = 200  # multiplications for each state; where the first cut alone takes more, iterating is quicker
_ITERATIVE_WORK = 8000  # for each state
_SUSPICIOUS_STATES = 5000  # from here on, a set that keeps leaking is examined each time that it has grown fourfold
_HOPELESS_STATES = 10_000_000  # unless the user has set a limit, if most probability still leaves so large a set
_ROUNDS_WITH_PRUNING = 50  # after these, or a third limit that fails, the set only grows, so it cannot cycle


class NoSteadyStateError(LimitError):
    """There is evidence that some counts grow without end."""


@dataclass(frozen=True)
class Stationary:
    states: StateSet
    p: Floats
    error: float
    horizon: float  # in lifetimes; infinite if nothing can leave the limit
    lifetime: float
    start: Floats  # on this set
    stay: Floats  # the mean time spent in each state, on the way and within the horizon
    work: float  # of one solve
    may_miss_modes: bool = False  # since the promised horizon was too dear
    has_barriers: bool = False  # the network is of a kind that may have modes beyond any horizon
    missed_mode: Floats | None = None  # the counts at one that lies beyond this horizon


def find_stationary(run: Run, tol: float, follow_to_limit: bool) -> Stationary:
    """The limit of the run's present distribution under its present, constant rates."""
    search, network = _Search(run, tol, follow_to_limit), run.problem.network
    best = _within_horizons(search, network, run.problem.changes)
    if best.horizon == math.inf or is_linear(network):
        return best
    if run.jumps.events:  # the rate equations know nothing of them
        return replace(best, has_barriers=True)
    n_species, problem = len(network.species), run.problem.unrelayed or run.problem
    attractors = Attractors(
        problem, run.t, best.states.counts[best.p.argmax(), :n_species], int(best.states.counts.max())
    )
    further = [horizon for horizon in (*_HORIZONS, *_FURTHEST_HORIZONS) if horizon > best.horizon]
    while (missed := _missed_mode(run, tol, attractors, best)) is not None and further and not best.may_miss_modes:
        try:
            best = search.extend(best, further.pop(0), _AFFORDABLE)
        except LimitError:
            break
    return replace(best, has_barriers=best.horizon < math.inf, missed_mode=missed)


def _missed_mode(run: Run, tol: float, attractors: Attractors, found: Stationary) -> Floats | None:
    """An attractor that has no weight in the limit, and is not shown to be left again within the horizon."""
    counts = found.states.counts
    for point in attractors.lighter_than(tol, counts, found.p) if found.horizon < math.inf else ():
        if not len(there := attractors.states_at(point, counts)):
            return point
        returning = copy(run)
        returning.states, returning.p = found.states, np.bincount(there, minlength=len(counts)) / len(there)
        try:
            limit = _Search(returning, _RETURN_TOL, follow_to_limit=False).settle(found.horizon, _AFFORDABLE)
        except FspError:
            return point
        left = attractors.lighter_than(_RETURN_TOL, limit.states.counts, limit.p)
        if not any(np.array_equal(point, other) for other in left):
            return point
    return None


def _within_horizons(search: "_Search", network: Network, changes: Ints) -> Stationary:
    """The limit within the furthest horizon that can be afforded. It makes the nearer ones needless."""
    best, is_plain = search.settle(_HORIZONS[0], math.inf), not has_nonlinear_feedback(network, changes)
    too_little: dict[float, float] = {}  # for each horizon that has failed, the work that it was allowed
    has_seen_mode = False

    def is_promised(horizon: float) -> bool:
        return horizon <= _PROMISED_HORIZON and not (is_plain and _is_balanced(best))

    def most_work(horizon: float) -> float:
        if is_promised(horizon):
            return math.inf if is_plain or is_finite(network, changes) else _AFFORDABLE
        return _CHEAP if is_plain else _CHEAP_WITH_FEEDBACK

    while further := [horizon for horizon in _HORIZONS if horizon > best.horizon]:
        horizon = next((far for far in reversed(further) if most_work(far) > too_little.get(far, 0.0)), None)
        if horizon is None:
            return replace(best, may_miss_modes=is_promised(further[0]) or has_seen_mode)
        try:
            best = search.extend(best, horizon, most_work(horizon))
        except LimitError:
            too_little[horizon], has_seen_mode = most_work(horizon), search.has_seen_mode
    return best


def _escaping(states: StateSet, stay: Floats) -> float:
    """The error from the probability that leaves the set, which counts twice as in the ledger."""
    return 2 * float(states.exit_flows(stay).sum())


def _is_balanced(found: Stationary) -> bool:
    """Whether next to none of each reaction's jumps leave the set. Those of a rare way out all would."""
    states, p = found.states, found.p
    leaving = np.bincount(states.channel_of(states.exits[0]), states.exit_flows(p), len(states.rates))
    flows = np.bincount(states.channel_of(np.arange(len(leaving))), np.einsum("kn,n->k", states.rates, p), len(leaving))
    return bool(np.all(leaving <= 1e-4 * flows))


class _Limit(NamedTuple):
    p: Floats
    passing: Floats  # the mean time spent in each state that is left for good
    error: float  # of the linear solve
    core: StateSet  # in which dead ends count as outside


class _Search:
    """`stay` is the mean time spent in each state, so its flows are mean numbers of jumps."""

    def __init__(self, run: Run, tol: float, follow_to_limit: bool) -> None:
        self._run, self._tol, self._follow_to_limit = run, tol, follow_to_limit
        self._guide = run.p  # the last solution with an open edge, on the present set
        self._examined, self._work, self._most_work = _SUSPICIOUS_STATES // 4, 0.0, math.inf
        self._furthest = _HORIZONS[-1]
        self.has_seen_mode = False  # beyond the present horizon

    def extend(self, found: Stationary, horizon: float, most_work: float) -> Stationary:
        """As `settle`, from the limit within a nearer horizon. That forecasts the set without a solve."""
        self._most_work, self.has_seen_mode = most_work, False
        self._afford(found.work)
        self._run.states, self._run.p, self._guide = found.states, found.start, found.p
        duration = horizon * found.lifetime
        stay = np.maximum(found.stay, duration * found.p)
        if _escaping(found.states, stay) > self._tol:
            self._grow(stay, duration, may_prune=True)
        return self.settle(horizon, most_work)

    def settle(self, horizon: float, most_work: float) -> Stationary:
        """Grow the set until it is large enough for this horizon.

        Each round makes a guide: the solution with an open edge, at a random time of about the horizon. Only when
        that stays inside is the limit itself solved for. Raises `LimitError` if one solve would take more than
        `most_work`.
        """
        run, tol, self._most_work = self._run, self._tol, most_work
        self._furthest = max(self._furthest, horizon)
        rounds, failed_limits, way, self.has_seen_mode = 0, 0, 0.0, False
        while True:
            states, lifetime, rounds = run.states, run.states.lifetime, rounds + 1
            duration = max(horizon * lifetime, way)  # `way` is what the time to the limit is known to be at least
            self._guide, _ = self._resolve(states, 1 / duration, self._guide, ROUGH)
            stay = duration * self._guide
            if _escaping(states, stay) <= tol:
                limit = self._limit(states)
                final = limit.p * horizon * lifetime
                stay = np.maximum(stay, np.maximum(limit.passing, final))
                is_closed = not limit.core.exit_flows(np.where(limit.passing > 0, 0.0, limit.p)).any()
                # A mode that the guide has not filled by now is entered so rarely that the edge could outweigh that.
                is_unreached = np.maximum(limit.p - 3 * self._guide, 0.0).sum() > tol / 4
                if _escaping(states, stay) > tol or _escaping(limit.core, final) > tol:
                    is_hidden = _escaping(states, stay) <= tol  # it goes to dead ends that the guide has not reached
                    failed_limits, way = failed_limits + 1, max(way, limit.passing.sum(), 10 * duration * is_hidden)
                elif is_unreached and not is_closed and duration < _LONGEST_WAY * self._furthest * lifetime:
                    way, self.has_seen_mode = max(1e3 * duration, 10 * limit.passing.sum()), True
                    self._most_work = max(self._most_work, _AFFORDABLE)
                else:
                    run.faults.check(run.jumps, states, limit.p, np.inf)
                    limit.p[states.traps] = 0.0
                    error, reached = _escaping(states, stay) + limit.error, math.inf if is_closed else horizon
                    p = limit.p / limit.p.sum()
                    return Stationary(states, p, error, reached, lifetime, run.p, stay, self._work)
            run.monitor.update(run.t, states, min(_escaping(states, stay), 2.0))
            if most_work == math.inf and _escaping(states, stay) > 1e-3:
                self._examine(states)
            if _escaping(states, stay) > tol:
                # A limit that leaks would have stayed for the whole duration. Within the first horizon, what leaks
                # is mostly still on its way.
                kept = max(self._guide.sum(), 1e-200) if horizon > _HORIZONS[0] else 1.0
                self._grow(stay / kept, duration, may_prune=rounds < _ROUNDS_WITH_PRUNING and failed_limits < 3)

    def _resolve(self, states: StateSet, shift: float, guess: Floats, accuracy: float) -> tuple[Floats, float]:
        """Where the start is after a random time with the mean 1/shift, and the error of that."""
        start, monitor, n = self._run.p, self._run.monitor, len(states)
        monitor.checkpoint()
        is_wide = n > _ALWAYS_DIRECT and least_multiplications(states.counts) > _DEAREST_CUT * n
        iterated = None
        may_iterate = n > _ALWAYS_DIRECT and not self._run.problem.rtol  # only the elimination has relative accuracy
        if may_iterate and (is_wide or communicating_classes(states).max() + 1 == n):
            self._afford(_ITERATIVE_WORK * n if is_wide else 100 * n)
            iterated = solve_by_aggregation(states, shift, start, guess, accuracy, monitor.checkpoint)
            if iterated[1] <= accuracy:
                return iterated
        fronts = dissect(graph_of(states.rates != 0, states.targets), states.counts, self._run.team)
        memory, work, _ = costs(fronts)
        self._afford(max(work, 100 * n))
        if memory > monitor.spare_memory():
            return iterated or solve_by_aggregation(states, shift, start, guess, accuracy, monitor.checkpoint)
        return Resolvent(states, fronts, shift, monitor.checkpoint, self._run.team).apply(start), 0.0

    def _afford(self, work: float) -> None:
        self._work = work
        if work > self._most_work:
            raise LimitError("A further horizon is too dear.")

    def _limit(self, states: StateSet) -> _Limit:
        """The limit on the present set, with each jump out of a final class returned to that class."""
        classes, forever = communicating_classes(states), _FOREVER * self._furthest * states.lifetime
        is_dead = dead_ends(states, classes, self._guide >= _NEGLIGIBLE * self._tol * self._guide.max())
        core = replace(states, targets=np.where(is_dead[states.targets], OUTSIDE, states.targets))
        is_final = ~(are_left(core, classes)[classes] | is_dead)
        targets = np.where(is_final, with_returning_edge(core, classes, self._guide), states.targets)
        guess, accuracy = np.where(is_final, self._guide, 0.0), max(self._tol / 4, 1e-14)
        p, error = self._resolve(replace(states, targets=targets), 1 / forever, guess, accuracy)
        return _Limit(p, np.where(is_final, 0.0, forever * p), error, core)

    def _grow(self, stay: Floats, duration: float, may_prune: bool) -> None:
        run, states = self._run, self._run.states
        room = max(min(len(states) + 500, run.monitor.most_states() - len(states)), 1)
        threshold = self._tol / (8 * len(states.exits[1]))
        run.jumps = replace(run.jumps, negligible=min(run.jumps.negligible, _NEGLIGIBLE * self._tol / duration))
        growth = grow(run.jumps, states, stay, threshold=threshold, fading=0.0, room=room, team=run.team)
        keep = growth.needed.copy()
        keep[: len(states)] |= (run.p > 0) | (not may_prune)
        run.monitor.require(int(np.count_nonzero(keep)))
        run.states, places = growth.select(run.jumps, keep, np.arange(1.0, len(states) + 1), run.team)
        run.p, self._guide = (np.append(0.0, p)[places.astype(np.int64)] for p in (run.p, self._guide))

    def _examine(self, states: StateSet) -> None:
        """Give up if the set is leaking because counts grow without end, or is hopelessly large."""
        run = self._run
        if len(states) > _HOPELESS_STATES and not self._follow_to_limit:
            raise run.monitor.limit_error(f"the default limit of {_HOPELESS_STATES:,} states", "max_states")
        is_due = len(states) >= min(4 * self._examined, run.monitor.most_states() / 2)
        if not is_due or run.jumps.events:
            return
        self._examined = len(states)
        if not _runaway_species(run, self._guide):
            return
        # What feeds them may yet run out. With a blocked edge it has the time to.
        limit, _ = self._resolve(
            states.with_blocked_edge(), 1 / (_FOREVER * self._furthest * states.lifetime), self._guide, ROUGH
        )
        if growing := _runaway_species(run, limit):
            raise NoSteadyStateError(
                f"No steady state exists: however high the count of {' + '.join(growing)} gets, it is on average made "
                f"at least as fast as it is removed. {run.monitor.spread()}Give it a decay, leave it out with "
                "`species`, or solve over time from given counts."
            )


def _runaway_species(run: Run, p: Floats) -> list[str]:
    """A group of species whose total does not drift back from any larger value, while all upstream has settled."""
    network, states = run.problem.network, run.states
    species, changes, flows = list(network.species), run.problem.changes.copy(), states.exit_flows(p)
    direct, is_drawn = causes(network, changes), np.zeros(changes.shape, np.bool_)
    for k, channel in enumerate(network.channels):
        for name, step in channel.random_change.items():  # only the sign of a drawn change is known
            changes[k, species.index(name)], is_drawn[k, species.index(name)] = is_never_negative(step) or -1, True
    moves = run.jumps.stoichiometry.changes[:, : len(species)] != 0  # with the jumps of any relays
    moves[: len(changes)] |= is_drawn
    leaving = np.bincount(states.channel_of(states.exits[0]), flows, len(moves)) @ moves / (flows.sum() + 1e-300)
    likely = np.flatnonzero(p > 1e-12 * p.max())
    for group in feedback_groups(direct):
        inside, above = np.isin(species, list(group)), np.isin(species, list(upstream(direct, group) - group))
        wide = inside & (np.ptp(states.counts[:, : len(species)], axis=0) > 20)
        if leaving[wide].sum() < 0.1 or leaving[above].sum() > 1e-3 or is_finite(network, changes[:, inside]):
            continue
        if is_drawn[:, wide].any() and changes[:, wide].min() < 0:
            continue
        steps, counts = changes[:, wide].sum(axis=1), states.counts[likely]
        for scale in (10, 10**3, 10**6, 10**9):
            far = counts * (np.arange(counts.shape[1]) < len(species))  # out of any relay
            far[:, np.flatnonzero(wide)] = (counts[:, np.flatnonzero(wide)] + 1) * scale
            gains = steps * np.einsum("kn,n->k", describe(run.jumps, far)[0][: len(steps)], p[likely])
            if not gains.sum() >= -1e-12 * np.abs(gains).sum() or not gains.any():
                break
        else:
            return [name for name, is_wide in zip(species, wide, strict=True) if is_wide]
    return []
