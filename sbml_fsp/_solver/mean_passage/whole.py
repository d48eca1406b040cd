"""Joins the passage before the last change of the rates with that after it, and tightens the first as is needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._kernels.jit import Floats, Ints
from ..passage import WAITING
from ..run import Problem, Run
from ..tightening import SMALLEST_PLAIN_TOL, SMALLEST_PROBABILITY
from .beyond import Beyond
from .early import Early, Record, follow
from .late import LateSearch
from .moments import Moments, never

_SHARE = 0.1  # of rtol, for each source of error
_SMALLEST_TOL, _SMALLEST_RTOL = 1e-290, 1e-11
_UNSEEN_STATES = 50_000  # a start or a time course that has taken so many, and has shown no passage, is not tightened


@dataclass(frozen=True)
class Passage:
    # From tol and rtol: the stopped problem, up to the last change of the rates.
    problem_for: Callable[[float, float], Problem]
    new_run: Callable[[Problem, Record], Run]
    has_barriers: bool
    follow_to_limit: bool


def find_moments(passage: Passage, rtol: float) -> Moments:
    allowed, most_lost = _SHARE * rtol, math.inf  # each run must lose less, or tightening is of no use
    tol, run_rtol = max(1e-3 * allowed, SMALLEST_PLAIN_TOL), allowed / 10
    while True:
        early = follow(passage.problem_for(tol, run_rtol * (tol < SMALLEST_PLAIN_TOL)), allowed, passage.new_run)
        run, span, lost = early.run, early.run.t - early.first.t, early.run.ledger.bound / 2
        late, slowest = _afterwards(passage, early, allowed if span or lost else rtol)
        found = _joined(early, late, span)
        if late.error == math.inf:
            return found._replace(error=math.inf)
        # Then what was lost may decide the answer, and no share of the answer says how little that has to be.
        is_blind = found.chance < SMALLEST_PROBABILITY or found.mean == 0 or found.mean < slowest.mean == math.inf
        if is_blind and SMALLEST_PROBABILITY <= lost < most_lost and len(run.states) <= _UNSEEN_STATES:
            tol, most_lost = max(tol**3, _SMALLEST_TOL), lost / 2
            continue
        if found.chance < SMALLEST_PROBABILITY:
            return never(max(lost, SMALLEST_PROBABILITY) if lost or found.chance or late.error else 0.0)
        if is_blind and lost >= SMALLEST_PROBABILITY:
            note = f"Paths with a chance of up to {lost:.2g} were lost early on, and they may set the mean."
            return found._replace(error=math.inf, note=note)
        absolute = 2 * lost / found.chance * max(_leverage(found, span, late), _leverage(found, span, slowest))
        relative = _relative_to(found, early, early.noise) * bool(run.ledger.relative) + 4 * run.ledger.relative
        # The later part's chance weighs the two parts, and its mean sets their distance.
        later = late.error * (3 if early.chance else 1) if late.chance else 0.0
        found = found._replace(error=absolute + relative + later + _relative_to(found, early, early.quadrature))
        may_lose_less = absolute > allowed and tol > _SMALLEST_TOL and lost < most_lost
        may_round_less = relative > allowed and run_rtol > _SMALLEST_RTOL
        if found.error <= rtol or not (may_lose_less or may_round_less):
            return found
        if may_lose_less:
            factor = min(max(allowed / absolute / 2, tol**2), 0.1)
            tol, most_lost = max(min(tol, 2 * lost) * factor, _SMALLEST_TOL), lost / 2
        else:
            run_rtol = max(min(run_rtol, run.ledger.relative) * allowed / relative / 2, _SMALLEST_RTOL)


def _afterwards(passage: Passage, early: Early, rtol: float) -> tuple[Moments, Moments]:
    """The passage of the paths that still wait after the last change, and of those that stand for the lost ones."""
    run, late = early.run, Moments(0.0)
    is_waiting = (run.states.counts[:, -1] == WAITING) & (run.p > 0)
    if waiting := float(run.p[is_waiting].sum()):
        search = _search(passage, run, run.states.counts[is_waiting], run.p[is_waiting])
        late = search.find(rtol)
        search.check_faults(late.chance)
    # What was lost may be all that still waits, and for far longer than the rest.
    slowest = late if waiting >= 500 * run.ledger.bound else _from_the_start(passage, early)
    return late._replace(chance=waiting * late.chance), slowest


def _search(passage: Passage, run: Run, counts: Ints, p: Floats) -> LateSearch:
    return LateSearch(run, counts, p, passage.has_barriers, passage.follow_to_limit)


def _from_the_start(passage: Passage, early: Early) -> Moments:
    """Roughly, for a path that is back where it began when the rates have stopped changing."""
    run, counts, p = early.run, early.first.counts, early.first.p
    waits = (counts[:, -1] == WAITING) & (p > 0) & ~Beyond(run.problem.timeline, run.jumps).is_at_an_end(counts)
    return _search(passage, run, counts[waits], p[waits]).find(0.5) if waits.any() else Moments(0.0)


def _joined(early: Early, late: Moments, span: float) -> Moments:
    """By the law of total variance."""
    if late.chance == 0 and early.chance > 0:
        return Moments(early.chance, early.mean, early.deviation, note=late.note * (late.error == math.inf))
    chance, mean = early.chance + late.chance, span + late.mean
    if early.chance == 0 or not late.mean < math.inf:
        return late._replace(chance=min(chance, 1.0), mean=mean)
    a, b = early.chance / chance, late.chance / chance
    deviation = math.hypot(a**0.5 * early.deviation, b**0.5 * late.deviation, (a * b) ** 0.5 * (mean - early.mean))
    return Moments(min(chance, 1.0), a * early.mean + b * mean, deviation, note=late.note)


def _scales(found: Moments) -> tuple[float, float]:
    """What the errors of the mean and the deviation are relative to. A 0 is exact, or measured by the mean."""
    return found.mean or math.inf, found.deviation or found.mean or math.inf


def _leverage(found: Moments, span: float, late: Moments) -> float:
    """How much more than the chance a little probability can move the moments, by passing early or as `late` does."""
    mean, deviation = _scales(found)
    latest = span + (late.mean if late.mean < math.inf else 0.0)
    farthest = math.hypot(max(latest - found.mean, found.mean), late.deviation if late.deviation < math.inf else 0.0)
    spread = farthest / deviation if deviation < math.inf else 0.0
    return max(1.0, latest / mean, spread * spread)


def _relative_to(found: Moments, early: Early, errors: Floats) -> float:
    """The effect of errors in the early integrals of the time and of its square."""
    (mean, deviation), (first, second) = _scales(found), (errors / found.chance).tolist()
    moved = (second / 2 + abs(found.mean - early.mean) * first) / deviation / deviation if deviation < math.inf else 0.0
    return max(first / mean, moved)
