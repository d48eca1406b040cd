"""The terms and the distributions of cells that each draw some parameters from a continuous law."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from .._errors import FspError
from .._kernels.jit import Floats, Ints
from .._network.draws.quantiles import CellLaws
from .._network.variates import owners
from .._relative_solver.accuracy import Effort
from .._relative_solver.duals import from_variants, variants
from .._relative_solver.fates.form import UnsuitableError
from .._relative_solver.problem import Point
from .._sets.mixtures import Part, Table, mix
from .interpolation import Rows
from .methods import Captures, Distributions, Terms
from .observation import Group, JointDistribution
from .quadrature import averaged

T = TypeVar("T")
Scores = tuple[float, ...]  # standard normal ones, of the first draws

_MOST_NODES = (400, 80)  # for one draw, and for each of two
_SHARE_OF_A_SOLVE = 0.25  # of tol
_FIT_ERROR = 2e-3  # in L1, of the distributions for standard errors and plots, by a cautious estimate


class Cell(Protocol):
    """A condition at one point, with fixed outcomes of the draws."""

    def terms(self, groups: list[Group], shared: Captures, effort: Effort) -> Terms: ...

    def from_distributions(self, read: Callable[[Distributions], T], effort: Effort) -> tuple[T, float]: ...


class Population:
    """Both functions take the outcomes as plain dual numbers, and `cell_at` their scores too.

    An outcome keeps its score while the parameters change, so it carries the derivatives by those of its law.
    """

    def __init__(
        self,
        laws: CellLaws,
        point_at: Callable[[Floats], Point],
        cell_at: Callable[[Floats, Scores], Cell],
        n_lanes: int,
    ) -> None:
        self._laws, self._point_at, self._cell_at, self.n_draws = laws, point_at, cell_at, len(laws.variates)
        self._unset, self._requests = np.zeros((self.n_draws, n_lanes)), dict[Scores, Floats]()

    def outcomes(self, scores: Scores) -> Floats:
        found = self._unset.copy()
        for which, score in enumerate(scores):
            if (earlier := scores[:which]) not in self._requests:
                tried = variants(*self._point_at(found))
                self._requests[earlier] = np.array([self._laws.request(which, values) for values in tried])
            found[which] = from_variants(self._laws.outcomes(which, self._requests[earlier], score))
        return found

    def in_cell(self, scores: Scores, compute: Callable[[Cell], T]) -> T:
        outcomes = self.outcomes(scores)
        try:
            return compute(self._cell_at(outcomes, scores))
        except FspError as error:
            raise self._laws.placed(error, outcomes[:, 0].tolist()) from None

    def terms(self, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        weights, solved = np.concatenate([group.weights for group in groups]), dict[Scores, Terms]()
        finest = effort._replace(tol=effort.tol * _SHARE_OF_A_SOLVE**self.n_draws)

        def terms_at(scores: Scores) -> Terms:
            if scores not in solved:
                solved[scores] = self.in_cell(scores, lambda cell: cell.terms(groups, shared, finest))
            return solved[scores]

        def rows(scores: Scores, tol: float) -> Rows:
            if len(scores) == self.n_draws:
                return Rows((own := terms_at(scores)).logs, own.scores, own.errors / weights)
            most = _MOST_NODES[self.n_draws - 1]
            return averaged(lambda score: rows((*scores, score), _SHARE_OF_A_SOLVE * tol), weights, tol, most)

        (logs, scores, errors), parts = rows((), effort.tol), list(solved.values())
        may_underflow = any(own.may_underflow for own in parts)
        if may_underflow:  # a cell further out in the draw's tail may reach such a count
            errors = np.where(np.isneginf(logs), math.inf, errors)
        methods = " and ".join(dict.fromkeys(own.method for own in parts))
        return Terms(
            logs,
            scores,
            errors * weights,
            _Mixed(self.n_draws, lambda scores, tol, read: _read(terms_at(scores).distributions, read), _FIT_ERROR),
            max(own.n_states for own in parts),
            any(own.is_trusting for own in parts),
            f"{methods}, integrated over the draw of {owners(self._laws.variates)}",
            may_underflow,
        )

    def distributions(self, effort: Effort) -> Distributions:
        known: dict[Scores, Distributions] = {}

        def read_at(scores: Scores, tol: float, read: _Reader) -> tuple[JointDistribution, float]:
            if scores in known:
                with suppress(UnsuitableError):
                    return _read(known[scores], read)
            own = effort._replace(tol=max(tol, 1e-10))
            (known[scores], found), error = self.in_cell(
                scores, lambda cell: cell.from_distributions(lambda whole: (whole, read(whole)), own)
            )
            return found, error

        return _Mixed(self.n_draws, read_at, effort.tol)


_Reader = Callable[[Distributions], JointDistribution]


def _read(whole: Distributions, read: _Reader) -> tuple[JointDistribution, float]:
    return read(whole), whole.error


@dataclass
class _Mixed:
    """The `Distributions` of a cell that is picked at random."""

    n_draws: int
    read_at: Callable[[Scores, float, _Reader], tuple[JointDistribution, float]]
    tol: float
    error: float = field(default=0.0, init=False)

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        def part(scores: Scores, tol: float) -> Part:
            if len(scores) < self.n_draws:
                return mix(lambda score, own: part((*scores, score), own), tol, self.n_draws)
            (levels, p), error = self.read_at(scores, tol, lambda whole: whole.joint(output, chosen, captures, corner))
            inside = slice(None) if corner is None else (levels <= corner).all(axis=1)
            return Part({"": Table(levels[inside], p[inside])}, {}, error)

        mixed = part((), self.tol)
        self.error = max(self.error, float(np.max(mixed.error)))
        return JointDistribution(*mixed.tables[""])
