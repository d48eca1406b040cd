"""The distribution at the times of measurement, with its derivatives, on a set that grows until it is enough."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._errors import LimitError
from .._kernels.jit import Floats, Ints, Mask
from .._network.draws.outcomes import apply_events
from .._network.events import FAILED
from .._network.influence import has_nonlinear_feedback
from .._network.time.timeline import Timeline
from .._sets.faults import Faults
from .._sets.jumps import Jumps
from .._sets.keys import add_up
from .._sets.states import OUTSIDE
from .._sets.stoichiometry import index_changes
from .._solver.bursts import with_relays
from .._solver.run import Problem, jumps_in
from .duals import from_variants, product, to_blocks, to_plain, variants
from .equations import DualLaws, SegmentEquations
from .segments import DualSegment, dual_segments
from .state_sets import FixedStateSet, StateSetCache

# At level 0, the error allowed in a step and the fewest steps up to an output. Each level halves the steps.
_TOLERANCE, _FEWEST_STEPS, _ROUNDING = 3e-3, 2, 1e-14
_HORIZON, _HORIZON_WITH_FEEDBACK = 1e8, 1e15  # of a steady state, in lifetimes of the slowest reaction
_SLACK = 1e-4  # of the loss that is allowed: a state that carries less is not needed
_NO_TIME = 1e-200  # such as the time from 0 until `time > 0` holds
_MOST_GROWN = 4  # segments whose leaks are followed in one growth

# From the (variants, parameters) and the tail that may be cut: the states, their (variants, states) weights, the loss.
Start = Callable[[Floats, float], tuple[Ints, Floats, float]]


class Point(NamedTuple):
    """A choice of parameters."""

    values: Floats  # of the network's parameters
    slopes: Floats  # (parameters, derivatives)


class Output(NamedTuple):
    t: float
    values: Floats  # of the timeline's parameters
    slopes: Floats  # and their derivatives
    p: Floats  # (states, 1 + derivatives)
    lost: float  # no probability is too small by more


@dataclass
class Solution:
    state_set: FixedStateSet
    visits: Floats  # for each state, about the most probability that would be lost without it
    outputs: list[Output] = field(default_factory=list)
    lost: float = 0.0
    is_settled: bool = True
    leaks: list[tuple[float, Jumps, Floats]] = field(default_factory=list)  # each segment's loss, jumps and stays
    missing: list[tuple[Ints, Floats]] = field(
        default_factory=list
    )  # states beyond the state set, and what they missed


class RelativeSolver:
    """Solves one problem for many parameters. It keeps its state sets, step level and allowed loss between solves.

    With `rests_before`, the cells are in the steady state at the start. With `rests_after`, they are measured in the
    steady state that follows the last time. `affected` are the parameters whose derivatives may not be 0.
    """

    def __init__(
        self,
        problem: Problem,
        start: Start,
        affected: set[str],
        *,
        rests_before: bool,
        rests_after: bool,
        warn: Callable[[str], None],
    ) -> None:
        self.problem, self._start, self._warn = with_relays(problem), start, warn
        self._rests_before, self._rests_after = rests_before, rests_after
        timeline = self.problem.timeline
        is_timeless = not (
            timeline.network.changing or timeline.guards or any(rate.uses_time for rate in timeline.rates)
        )
        self._resting = timeline if is_timeless and not timeline.events else timeline.held
        self.is_timed = self._resting is not timeline or not rests_after
        self._laws = {own: DualLaws(own, affected) for own in (timeline, self._resting)}
        self._stoichiometry = index_changes(self.problem.binding.changes)
        has_feedback = (rests_before or rests_after) and has_nonlinear_feedback(problem.network, problem.changes)
        self._horizon = _HORIZON_WITH_FEEDBACK if has_feedback else _HORIZON
        self._is_drawn = any(start.uses_draws for start in problem.network.species.values())
        self._sets: StateSetCache | None = None
        self._segments: tuple[Point, tuple[list[DualSegment], Mask]] | None = None
        self.level, self.allowed = 0, 1e-12  # the accuracy of the steps; the loss that the last cells could bear

    @property
    def n_states(self) -> int:
        return len(self._sets.current) if self._sets else 0

    def segments_at(self, point: Point) -> tuple[list[DualSegment], Mask]:
        """As `dual_segments`. Those of the last point are kept, since it is solved several times."""
        if not self.is_timed:
            return [], np.zeros(point.slopes.shape[1], np.bool_)
        if self._segments is None or self._segments[0] is not point:
            span = self.problem.start.t, float(self.problem.times[-1])
            self._segments = point, dual_segments(self.problem.timeline, *point, *span)
        return self._segments[1]

    def solve(self, point: Point, level: int, checkpoint: Callable[[], None], explains: bool) -> Solution:
        """On the present state set. With `explains`, it warns of odd states as `solve` does."""
        timeline, t0, times = self.problem.timeline, self.problem.start.t, self.problem.times
        segments, _ = self.segments_at(point)
        if self._sets is None:
            segment = next(timeline.segments(point.values, t0, t0))
            jumps = self._jumps(timeline, DualSegment(segment, point.slopes, np.empty(0), {}), t0)[0]
            self._sets = StateSetCache(FixedStateSet(jumps, self._started(point)[0]))
        run = DualRun(self, Solution(self._sets.current, np.zeros(self.n_states)), point, checkpoint, explains)
        if self._rests_before and self.is_timed:
            run.rest(t0)
        for before, dual in zip([None, *segments], segments, strict=False):
            run.follow(before, dual, times[:0] if self._rests_after else times, level)
        if self._rests_after:
            at_rest = run.rest(float(times[-1]))
            run.record(float(times[-1]), segments[-1] if segments else at_rest)
        return run.solution

    def enlarge(self, solution: Solution, most_states: float) -> bool:
        """Move to a state set that should lose less than is `allowed`. False if no state would help."""
        assert self._sets
        state_set = solution.state_set
        if self._sets.move_to_larger(most_states):
            return True
        leaks = sorted(solution.leaks, key=lambda leak: -leak[0])
        found = [counts[p > self.allowed / (1e3 * len(p))] for counts, p in solution.missing]
        allowed = self.allowed / len(leaks)
        found += [state_set.beyond(jumps, stays, allowed) for lost, jumps, stays in leaks[:_MOST_GROWN] if lost]
        if not sum(map(len, found)):
            return False
        larger = FixedStateSet(leaks[0][1], np.concatenate([state_set.counts, *found]))
        if len(larger) > most_states:
            self._sets.restart()
            doubt = " steady_state tells whether the counts settle at all." * (self._rests_before or self._rests_after)
            raise LimitError(
                f"The likelihood needs more than {most_states:,.0f} states. Raise max_states, or observe fewer "
                f"species.{doubt}"
            )
        self._sets.insert(larger)
        return True

    def shrink(self, solution: Solution) -> None:
        """Next time, start from a smaller state set if this solution has left most of its own empty."""
        assert self._sets
        is_needed = solution.visits > _SLACK * self.allowed
        if not self._sets.move_to_smaller(int(np.count_nonzero(is_needed))):
            self._sets.insert(FixedStateSet(solution.leaks[0][1], solution.state_set.counts[is_needed]))

    def _started(self, point: Point) -> tuple[Ints, Floats, float]:
        """The states at the start, their plain dual probabilities, and the mass that is cut off."""
        tried = variants(*point) if self._is_drawn else point.values[None]
        counts, weights, lost = self._start(tried, self.allowed / 100)
        p = from_variants(weights) if self._is_drawn else np.pad(weights.T, ((0, 0), (0, point.slopes.shape[1])))
        return np.pad(counts, ((0, 0), (0, int(self.problem.unrelayed is not None)))), p, lost

    def _jumps(self, timeline: Timeline, dual: DualSegment, t: float) -> tuple[Jumps, DualLaws]:
        compiler, segment = self._laws[timeline], dual.segment
        problem = self.problem if timeline is self.problem.timeline else replace(self.problem, timeline=timeline)
        span = float(problem.times[-1]) - problem.start.t or 1.0
        negligible = self.allowed / (100 * span * (self._horizon if timeline is self._resting else 1.0))
        return jumps_in(
            problem, segment, compiler.laws(t, segment.values), self._stoichiometry, t, negligible
        ), compiler


class DualRun:
    """One solve, for one choice of parameters. `_y` is the (blocks, states, WIDTH) dual probabilities."""

    def __init__(
        self, solver: RelativeSolver, solution: Solution, point: Point, checkpoint: Callable[[], None], explains: bool
    ) -> None:
        self._solver, self.solution, self._point, self._checkpoint = solver, solution, point, checkpoint
        self._explains, self._state_set, self._length = explains, solution.state_set, math.inf
        self._equations: SegmentEquations | None = None
        if solver._is_drawn or len(solver.problem.start.p) > 1:
            counts, p, solution.lost = solver._started(point)
            self._y = self._placed(counts, p)
        else:  # one state, which every state set has
            self._y = self._state_set.remembered("start", lambda: self._placed(*solver._started(point)[:2])).copy()

    def rest(self, t: float) -> DualSegment:
        """Settle with the parameters of the time `t`: before its events at the start, and after them at the end."""
        solver, (values, slopes) = self._solver, self._point
        timeline, resting = solver.problem.timeline, solver._resting
        if resting is not timeline:
            if timeline.network.changing:
                moment = float(np.nextafter(t, math.inf)) if solver._rests_after and self._equations else t
                held = from_variants(np.array([timeline.values_held_at(v, moment) for v in variants(values, slopes)]))
                values, slopes = held[:, 0], np.nan_to_num(held[:, 1:])
            else:
                values, slopes = np.append(values, t), np.pad(slopes, ((0, 1), (0, 0)))
        (at_rest,), _ = dual_segments(resting, values, slopes, t, t)
        if resting.events and self._equations is None:
            self._fire(resting, at_rest, t)
        equations = self._enter(resting, at_rest, t)
        self.solution.is_settled &= equations.settle(self._y, solver._horizon)
        self._leave(resting, equations, t)
        return at_rest

    def follow(self, before: DualSegment | None, dual: DualSegment, times: Floats, level: int) -> None:
        """Fire a segment's events, integrate to its end, and record the `times` that lie in it."""
        solver, segment, timeline = self._solver, dual.segment, self._solver.problem.timeline
        t = entered = max(segment.start, solver.problem.start.t)
        end = min(segment.end, float(solver.problem.times[-1]))
        # If a switch comes later by dt, the old rates act for that much longer, and the new ones that much less.
        delays = to_blocks(np.append(0.0, dual.delays))[:, None] if before and dual.delays.any() else None
        if delays is not None and self._equations:
            self._y += delays * self._equations.change(self._y[0, :, 0], t)[:, None]
        if timeline.events and not (solver.problem.resumed and before is None):
            self._fire(timeline, dual, t)
        self._equations = equations = self._enter(timeline, dual, t)
        if delays is not None:
            self._y -= delays * equations.change(self._y[0, :, 0], t)[:, None]
        tolerance = max(_TOLERANCE / 16**level, _ROUNDING)
        for stop, is_output in _stops(times[(t <= times) & (times < segment.end)].tolist(), end):
            if stop - t > _NO_TIME:
                longest = max((stop - entered) / (_FEWEST_STEPS * 2**level), 1e-12 * abs(stop))
                self._length = equations.advance(self._y, t, stop, longest, tolerance, self._length, self._checkpoint)
            t = stop
            if is_output:
                self.record(t, dual, float(equations.leaks.sum()))
        self._leave(timeline, equations, t)

    def record(self, t: float, dual: DualSegment, lost: float = 0.0) -> None:
        p = to_plain(self._y, self._point.slopes.shape[1]).copy()
        self.solution.outputs.append(Output(t, dual.segment.values, dual.slopes, p, self.solution.lost + lost))

    def _enter(self, timeline: Timeline, dual: DualSegment, t: float) -> SegmentEquations:
        self._checkpoint()
        self.solution.visits += np.abs(self._y[0, :, 0])
        jumps, compiler = self._solver._jumps(timeline, dual, t)
        return SegmentEquations(
            self._state_set, jumps, compiler.split(compiler.laws(t, dual.segment.values)), dual.slopes
        )

    def _leave(self, timeline: Timeline, equations: SegmentEquations, t: float) -> None:
        jumps, lost = equations.jumps, float(equations.leaks.sum())
        if len(jumps.varying):
            jumps = replace(
                jumps, times=np.append(np.linspace(jumps.start, min(t, jumps.last), 20), equations.peak_times)
            )
        self.solution.lost += lost
        self.solution.visits += equations.departures + np.abs(self._y[0, :, 0])
        self.solution.leaks.append((lost, jumps, equations.stays))
        trapped = np.where(np.isnan(equations.invalid_at), 0.0, equations.leaks)
        if self._explains or trapped.any():
            faults, states = self._faults(timeline), self._state_set.states(jumps)
            if trapped.sum() > faults.enough:
                faults.check_rates(
                    jumps, states.counts[trapped.argmax()], min(equations.invalid_at[trapped.argmax()], t)
                )
            faults.check(jumps, states, np.maximum(equations.stays / (equations.stays.sum() + 1e-300), trapped), t)
            faults.conclude()

    def _faults(self, timeline: Timeline) -> Faults:
        return Faults(timeline, 1e-6, 1.0, self._solver._warn if self._explains else lambda message: None)

    def _fire(self, timeline: Timeline, dual: DualSegment, t: float) -> None:
        instant = timeline.instant(dual.segment, t, self._solver.problem.start.t)
        p = to_plain(self._y, dual.slopes.shape[1])
        held, has_draws = np.flatnonzero(p.any(axis=1)), len(instant.rules.slots) > 0
        if has_draws:
            tried = variants(instant.variants[0], dual.slopes)
            times = np.full(len(tried), t)
            for variant, arrival in dual.arrivals.items() if t == dual.segment.start else ():
                times[variant], tried[variant] = arrival.t, arrival.values
            instant = instant._replace(variants=tried, times=times)
        self.solution.visits += np.abs(p[:, 0])
        before, p = self._state_set.counts[held], p[held]
        cuts = np.minimum(self._solver.allowed / (1e4 * len(p) * np.abs(p[:, 0]) + 1e-300), 1e-6)
        landings = apply_events(instant, before, before, cuts)
        moved = product(p[landings.origins], from_variants(landings.weights)) if has_draws else p[landings.origins]
        self._faults(timeline).check_instant(landings, before, moved[:, 0], t)
        is_fine = landings.reports[:, 0] & FAILED == 0
        self.solution.lost += float(np.abs(moved[~is_fine, 0]).sum() + np.abs(p[:, 0]) @ landings.lost)
        self._y = self._placed(landings.counts[is_fine], moved[is_fine])

    def _placed(self, counts: Ints, p: Floats) -> Floats:
        places = self._state_set.find(counts)
        if (is_missing := places == OUTSIDE).any():
            self.solution.missing.append((counts[is_missing], np.abs(p[is_missing, 0])))
            self.solution.lost += float(np.abs(p[is_missing, 0]).sum())
        return to_blocks(np.column_stack([add_up(places + 1, lane, len(self._state_set) + 1)[1:] for lane in p.T]))


def _stops(outputs: Iterable[float], end: float) -> Iterator[tuple[float, bool]]:
    yield from ((t, True) for t in outputs)
    yield end, False
