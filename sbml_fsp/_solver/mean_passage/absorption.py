"""The moments of a passage on one set with an open edge, from one elimination without subtraction.

With N the inverse of -A on the states that are still waiting, and r their rates of passing, the mean of the k-th power
of the time, over the paths that pass, is k! r N^(k + 1) p. Each of the three solves is a stage, and starts from the
stay of the one before, rescaled to a sum of 1 so that nothing overflows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.jit import Floats, Mask
from ..._linear.dissection import dissect, graph_of
from ..._linear.resolvent import Resolvent, costs
from ..._sets.states import OUTSIDE, StateSet
from ..monitor import Monitor
from ..passage import PASSED
from .moments import Moments

_SHIFT = 1e-300  # times the fastest rate; it only keeps the stays finite
_LINGERING = 1e-13  # the share that the shift may take
_ROUNDING = 1e-15  # for each state, since the errors of the rates along a path add up


@dataclass(frozen=True)
class Absorbed:
    """Each array has a row for each stage. If nothing passes, there is only the first."""

    stays: Floats  # (stages, states): the mean time spent in each state, in `unit`
    passed: Floats
    escapes: Floats  # (stages, states): the chance of crossing the edge from each state
    is_ending: Mask  # the states with a jump after which a path passes, or never can
    has_failures: bool  # whether there is one of the second kind
    unit: float
    work: float  # in about nanoseconds

    @property
    def escaped(self) -> Floats:
        return np.asarray(self.escapes.sum(axis=1))

    @property
    def share(self) -> float:
        """What escapes beside what passes, at worst."""
        pairs = zip(self.escaped.tolist(), self.passed.tolist(), strict=True)
        return max(escaped / passed if passed else math.inf for escaped, passed in pairs)

    @property
    def lingering(self) -> int | None:
        """A state in which paths stay for longer than double precision can follow."""
        return next((int(stay.argmax()) for stay in self.stays if _SHIFT * stay.sum() > _LINGERING), None)

    @property
    def rounding(self) -> float:
        lost = _SHIFT * float(self.stays.sum())
        return _ROUNDING * (len(self.is_ending) + 10) + 3 * lost + _SHIFT / max(float(self.passed.min()), _SHIFT)

    @property
    def moments(self) -> Moments:
        if len(self.passed) < 3 or not self.passed.all():
            return Moments(float(self.passed[0]))
        first, second = (self.stays.sum(axis=1)[:2] * (self.passed[1:] / self.passed[:2])).tolist()
        mean = first * self.unit
        return Moments(float(self.passed[0]), mean, mean * math.sqrt(max(2 * second / first - 1, _ROUNDING)))


def absorb(states: StateSet, p: Floats, is_live: Mask, monitor: Monitor, most_work: float) -> Absorbed | None:
    """A path ends when it leaves the live states. None if that takes more than `most_work`."""
    rates, is_inside = states.rates * is_live, states.targets != OUTSIDE
    fastest = float(rates.sum(axis=0).max()) or 1.0
    rates /= fastest
    ends = is_inside & ~is_live[states.targets]
    passes = ends & (states.counts[:, -1] == PASSED)[states.targets]
    passing, failing, leaving = ((rates * which).sum(axis=0) for which in (passes, ends & ~passes, ~is_inside))
    chain = replace(states, rates=rates, targets=np.where(ends, OUTSIDE, states.targets))
    fronts = monitor.interruptibly(lambda: dissect(graph_of(rates != 0, chain.targets), states.counts))
    memory, factoring, solving = costs(fronts)
    if (work := factoring + 3 * solving + 1000 * len(states) + 200 * rates.size) > most_work:
        return None
    if memory > monitor.spare_memory() and (monitor.capacity() == 0 or memory > monitor.spare_memory()):
        raise MemoryError
    resolvent = Resolvent(chain, fronts, _SHIFT, monitor.checkpoint)
    stays = [resolvent.stay(p * is_live)]
    while len(stays) < 3 and (passing * stays[0]).any():
        monitor.checkpoint()
        stays.append(resolvent.stay(stays[-1] / stays[-1].sum()))
    table = np.array(stays)
    passed = np.einsum("kn,n->k", table, passing)
    has_failures = bool(failing.any() or p[~is_live].any())
    return Absorbed(table, passed, table * leaving, passing + failing > 0, has_failures, 1 / fastest, work)
