"""Enlarges a solver's state set and refines its steps, until what is read from it is accurate."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._kernels.jit import Floats
from .problem import Point
from .run import Solution
from .solver import RelativeSolver

FINEST_LEVEL = 11
_GAIN = 2  # a run is taken to be off by its distance from one with doubled steps, over this. In the limit it is 15.
_MOST_RETRIES = 5  # with halved steps, where those that were trusted give a negative probability
_SMALLEST_LOSS = 1e-305
_MOST_STATES_FOR_A_ZERO = 200_000  # in the search for a way to a cell that still has no probability


class Reading(Protocol):
    """Some numbers that are read from a solution."""

    def truncation(self) -> Floats:
        """The most error that the lost probability causes in each."""

    def bearable_loss(self, tol: float) -> float: ...

    def is_negative(self) -> bool:
        """Whether long steps have made a probability that matters negative."""

    def distance(self, other: Self) -> Floats: ...


R = TypeVar("R", bound=Reading)


class Effort(NamedTuple):
    tol: float
    checkpoint: Callable[[], None]
    most_states: float
    verifies: bool = True  # else the steps are trusted to be as fine as they last had to be
    loss_share: float = 1.0  # less where states that next to nothing reaches have large derivatives


def read_accurately(
    solver: RelativeSolver, point: Point, read: Callable[[Solution], R], effort: Effort
) -> tuple[R, Floats]:
    """The reading, and an estimate of the error of each of its numbers."""
    coarser: R | None = None
    truncation_tol = effort.loss_share * effort.tol / 4
    checks_steps, trusted = effort.verifies and solver.problem.is_timed, solver.level
    level = max(trusted - checks_steps, 0)
    while True:
        solution = solver.solve(point, level, effort.checkpoint, explains=effort.verifies)
        reading = read(solution)
        errors = reading.truncation() + (0.0 if solution.is_settled else math.inf)
        if not errors.sum() <= truncation_tol and solution.lost > _SMALLEST_LOSS:
            cut_off, bearable = solver.allowed, reading.bearable_loss(truncation_tol)
            # While a cell has no probability at all, there is no telling how far out it lies.
            solver.allowed = max(bearable or min(solution.lost, 1.0) * 1e-40, _SMALLEST_LOSS)
            is_worthwhile = bearable > 0 or len(solution.state_set) < _MOST_STATES_FOR_A_ZERO
            if is_worthwhile and (solver.enlarge(solution, effort.most_states) or solver.allowed < cut_off / 2):
                coarser = None
                continue
        is_fine = not (checks_steps or (solver.problem.is_timed and reading.is_negative()))
        if coarser is not None and checks_steps:
            stepping = reading.distance(coarser) / _GAIN
            errors, is_fine = errors + stepping, stepping.sum() <= effort.tol / 2
            solver.level = level - (level > 1 and stepping.sum() < effort.tol / 200)
        if is_fine or level >= (FINEST_LEVEL if checks_steps else trusted + _MOST_RETRIES):
            solver.allowed = max(reading.bearable_loss(truncation_tol), _SMALLEST_LOSS)
            solver.shrink(solution)
            return reading, np.asarray(errors)
        coarser, level = reading, level + 1
