"""What the statistics ask of a method that computes probabilities."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .._kernels.jit import Floats, Ints
from .._relative_solver.accuracy import Effort
from .._relative_solver.problem import Point
from .observation import Capture, Group, JointDistribution

Captures = Sequence[Capture | None]
LEAST_PROBABILITY = 1e-300


class Distributions(Protocol):
    """Whole distributions at one point."""

    error: float  # an estimate, in L1, for the worst lane of those that have been asked for

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        """Of the chosen quantities as they are seen, with one chance of capture for all cells.

        Given a `corner`, only the probabilities up to those counts are needed, and no derivatives.
        """


class Terms(NamedTuple):
    """For the distinct measurements of one condition, in the order of its groups."""

    logs: Floats
    scores: Floats  # (rows, derivatives)
    errors: Floats  # of each logarithm times its number of cells
    distributions: Distributions  # accurate enough for plots and standard errors
    n_states: int
    is_trusting: bool  # whether a higher `level`, or seeking modes, might change it
    method: str  # as the notes name it
    may_underflow: bool = False  # so that minus infinity may stand for a probability under `LEAST_PROBABILITY`


class Method(Protocol):
    """Either function may raise `UnsuitableError`, to leave the work to another method."""

    def terms(self, point: Point, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        """`shared` is the capture of each quantity, for the cells that have none of their own."""

    def distributions(self, point: Point, effort: Effort) -> Distributions: ...
