"""A problem, made ready to be solved with derivatives for any choice of parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, Mask
from .._network.formulas.draws import draws_in, request_of
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, names, substitute
from .._network.influence import has_nonlinear_feedback
from .._network.network import Network
from .._network.time.timeline import Segment, Timeline
from .._sets.jumps import Jumps
from .._sets.stoichiometry import Stoichiometry, index_changes
from .._solver.bursts import with_relays
from .._solver.run import Problem, jumps_in
from .duals import from_variants, variants
from .equations import DualLaws
from .segments import DualSegment, dual_segments

_HORIZON, _HORIZON_WITH_FEEDBACK = 1e8, 1e15  # of a steady state, in lifetimes of the slowest reaction

# From the (variants, parameters) and the tail that may be cut: the states, their (variants, states) weights, the loss.
Start = Callable[[Floats, float], tuple[Ints, Floats, float]]


class Point(NamedTuple):
    """A choice of parameters."""

    values: Floats  # of the network's parameters
    slopes: Floats  # (parameters, derivatives)


class Schedule(NamedTuple):
    """What a point makes of the timeline."""

    problem: "DualProblem"  # for cells at rest, its one time is that of the last change
    segments: list[DualSegment]
    kinks: Mask  # for each derivative
    before: DualSegment | None  # the parameters at which the cells rest before the segments
    after: DualSegment | None  # and after them


@dataclass(frozen=True)
class DualProblem:
    """What all solves share. `dual_problem` makes one."""

    plain: Problem  # with relays for its bursts
    start: Start
    inherited_error: float  # in L1, of a start that is an earlier result
    affected: set[str]  # the parameters whose derivatives may not be 0
    rests_before: bool  # the cells are in the steady state at the start
    last_change: Callable[[Problem], float] | None  # if they are measured in the steady state that follows it
    resting: Timeline  # with the parameters held still
    may_hide_modes: bool  # whether the cells rest, and may have modes beyond the horizon
    has_drawn_start: bool
    laws: dict[Timeline, DualLaws]
    stoichiometry: Stoichiometry
    warn: Callable[[str], None]
    _latest: list[tuple[Point, Schedule]] = field(default_factory=list)  # a point is solved several times

    @property
    def rests(self) -> bool:
        return self.rests_before or self.last_change is not None

    @property
    def horizon(self) -> float:
        return _HORIZON_WITH_FEEDBACK if self.may_hide_modes else _HORIZON

    def schedule(self, point: Point) -> Schedule:
        if not (self._latest and self._latest[0][0] is point):
            self._latest[:] = [(point, self._schedule(point))]
        return self._latest[0][1]

    def _schedule(self, point: Point) -> Schedule:
        problem, plain, t0 = self, self.plain, self.plain.start.t
        if self.last_change and self.resting is plain.timeline:
            return Schedule(self, [], np.zeros(point.slopes.shape[1], np.bool_), None, self._rest(point, t0, t0))
        if self.last_change:
            end = self.last_change(replace(plain, binding=replace(plain.binding, values=point.values)))
            problem = replace(self, plain=replace(plain, times=np.array([end])))
        end = float(problem.plain.times[-1])
        return Schedule(
            problem,
            *dual_segments(plain.timeline, *point, t0, end),
            self._rest(point, t0, t0) if self.rests_before else None,
            self._rest(point, end, end + abs(end) + 1) if self.last_change else None,
        )

    def _rest(self, point: Point, t: float, moment: float) -> DualSegment:
        """With the parameters that hold before the events of the `moment`."""
        timeline, (values, slopes) = self.plain.timeline, point
        if timeline.network.changing:
            held = from_variants(np.array([timeline.values_held_at(v, moment) for v in variants(values, slopes)]))
            values, slopes = held[:, 0], np.nan_to_num(held[:, 1:])
        elif self.resting is not timeline:
            values, slopes = np.append(values, moment), np.vstack([slopes, np.zeros(slopes.shape[1])])
        return dual_segments(self.resting, values, slopes, t, t)[0][0]

    def started(self, point: Point, allowed: float) -> tuple[Ints, Floats, float]:
        """The states at the start, their plain dual probabilities, and the mass that is cut off."""
        tried = variants(*point) if self.has_drawn_start else point.values[None]
        counts, weights, lost = self.start(tried, allowed / 100)
        p = from_variants(weights) if self.has_drawn_start else np.pad(weights.T, ((0, 0), (0, point.slopes.shape[1])))
        return np.pad(counts, ((0, 0), (0, int(self.plain.unrelayed is not None)))), p, lost

    def jumps(self, timeline: Timeline, segment: Segment, t: float, allowed: float, horizon: float = 1.0) -> Jumps:
        """From the time `t` on. The tails of draws are cut off far below the loss that is `allowed`."""
        problem = self.plain if timeline is self.plain.timeline else replace(self.plain, timeline=timeline)
        span = float(problem.times[-1]) - problem.start.t or 1.0
        laws = self.laws[timeline].laws(t, segment.values)
        return jumps_in(problem, segment, laws, self.stoichiometry, t, allowed / (100 * span * horizon))


def shapes_of_bursts(network: Network) -> tuple[list[Expr], list[Expr]]:
    """The formulas whose values, and those whose signs, decide whether relays can stand for a drawn change."""
    changes = [step for channel in network.channels for step in channel.change.values() if step.uses_draws]
    requests = list(map(request_of, draws := draws_in(changes)))
    values = [substitute(step, dict.fromkeys(draws, own)) for step in changes for own in (ZERO, ONE)]
    values += [part for request in requests for part in (request.low, request.high, request.offset)]
    signs = [part for request in requests if request.scale is not ONE for part in (request.a, request.scale)]
    return tuple([f for f in own if not (f.uses_counts or f.uses_draws)] for own in (values, signs))  # type: ignore[return-value]


def dual_problem(
    problem: Problem,
    start: Start,
    affected: set[str],
    *,
    inherited_error: float,
    rests_before: bool,
    last_change: Callable[[Problem], float] | None,
    warn: Callable[[str], None],
) -> DualProblem:
    network = problem.network
    affected = affected | network.changing if affected else affected  # also where they are held still
    is_reshaped = not affected.isdisjoint(names(shapes_of_bursts(network)[0], Op.PARAMETER))
    relayed = problem if is_reshaped else with_relays(problem)
    timeline = relayed.timeline
    is_timeless = not (timeline.network.changing or timeline.guards or any(rate.uses_time for rate in timeline.rates))
    resting = timeline if is_timeless and not timeline.events else timeline.held
    has_feedback = (rests_before or last_change is not None) and has_nonlinear_feedback(network, problem.changes)
    has_earlier_events = bool(network.events) and network.origin < problem.start.t
    return DualProblem(
        plain=relayed,
        start=start,
        inherited_error=inherited_error,
        affected=affected,
        rests_before=rests_before,
        last_change=last_change,
        resting=resting,
        may_hide_modes=has_feedback,
        has_drawn_start=has_earlier_events or any(count.uses_draws for count in network.species.values()),
        laws={own: DualLaws(own, affected) for own in (timeline, resting)},
        stoichiometry=index_changes(relayed.binding.changes),
        warn=warn,
    )
