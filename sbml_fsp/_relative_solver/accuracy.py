"""Gives a solver more states, shorter steps and a longer horizon, until what is read from it is accurate."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._errors import LimitError
from .._kernels.jit import Floats
from .modes import lightest_leaky_mode
from .problem import Point
from .run import Precision, Solution
from .solver import RelativeSolver

FINEST_LEVEL = 12
MOST_RETRIES = 5  # with halved steps, where those that were trusted give a negative probability
# The error of a run over its distance from one with doubled steps. In the limit it is 1/15, but stiff steps lose their
# order, and long ones can agree by chance. So level 0 is not compared, and levels 1 and 2 with more caution.
_CAUTION, _FIRST_CAUTION = 3, 10
_SMALLEST_LOSS = 1e-305
_LEAKY = 1e-3  # a set that loses more says little about how much it may lose
_MOST_STATES_IN_DOUBT = 300_000  # in the search for a way to a cell that has no probability yet, or to a mode
_MOST_SEARCHES = 20
_FEW_STATES = 5000
_FURTHER_HORIZONS = (1e30, 1e60, 1e120, 1e200)


class Reading(Protocol):
    """Some numbers that are read from a solution."""

    def truncation(self) -> Floats:
        """The most error that the lost probability causes in each."""

    def weights(self) -> Floats:
        """The error that a relative one of 1 in the probabilities causes in each."""

    def bearable_loss(self, tol: float) -> float: ...

    def is_negative(self) -> bool:
        """Whether long steps have made a probability that matters negative."""

    def distance(self, other: Self) -> Floats: ...


R = TypeVar("R", bound=Reading)


class Effort(NamedTuple):
    tol: float
    checkpoint: Callable[[], None]
    most_states: float
    verifies: bool = True  # else the next two are trusted
    level: int = 0
    seeks_modes: bool = False
    trusts_scores: bool = False  # even if it verifies the values
    loss_share: float = 1.0  # less where states that next to nothing reaches have large derivatives
    most_loss: float = math.inf  # of probability, whatever is read


class Accurate(NamedTuple, Generic[R]):
    reading: R
    errors: Floats  # an estimate for each of its numbers
    solution: Solution


def read_accurately(
    solver: RelativeSolver, point: Point, read: Callable[[Solution], R], effort: Effort, total_weight: float
) -> Accurate[R]:
    """`total_weight` is about the sum of the reading's weights."""
    problem, settled = solver.problem, min(effort.tol / (30 * total_weight), 1e-6)
    found = _refine(solver, point, read, effort, problem.horizon, settled)
    if not problem.rests:
        return found
    further = effort._replace(most_states=min(effort.most_states, _MOST_STATES_IN_DOUBT))
    horizon, is_sought = problem.horizon, problem.may_hide_modes and (effort.verifies or effort.seeks_modes)
    for attempt in range(_MOST_SEARCHES + 1):
        weight = 0.0 if found.solution.unsettled == math.inf else None
        weight = lightest_leaky_mode(problem, found.solution) if weight is None and is_sought else weight
        if weight is None:
            break
        # A mode that has been reached needs more states around it. One that has not needs a longer horizon.
        horizon = horizon if weight else next((own for own in _FURTHER_HORIZONS if own > horizon), math.inf)
        with suppress(LimitError):
            if attempt < _MOST_SEARCHES and horizon < math.inf:
                found = _refine(solver, point, read, further._replace(most_loss=weight / 1e3 or 1.0), horizon, settled)
                continue
        return found._replace(errors=found.errors + math.inf)
    if is_sought and problem.resting.state_events and len(found.solution.state_set) < _FEW_STATES:
        with suppress(LimitError):  # the rate equations know nothing of events, so only a long horizon finds modes
            return _refine(solver, point, read, further, max(horizon, _FURTHER_HORIZONS[1]), settled)
    return found


def _refine(
    solver: RelativeSolver, point: Point, read: Callable[[Solution], R], effort: Effort, horizon: float, settled: float
) -> Accurate[R]:
    coarser: R | None = None
    may_grow = True
    truncation_tol = effort.loss_share * effort.tol / 4
    level = max(solver.level - 1, 1) if effort.verifies else effort.level
    while True:
        solution = solver.solve(
            point, Precision(solver.allowed, level, horizon, settled), effort.checkpoint, effort.verifies
        )
        reading = read(solution)
        errors = reading.truncation()
        is_tight = errors.sum() <= truncation_tol and solution.lost <= effort.most_loss
        if may_grow and not is_tight and solution.lost > _SMALLEST_LOSS:
            cut_off, bearable = solver.allowed, min(reading.bearable_loss(truncation_tol), effort.most_loss)
            if solution.lost <= max(_LEAKY, cut_off):
                # While a cell has no probability at all, there is no telling how far out it lies.
                solver.allowed = max(bearable or min(cut_off, solution.lost) ** 1.5, _SMALLEST_LOSS)
            is_worthwhile = bearable > 0 or solution.lost > _LEAKY or len(solution.state_set) < _MOST_STATES_IN_DOUBT
            if is_worthwhile and (solver.enlarge(solution, effort.most_states) or solver.allowed < cut_off / 2):
                coarser = None
                continue
        if may_grow and solution.unsettled == math.inf and solution.lost > solver.allowed:
            solver.allowed, may_grow = solution.lost, False  # sweeps end early on a set that they expect to grow
            continue
        errors = errors + solution.unsettled * reading.weights()
        checks_steps = effort.verifies and solution.is_stepped
        is_fine = not (checks_steps or (solution.is_stepped and reading.is_negative()))
        if coarser is not None and checks_steps:
            stepping = (_FIRST_CAUTION if level == 2 else _CAUTION) * reading.distance(coarser)
            errors, is_fine = errors + stepping, stepping.sum() <= effort.tol / 2
            solver.level = level - (level > 1 and stepping.sum() < effort.tol / 200)
        if is_fine or level >= (FINEST_LEVEL if checks_steps else effort.level + MOST_RETRIES):
            solver.allowed = max(min(reading.bearable_loss(truncation_tol), effort.most_loss), _SMALLEST_LOSS)
            solver.shrink(solution)
            return Accurate(reading, np.asarray(errors), solution)
        coarser, level = reading, level + 1
