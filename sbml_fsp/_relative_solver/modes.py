"""Whether a steady state on a set is only where the cells stay for a long time."""

from dataclasses import replace

import numpy as np

from .._solver.attractors import Attractors
from .problem import DualProblem
from .run import Solution

_MARGIN = 100


def lightest_leaky_mode(problem: DualProblem, solution: Solution) -> float | None:
    """A weight under that of each attractor of the rate equations, if the set loses nearly as much as one has.

    Such a mode may be light only because it drains across the edge of the set. One that does not needs no search:
    for as long as it is still filling, the distribution does not settle.
    """
    plain, counts = problem.plain.unrelayed or problem.plain, solution.state_set.counts
    timeline = plain.timeline if problem.resting is problem.plain.timeline else plain.timeline.held
    counts = counts[:, : len(timeline.network.species)]
    for dual, p, lost in solution.rests if not timeline.state_events else ():
        if lost:  # else nothing leaves the set
            binding = replace(plain.binding, values=dual.segment.values[: len(timeline.network.parameters)])
            at_rest = replace(plain, timeline=timeline, binding=binding)
            attractors = Attractors(at_rest, dual.segment.start, counts[p.argmax()], int(counts.max()))
            if attractors.lighter_than(_MARGIN * lost, counts, p):
                weights = _MARGIN * lost * 1e-3 ** np.arange(1, 100)
                return next(
                    (own for own in weights.tolist() if own and not attractors.lighter_than(own, counts, p)), 0.0
                )
    return None
