"""A problem, made ready to be solved with derivatives for any choice of parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.influence import has_nonlinear_feedback
from .._network.time.timeline import Segment, Timeline
from .._sets.jumps import Jumps
from .._sets.stoichiometry import Stoichiometry, index_changes
from .._solver.bursts import with_relays
from .._solver.run import Problem, jumps_in
from .duals import from_variants, variants
from .equations import DualLaws

_HORIZON, _HORIZON_WITH_FEEDBACK = 1e8, 1e15  # of a steady state, in lifetimes of the slowest reaction

# From the (variants, parameters) and the tail that may be cut: the states, their (variants, states) weights, the loss.
Start = Callable[[Floats, float], tuple[Ints, Floats, float]]


class Point(NamedTuple):
    """A choice of parameters."""

    values: Floats  # of the network's parameters
    slopes: Floats  # (parameters, derivatives)


@dataclass(frozen=True)
class DualProblem:
    """What all solves share. `dual_problem` makes one."""

    plain: Problem  # with relays for its bursts
    start: Start
    rests_before: bool  # the cells are in the steady state at the start
    rests_after: bool  # they are measured in the steady state that follows the last time
    resting: Timeline  # with the parameters held still
    horizon: float  # of a steady state
    has_drawn_start: bool
    laws: dict[Timeline, DualLaws]
    stoichiometry: Stoichiometry
    warn: Callable[[str], None]

    @property
    def is_timed(self) -> bool:
        """Whether it needs steps in time."""
        return self.resting is not self.plain.timeline or not self.rests_after

    def started(self, point: Point, allowed: float) -> tuple[Ints, Floats, float]:
        """The states at the start, their plain dual probabilities, and the mass that is cut off."""
        tried = variants(*point) if self.has_drawn_start else point.values[None]
        counts, weights, lost = self.start(tried, allowed / 100)
        p = from_variants(weights) if self.has_drawn_start else np.pad(weights.T, ((0, 0), (0, point.slopes.shape[1])))
        return np.pad(counts, ((0, 0), (0, int(self.plain.unrelayed is not None)))), p, lost

    def jumps(self, timeline: Timeline, segment: Segment, t: float, allowed: float) -> Jumps:
        """From the time `t` on. The tails of draws are cut off far below the loss that is `allowed`."""
        problem = self.plain if timeline is self.plain.timeline else replace(self.plain, timeline=timeline)
        span = float(problem.times[-1]) - problem.start.t or 1.0
        negligible = allowed / (100 * span * (self.horizon if timeline is self.resting else 1.0))
        laws = self.laws[timeline].laws(t, segment.values)
        return jumps_in(problem, segment, laws, self.stoichiometry, t, negligible)


def dual_problem(
    problem: Problem,
    start: Start,
    affected: set[str],
    *,
    rests_before: bool,
    rests_after: bool,
    warn: Callable[[str], None],
) -> DualProblem:
    """`affected` are the parameters whose derivatives may not be 0."""
    relayed = with_relays(problem)
    timeline = relayed.timeline
    is_timeless = not (timeline.network.changing or timeline.guards or any(rate.uses_time for rate in timeline.rates))
    resting = timeline if is_timeless and not timeline.events else timeline.held
    has_feedback = (rests_before or rests_after) and has_nonlinear_feedback(problem.network, problem.changes)
    return DualProblem(
        plain=relayed,
        start=start,
        rests_before=rests_before,
        rests_after=rests_after,
        resting=resting,
        horizon=_HORIZON_WITH_FEEDBACK if has_feedback else _HORIZON,
        has_drawn_start=any(count.uses_draws for count in problem.network.species.values()),
        laws={own: DualLaws(own, affected) for own in (timeline, resting)},
        stoichiometry=index_changes(relayed.binding.changes),
        warn=warn,
    )
