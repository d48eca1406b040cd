"""Whether a steady state on a set is only where the cells stay for a long time."""

from dataclasses import replace

import numpy as np

from .._solver.attractors import Attractors
from .problem import DualProblem
from .run import Solution


def misses_a_mode(problem: DualProblem, solution: Solution) -> bool:
    """Whether the rate equations also lead to states that probability has not reached.

    One that it has reached needs no search: while that fills, the distribution does not settle.
    """
    plain, counts = problem.plain.unrelayed or problem.plain, solution.state_set.counts
    timeline = plain.timeline if problem.resting is problem.plain.timeline else plain.timeline.held
    counts = counts[:, : len(timeline.network.species)]
    for dual, p, lost in solution.rests if not timeline.state_events else ():
        if lost:  # else nothing leaves the set
            binding = replace(plain.binding, values=dual.segment.values[: len(timeline.network.parameters)])
            at_rest = replace(plain, timeline=timeline, binding=binding)
            attractors = Attractors(at_rest, dual.segment.start, counts[p.argmax()], int(counts.max()))
            if attractors.lighter_than(0.5, counts, np.sign(solution.visits)):
                return True
    return False
