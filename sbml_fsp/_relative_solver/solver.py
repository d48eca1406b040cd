"""The distribution at the times of measurement, with its derivatives, on a set that grows until it is enough."""

from collections.abc import Callable

import numpy as np

from .._errors import LimitError
from .problem import DualProblem, Point
from .run import DualRun, Precision, Solution
from .state_sets import FixedStateSet, StateSetCache, find_rows

_SLACK = 1e-4  # of the loss that is allowed: a state that carries less is not needed
_MOST_GROWN = 4  # segments whose leaks are followed in one growth


class RelativeSolver:
    """Solves one problem for many parameters. It keeps its state sets, step level and allowed loss between solves."""

    def __init__(self, problem: DualProblem) -> None:
        self.problem = problem
        self._sets: StateSetCache | None = None
        self.level, self.allowed = 0, 1e-7  # the last that was enough; the loss that the last cells could bear

    def solve(self, point: Point, precision: Precision, checkpoint: Callable[[], None], explains: bool) -> Solution:
        """On the present state set. With `explains`, it warns of odd states as `solve` does."""
        problem, segments, _, before, after = self.problem.schedule(point)
        timeline, t0, times = problem.plain.timeline, problem.plain.start.t, problem.plain.times
        if self._sets is None:
            jumps = problem.jumps(timeline, next(timeline.segments(point.values, t0, t0)), t0, self.allowed)
            self._sets = StateSetCache(FixedStateSet(jumps, problem.started(point, self.allowed)[0]))
        run = DualRun(problem, self._sets.current, point, precision, checkpoint, explains)
        if before:
            run.rest(before, t0)
        for earlier, dual in zip([None, *segments], segments, strict=False):
            run.follow(earlier, dual, times[:0] if after else times)
        if after:
            run.rest(after, float(times[-1]))
            run.record(float(times[-1]), segments[-1] if segments else after)
        return run.solution

    def enlarge(self, solution: Solution, most_states: float) -> bool:
        """Move to a state set that should lose less than is `allowed`. False if no state would help."""
        assert self._sets
        state_set = solution.state_set
        if not (solution.missing or any(lost for lost, *_ in solution.leaks)):
            return False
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
            doubt = " steady_state tells whether the counts settle at all." * self.problem.rests
            raise LimitError(
                f"The likelihood needs more than {most_states:,.0f} states. Raise max_states, or observe fewer "
                f"species.{doubt}"
            )
        if state_set.guess.any():
            larger.guess[find_rows(larger.counts, state_set.counts)] = state_set.guess
        self._sets.insert(larger)
        return True

    def shrink(self, solution: Solution) -> None:
        """Next time, start from a smaller state set if this solution has left most of its own empty."""
        assert self._sets
        is_needed = solution.visits > _SLACK * self.allowed
        if not self._sets.move_to_smaller(int(np.count_nonzero(is_needed))):
            self._sets.insert(FixedStateSet(solution.leaks[0][1], solution.state_set.counts[is_needed]))
