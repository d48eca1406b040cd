"""A distribution and its derivatives on their way through the timeline, on one fixed set of states."""

import math
from collections.abc import Callable, Iterable, Iterator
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
from .segments import DualSegment, dual_segments
from .state_sets import FixedStateSet

# At level 0, the error allowed in a step and the fewest steps up to an output. Each level halves the steps.
_TOLERANCE, _FEWEST_STEPS, _ROUNDING = 3e-3, 2, 1e-14
_NO_TIME = 1e-200  # such as the time from 0 until `time > 0` holds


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
    missing: list[tuple[Ints, Floats]] = field(default_factory=list)  # states beyond the set, and what they missed


class DualRun:
    """One solve, for one choice of parameters. `_y` is the (blocks, states, WIDTH) dual probabilities."""

    def __init__(
        self,
        problem: DualProblem,
        state_set: FixedStateSet,
        point: Point,
        allowed: float,
        checkpoint: Callable[[], None],
        explains: bool,
    ) -> None:
        self._problem, self._state_set, self._point, self._allowed = problem, state_set, point, allowed
        self._checkpoint, self._explains, self._length = checkpoint, explains, math.inf
        self.solution = Solution(state_set, np.zeros(len(state_set)))
        self._equations: SegmentEquations | None = None
        if problem.has_drawn_start or len(problem.plain.start.p) > 1:
            counts, p, self.solution.lost = problem.started(point, allowed)
            self._y = self._placed(counts, p)
        else:  # one state, which every state set has
            self._y = state_set.remembered("start", lambda: self._placed(*problem.started(point, allowed)[:2])).copy()

    def rest(self, t: float) -> DualSegment:
        """Settle with the parameters of the time `t`: before its events at the start, and after them at the end."""
        problem, (values, slopes) = self._problem, self._point
        timeline, resting = problem.plain.timeline, problem.resting
        if resting is not timeline:
            if timeline.network.changing:
                moment = float(np.nextafter(t, math.inf)) if problem.rests_after and self._equations else t
                held = from_variants(np.array([timeline.values_held_at(v, moment) for v in variants(values, slopes)]))
                values, slopes = held[:, 0], np.nan_to_num(held[:, 1:])
            else:
                values, slopes = np.append(values, t), np.pad(slopes, ((0, 1), (0, 0)))
        (at_rest,), _ = dual_segments(resting, values, slopes, t, t)
        if resting.events and self._equations is None:
            self._fire(resting, at_rest, t)
        equations = self._enter(resting, at_rest, t)
        self.solution.is_settled &= equations.settle(self._y, problem.horizon)
        self._leave(resting, equations, t)
        return at_rest

    def follow(self, before: DualSegment | None, dual: DualSegment, times: Floats, level: int) -> None:
        """Fire a segment's events, integrate to its end, and record the `times` that lie in it."""
        problem, segment, timeline = self._problem.plain, dual.segment, self._problem.plain.timeline
        t = entered = max(segment.start, problem.start.t)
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
        jumps, compiler = self._problem.jumps(timeline, dual.segment, t, self._allowed), self._problem.laws[timeline]
        split = compiler.split(compiler.laws(t, dual.segment.values))
        return SegmentEquations(self._state_set, jumps, split, dual.slopes)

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
        places = self._state_set.find(counts)
        if (is_missing := places == OUTSIDE).any():
            self.solution.missing.append((counts[is_missing], np.abs(p[is_missing, 0])))
            self.solution.lost += float(np.abs(p[is_missing, 0]).sum())
        return to_blocks(np.column_stack([add_up(places + 1, lane, len(self._state_set) + 1)[1:] for lane in p.T]))


def _stops(outputs: Iterable[float], end: float) -> Iterator[tuple[float, bool]]:
    yield from ((t, True) for t in outputs)
    yield end, False
