"""The passage under constant rates, on a set that grows until what escapes from it no longer matters."""

import math
from dataclasses import replace

import numpy as np

from ..._errors import LimitError
from ..._kernels.jit import Floats, Ints, Mask
from ..._sets.classes import communicating_classes, leading_to
from ..._sets.growth import grow
from ..._sets.states import OUTSIDE, StateSet, arrange, gather_states
from ..passage import PASSED, WAITING
from ..run import Run
from ..tightening import SMALLEST_PROBABILITY
from .absorption import Absorbed, absorb
from .beyond import Beyond, Drift
from .moments import NEEDED_DOUBLINGS, Moments, extrapolate, never

_SAFETY = 10  # what escapes is taken to move the moments by up to so many times its share
_CONTRAST = 10  # an answer is checked against that of a set which loses so many times as much
_LEAST_FLOW = 1e-290
# The decades by which one growth follows the flows, and their increase.
_FIRST_STRIDE, _LONGEST_STRIDE, _LENGTHENING = 4.0, 300.0, 1.5
_MUCH = 1e-3  # a share that escapes
# The work, in about nanoseconds, for paths that are too rare to matter unless they then wait for very long.
_CHEAP, _CHEAP_WITH_FEEDBACK, _AFFORDABLE = 3e7, 3e8, 3e9
_FEW_STATES, _ENOUGH_TO_DIVERGE, _MOST_PROBED = 300, 30_000, 50_000
_HOPELESS_STATES = 3_000_000  # unless the user has set a limit, if most probability still leaves so large a set
_MOST_PROBES, _MOST_BOXES, _MOST_IDLE_ROUNDS = 12, 20, 12


class LateSearch:
    """It has a set of its own, which never shrinks, and takes the rates from a run that has come to its end."""

    def __init__(self, run: Run, counts: Ints, p: Floats, has_barriers: bool, follow_to_limit: bool) -> None:
        self._run, self._jumps = run, run.jumps
        self._has_barriers, self._follow_to_limit = has_barriers, follow_to_limit
        self._states, self._p = gather_states(run.jumps, counts, p / p.sum(), run.team)
        self._beyond = Beyond(run.problem.timeline, run.jumps)
        self._boxes: list[tuple[Floats, Floats]] = []
        self._is_abandoned = np.zeros(len(self._states), np.bool_)
        self._doublings: list[Moments] = []
        # The mean counts from which a set was left, its size, and which of them had risen since a far smaller one.
        self._edge, self._edge_size = np.full(counts.shape[1], np.inf), 0
        self._is_rising = np.zeros(counts.shape[1], np.bool_)
        self._stride, self._n_probes, self._n_idle = _FIRST_STRIDE, 0, 0
        self._best: Moments | None = None
        self._last: tuple[StateSet, Floats, Absorbed] | None = None

    def find(self, rtol: float) -> Moments:
        try:
            found = self._search(rtol)
        except (LimitError, MemoryError):
            if self._best is None:
                raise
            found = self._best
        if self._is_abandoned.any():
            note = (
                "Some paths stay for over 1e280 jumps in states from which no way to the condition was found, and are "
                "taken never to pass. If there is a way, the chance is larger and the mean is too long for a number."
            )
            return found._replace(error=math.inf, note=note)
        return found

    def check_faults(self, chance: float) -> None:
        """Tell of the odd states that paths may visit, where that matters beside the chance of passing."""
        if self._last is None:
            return
        (states, p, found), faults = self._last, self._run.faults
        with np.errstate(over="ignore"):
            flows = np.where(states.targets == OUTSIDE, 0.0, states.rates * found.unit * found.stays[0])
        visits = p + np.bincount(np.maximum(states.targets, 0).ravel(), flows.ravel(), len(states))
        faults.enough = min(faults.enough, 1e-12 * chance or math.inf)
        faults.check(self._jumps, states, np.minimum(visits, 1.0), np.inf)

    def _search(self, rtol: float) -> Moments:
        """The best answer loses little, and agrees with an `earlier` one that lost far more.

        From then on rarer paths are followed while that is cheap, since one may wait for long enough to matter.
        """
        earlier: list[tuple[float, Moments]] = []  # with their shares
        spare, spent = math.inf, 0.0
        while True:
            can_pass, is_live = self._classify()
            if not self._p[is_live].any():
                return never(0.0)
            if (found := absorb(self._states, self._p, is_live, self._run.monitor, spare)) is None:
                assert self._best
                return self._best
            self._last, spent, spare = (self._states, self._p, found), spent + found.work, spare - found.work
            if (state := found.lingering) is not None:
                if can_pass[state]:
                    return _too_long(found, rtol)
                self._best, earlier, spare = None, [], math.inf
                self._probe(state, found)
                continue
            if (moments := found.moments).chance + found.escaped[0] < SMALLEST_PROBABILITY:
                return never(SMALLEST_PROBABILITY)
            # The variance is a difference.
            magnified = 1 + (moments.mean / moments.deviation) ** 2 if moments.deviation > 0 else 1.0
            error, enough = magnified * (_SAFETY * found.share + found.rounding), rtol / (2 * _SAFETY * magnified)
            if self._n_idle > _MOST_IDLE_ROUNDS or found.escaped.max() <= _LEAST_FLOW:
                return moments._replace(error=error)
            coarser = [other for share, other in earlier if share >= _CONTRAST * found.share]
            change = moments.distance(coarser[-1]) if coarser else math.inf
            earlier.append((found.share, moments))
            if found.share <= enough and change <= max(rtol / 2, magnified * found.rounding):
                spare = spare if self._best else self._spare_work(found, spent)
                self._best = moments._replace(error=error + change, note=self._caveat(found))
            elif self._best and (found.share > enough or moments.distance(self._best) > self._best.error):
                self._best, spare = None, math.inf
            if self._best and found.work > spare:
                return self._best
            self._doublings.append(moments)
            wanted = found.share**2 if self._best else min(enough, found.share / _CONTRAST) / 2
            goals = np.maximum(wanted * found.passed, _LEAST_FLOW / 10)
            if found.share > enough and (limit := self._follow_drift(found, goals, rtol)):
                return limit
            self._grow_towards(found, goals)

    def _classify(self) -> tuple[Mask, Mask]:
        """The states with a way to the condition inside the set, and those that may have one at all."""
        states = self._states
        can_pass = leading_to(states, states.counts[:, -1] == PASSED)
        is_waiting = states.counts[:, -1] == WAITING
        is_open = np.zeros(len(states), np.bool_)
        is_open[states.exits[1]] = True
        is_hopeless = self._is_abandoned & ~can_pass
        for box in self._boxes:
            is_hopeless |= _are_within(states.counts, box)
        tried = np.flatnonzero(is_open & ~can_pass & ~is_hopeless)
        for state in tried[:: 1 + len(tried) // _MOST_BOXES]:
            if not is_hopeless[state] and (found := self._beyond.hopeless_box(states.counts[state])):
                self._boxes.append(found)
                is_hopeless |= _are_within(states.counts, found)
        is_open[states.traps] = True  # so that the chance of meeting one is found
        is_live = can_pass | (leading_to(states, is_open & ~is_hopeless) & ~is_hopeless)
        is_live[states.traps] = False
        return can_pass & is_waiting, is_live & is_waiting

    def _probe(self, state: int, found: Absorbed) -> None:
        """Look for a way out of the state's class however unlikely it is, and in the end abandon the class."""
        classes = communicating_classes(self._states)
        is_inside, self._n_probes = classes == classes[state], self._n_probes + 1
        if self._n_probes > _MOST_PROBES or len(classes) > _MOST_PROBED:
            self._is_abandoned |= is_inside
        else:
            self._grow(found.unit * is_inside, _LEAST_FLOW)
        self._doublings = []

    def _follow_drift(self, found: Absorbed, goals: Floats, rtol: float) -> Moments | None:
        """Where no set is large enough, since probability drifts off or wanders without end: the limit, if it shows."""
        counts, escapes = self._states.counts, found.escapes[0]
        if not escapes.any() or len(counts) < 1.4 * self._edge_size:
            return None
        before, self._edge = self._edge, np.einsum("n,ns->s", escapes / escapes.sum(), counts)
        is_rising = (self._edge > 1.05 * before) & (self._edge > 20)
        self._is_rising, self._edge_size = is_rising, len(counts)
        if len(counts) < 2 * _FEW_STATES or not is_rising.any():
            return None
        is_outer = counts[:, is_rising].sum(axis=1) > self._edge[is_rising].sum() / 2
        drift = self._beyond.drift(counts[is_outer], found.stays[0, is_outer], is_rising)
        if drift is Drift.RETURNS:
            return None
        if np.any(found.escapes[:, ~is_outer].sum(axis=1) > 10 * goals):
            self._stride *= _LENGTHENING**4  # each round doubles the set, however little the other edges need
            return None
        if len(self._doublings) < NEEDED_DOUBLINGS:
            return None
        if found.passed[0] < SMALLEST_PROBABILITY:
            return never(SMALLEST_PROBABILITY) if drift is Drift.LEAVES else None
        may_diverge = (
            drift is Drift.BALANCED and len(counts) > _ENOUGH_TO_DIVERGE and not found.is_ending[is_outer].any()
        )
        limit = extrapolate(self._doublings, found.rounding, may_diverge)
        if limit.error > max(rtol / 2, 100 * found.rounding):
            return None
        if limit.deviation == math.inf:
            note = (
                f"The {'mean' if limit.mean == math.inf else 'standard deviation'} is infinite: it grows without end "
                "with the state set, since the counts wander with next to no drift however high they get."
            )
        else:
            note = "Paths that drift off to ever higher counts are taken never to return." * (drift is Drift.LEAVES)
        return limit._replace(note=note)

    def _grow_towards(self, found: Absorbed, goals: Floats) -> None:
        """`goals` are what may escape in each stage. The weights make the first of them stand for all."""
        weights, n = goals.min() / goals, len(self._states)
        escaping = float(np.einsum("k,k", weights, found.escaped))
        flow = max(float(goals.min()), escaping * 10.0**-self._stride)
        with np.errstate(over="ignore"):
            stay = np.minimum(np.einsum("k,kn->n", weights, found.stays) * found.unit, 1e300)
        if self._grow(stay, min(flow, escaping / 10) / (4 * len(self._states.exits[1]))):
            self._stride = min(self._stride * _LENGTHENING, _LONGEST_STRIDE)
        if self._jumps.has_draws and found.share > _MUCH and self._is_rising.sum() == 1:
            self._extend(int(self._is_rising.argmax()), min(2 * n, self._run.monitor.most_states()))
        self._n_idle = self._n_idle + 1 if len(self._states) == n else 0
        if abs(len(self._states) - 2 * n) > n / 50:
            self._doublings = []
        if len(self._states) > _HOPELESS_STATES and found.share > _MUCH and not self._follow_to_limit:
            raise self._run.monitor.limit_error(f"the default limit of {_HOPELESS_STATES:,} states", "max_states")

    def _grow(self, stay: Floats, threshold: float) -> bool:
        """At most double the set. False if it needed more."""
        run, states, n = self._run, self._states, len(self._states)
        run.monitor.require(n + 1)
        room = min(max(n, _FEW_STATES), run.monitor.most_states() - n)
        negligible = max(threshold / float(stay.sum()), 1e-300)
        jumps = self._jumps = replace(self._jumps, negligible=min(self._jumps.negligible, negligible))
        growth = grow(jumps, states, stay, threshold=threshold, fading=0.0, room=room, team=run.team)
        run.monitor.checkpoint()
        self._add(growth.new)
        return growth.complete

    def _extend(self, species: int, size: int) -> None:
        """Fill the set up to a size, from a shifted copy of it. A growth follows draws only a short way."""
        if size > len(self._states):
            waiting = self._states.counts[self._states.counts[:, -1] == WAITING]
            new = waiting[np.argsort(waiting[:, species], kind="stable")[: size - len(self._states)]]
            new[:, species] += np.ptp(waiting[:, species]) + 1
            self._add(new[~self._beyond.is_at_an_end(new)])

    def _add(self, new: Ints) -> None:
        run, n = self._run, len(self._states)
        numbers, chosen = np.arange(1.0, n + 1), np.arange(n + len(new))
        self._states, places = arrange(self._jumps, self._states.counts, new, chosen, numbers, run.team)
        old = places.astype(np.int64)
        self._p, self._is_abandoned = np.append(0.0, self._p)[old], np.append(False, self._is_abandoned)[old]
        run.monitor.update(run.t, self._states, 0.0)

    def _spare_work(self, found: Absorbed, spent: float) -> float:
        """Feedback builds deep wells out of fast reactions. A reaction that mostly leaves the set may lead to one."""
        states, stay = self._states, found.stays[0] * found.unit
        channels = states.channel_of(np.arange(len(states.rates)))
        leaving = np.bincount(channels[states.exits[0]], states.exit_flows(stay), len(channels))
        flows = np.bincount(channels, np.einsum("kn,n->k", states.rates, stay), len(channels))
        if np.any(leaving > 0.1 * flows):
            return max(_AFFORDABLE, 10 * spent)
        return _CHEAP_WITH_FEEDBACK if self._has_barriers else _CHEAP

    def _caveat(self, found: Absorbed) -> str:
        return self._has_barriers * (
            f"Paths with a chance of {found.escaped[0]:.0e} in all were not followed. No sign was found that they "
            "wait long enough to change the mean, but that cannot be ruled out."
        )


def _are_within(counts: Ints, box: tuple[Floats, Floats]) -> Mask:
    return np.asarray(((box[0] <= counts) & (counts <= box[1])).all(axis=1))


def _too_long(found: Absorbed, rtol: float) -> Moments:
    """Where no path is seen to fail, those that linger pass in the end."""
    is_sure = not found.has_failures and found.escaped[0] < rtol / _SAFETY
    note = "The mean is too long for a number: some paths make over 1e280 jumps before the condition holds."
    return Moments(1.0 if is_sure else math.nan, math.inf, math.inf, math.inf, note)
