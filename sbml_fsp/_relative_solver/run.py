"""A distribution and its derivatives on their way through the timeline, on one fixed set of states."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.draws.outcomes import apply_events
from .._network.events import FAILED
from .._network.time.timeline import Timeline
from .._sets.faults import Faults
from .._sets.jumps import Jumps
from .._sets.keys import add_up
from .._sets.states import OUTSIDE
from .duals import from_variants, product, to_blocks, to_plain, variants
from .equations import SegmentEquations
from .problem import DualProblem, Point
from .segments import DualSegment
from .state_sets import FixedStateSet, find_rows

_NO_TIME = 1e-200  # such as the time from 0 until `time > 0` holds


class Precision(NamedTuple):
    allowed: float  # the probability that may be lost
    level: int
    horizon: float
    settled: float  # the relative error that iterations may leave in a steady state


class Rest(NamedTuple):
    segment: DualSegment
    p: Floats  # on the way to the limit, and in it
    lost: float


class Output(NamedTuple):
    t: float
    values: Floats  # of the timeline's parameters
    p: Floats  # (states, 1 + derivatives)
    lost: float  # no probability is too small by more


@dataclass
class Solution:
    state_set: FixedStateSet
    visits: Floats  # for each state, about the most probability that would be lost without it
    outputs: list[Output] = field(default_factory=list)
    lost: float = 0.0
    unsettled: float = 0.0  # the relative error of each probability that steady states have left
    is_open: bool = False  # whether there are more states
    is_stepped: bool = False  # whether it depends on the level
    methods: dict[str, None] = field(default_factory=dict)  # those that were used, in words
    rests: list[Rest] = field(default_factory=list)
    leaks: list[tuple[float, Jumps, Floats]] = field(default_factory=list)  # each segment's loss, jumps and stays
    missing: list[tuple[Ints, Floats]] = field(default_factory=list)  # states beyond the set, and what they missed


class DualRun:
    """One solve, for one choice of parameters. `_y` is the (blocks, states, WIDTH) dual probabilities."""

    def __init__(
        self,
        problem: DualProblem,
        state_set: FixedStateSet,
        point: Point,
        precision: Precision,
        checkpoint: Callable[[], None],
        explains: bool,
    ) -> None:
        self._problem, self._state_set, self._point, self._precision = problem, state_set, point, precision
        self._allowed = allowed = precision.allowed
        self._checkpoint, self._explains, self._length = checkpoint, explains, math.inf
        self.solution = Solution(state_set, np.zeros(len(state_set)))
        self._equations: SegmentEquations | None = None
        if problem.has_drawn_start or len(problem.plain.start.p) > 1:
            counts, p, self.solution.lost = problem.started(point, allowed)
            self._y = self._placed(counts, p)
        else:  # one state, which every state set has
            self._y = state_set.remembered("start", lambda: self._placed(*problem.started(point, allowed)[:2])).copy()

    def rest(self, at_rest: DualSegment, t: float) -> None:
        resting, precision = self._problem.resting, self._precision
        if resting.events and self._equations is None:
            self._fire(resting, at_rest, t)
        equations = self._enter(resting, at_rest, t, precision.horizon)
        may_sweep = precision.horizon == self._problem.horizon
        self.solution.unsettled += equations.settle(
            self._y, precision.horizon, self._allowed, may_sweep * precision.settled
        )
        self.solution.rests.append(Rest(at_rest, equations.stays / equations.stays.sum(), float(equations.leaks.sum())))
        self._leave(resting, equations, t)

    def follow(self, before: DualSegment | None, dual: DualSegment, times: Floats) -> None:
        """Fire a segment's events, integrate to its end, and record the `times` that lie in it."""
        problem, segment, timeline = self._problem.plain, dual.segment, self._problem.plain.timeline
        t = max(segment.start, problem.start.t)
        end = min(segment.end, float(problem.times[-1]))
        # If a switch comes later by dt, the old rates act for that much longer, and the new ones that much less.
        delays = to_blocks(np.append(0.0, dual.delays))[:, None] if before and dual.delays.any() else None
        if delays is not None and self._equations:
            self._y += delays * self._equations.change(self._y[0, :, 0], t)[:, None]
        if timeline.events and not (problem.resumed and before is None):
            self._fire(timeline, dual, t)
        self._equations = equations = self._enter(timeline, dual, t)
        if delays is not None:
            self._y -= delays * equations.change(self._y[0, :, 0], t)[:, None]
            self._y = equations.without_relays(self._y)
        outputs = times[(t <= times) & (times < segment.end)].tolist()
        equations.choose_method(end - t, len(outputs))
        for stop, is_output in [*((output, True) for output in outputs), (end, False)]:
            if stop - t > _NO_TIME:
                self.solution.is_stepped |= equations.is_stepped
                self._length = equations.advance(self._y, t, stop, self._precision.level, self._allowed, self._length)
            t = stop
            if is_output:
                self.record(t, dual, equations.lost)
        self._leave(timeline, equations, t)

    def record(self, t: float, dual: DualSegment, lost: float = 0.0) -> None:
        p = to_plain(self._y, self._point.slopes.shape[1]).copy()
        self.solution.outputs.append(Output(t, dual.segment.values, p, self.solution.lost + lost))

    def _enter(self, timeline: Timeline, dual: DualSegment, t: float, horizon: float = 1.0) -> SegmentEquations:
        self._checkpoint()
        self.solution.visits += np.abs(self._y[0, :, 0])
        jumps = self._problem.jumps(timeline, dual.segment, t, self._allowed, horizon)
        compiler = self._problem.laws[timeline]
        split = compiler.split(compiler.laws(t, dual.segment.values))
        return SegmentEquations(self._state_set, jumps, split, dual.slopes, self._checkpoint)

    def _leave(self, timeline: Timeline, equations: SegmentEquations, t: float) -> None:
        jumps, lost = equations.jumps, float(equations.leaks.sum())
        if len(jumps.varying):
            jumps = replace(
                jumps, times=np.append(np.linspace(jumps.start, min(t, jumps.last), 20), equations.peak_times)
            )
        self.solution.lost += equations.lost
        self.solution.is_open |= equations.is_open
        self.solution.methods |= equations.methods
        self.solution.visits += equations.departures + np.abs(self._y[0, :, 0])
        self.solution.leaks.append((lost, jumps, equations.stays))
        if self._explains or not np.isnan(equations.invalid_at).all():
            trapped = np.where(np.isnan(equations.invalid_at), 0.0, equations.leaks)
            faults, states = self._faults(timeline), self._state_set.states(jumps)
            if trapped.sum() > faults.enough:
                faults.check_rates(
                    jumps, states.counts[trapped.argmax()], min(equations.invalid_at[trapped.argmax()], t)
                )
            faults.check(jumps, states, np.maximum(equations.stays / (equations.stays.sum() + 1e-300), trapped), t)
            faults.conclude()

    def _faults(self, timeline: Timeline) -> Faults:
        return Faults(timeline, 1e-6, 1.0, self._problem.warn if self._explains else lambda message: None)

    def _fire(self, timeline: Timeline, dual: DualSegment, t: float) -> None:
        instant = timeline.instant(dual.segment, t, self._problem.plain.start.t)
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
        cuts = np.minimum(self._allowed / (1e4 * len(p) * np.abs(p[:, 0]) + 1e-300), 1e-6)
        landings = apply_events(instant, before, before, cuts)
        moved = product(p[landings.origins], from_variants(landings.weights)) if has_draws else p[landings.origins]
        self._faults(timeline).check_instant(landings, before, moved[:, 0], t)
        is_fine = landings.reports[:, 0] & FAILED == 0
        self.solution.lost += float(np.abs(moved[~is_fine, 0]).sum() + np.abs(p[:, 0]) @ landings.lost)
        self._y = self._placed(landings.counts[is_fine], moved[is_fine])

    def _placed(self, counts: Ints, p: Floats) -> Floats:
        places = find_rows(self._state_set.counts, counts)
        if (is_missing := places == OUTSIDE).any():
            self.solution.missing.append((counts[is_missing], np.abs(p[is_missing, 0])))
            self.solution.lost += float(np.abs(p[is_missing, 0]).sum())
        return to_blocks(np.column_stack([add_up(places + 1, lane, len(self._state_set) + 1)[1:] for lane in p.T]))
