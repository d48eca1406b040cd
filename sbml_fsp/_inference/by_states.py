"""The method for any network: solve for all its states, and then sum over what is not seen."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._kernels.jit import Floats, Ints, kernel
from .._network.binding import whole_numbers
from .._network.formulas.expressions import Expr, Op, names
from .._network.formulas.program import evaluate
from .._relative_solver.accuracy import Effort, read_accurately
from .._relative_solver.problem import DualProblem, Point
from .._relative_solver.run import Solution
from .._relative_solver.solver import RelativeSolver
from .._sets.keys import unique_rows
from .methods import LEAST_PROBABILITY, Captures, Terms
from .observation import Group, JointDistribution, Reads, as_seen, lane_distance

_TAIL = 1e-3  # of tol: what a whole distribution may lose. A derivative weighs the tails more than it does.


class ByStates:
    def __init__(self, problem: DualProblem, quantities: list[tuple[str, Expr]], reads: Reads) -> None:
        timeline, (self._texts, formulas) = problem.plain.timeline, zip(*quantities, strict=True)
        self._solver, self._program, self.reads = RelativeSolver(problem), timeline.compile(formulas), reads
        self._is_fixed = [not (f.uses_time or names([f], Op.PARAMETER)) for f in formulas]

    def terms(self, point: Point, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        problem, weights = self._solver.problem, np.concatenate([group.weights for group in groups])
        read = partial(self._read, groups, shared, weights)
        found, errors, solution = read_accurately(self._solver, point, read, effort, float(weights.sum()))
        with np.errstate(all="ignore"):
            logs, scores = (
                np.log(np.where(found.p[:, 0] < LEAST_PROBABILITY, 0.0, found.p[:, 0])),
                found.p[:, 1:] / found.p[:, :1],
            )
            if problem.inherited_error:  # half of an error in L1 is the most that one probability can be off
                errors = errors - weights * np.log1p(-np.minimum(problem.inherited_error / 2 / found.sizes, 1.0))
        is_trusting = solution.is_stepped or problem.may_hide_modes
        method = "the master equation on a set of states"
        method += f" by {' and '.join(solution.methods)}" if solution.methods else ""
        return Terms(
            logs, scores, errors, _Whole(self, solution), len(solution.state_set), is_trusting, method, solution.is_open
        )

    def distributions(self, point: Point, effort: Effort) -> "_Whole":
        whole, (error,), _ = read_accurately(self._solver, point, partial(_Whole, self), effort, 1.0)
        whole.error = error + self._solver.problem.inherited_error
        return whole

    def joint(self, solution: Solution, output: int, chosen: tuple[int, ...]) -> JointDistribution:
        """Of the chosen quantities, before any capture."""
        state_set, found = solution.state_set, solution.outputs[output]

        def outcomes() -> tuple[Ints, Ints]:
            has_relays = self._solver.problem.plain.unrelayed is not None
            real = np.flatnonzero(state_set.counts[:, -1] == 0) if has_relays else np.arange(len(state_set))
            values = evaluate(self._program, state_set.counts[real], found.t, found.values)[list(chosen)]
            levels, own = unique_rows(whole_numbers(values, [self._texts[i] for i in chosen]).T)
            places = np.full(len(state_set), -1)
            places[real] = own
            return levels, places

        is_fixed = all(self._is_fixed[q] for q in chosen)
        levels, places = state_set.remembered((self, chosen), outcomes) if is_fixed else outcomes()
        p = np.zeros((len(levels), found.p.shape[1]))
        _add_rows(places, found.p, p)
        return JointDistribution(levels, p)

    def _read(self, groups: list[Group], shared: Captures, weights: Floats, solution: Solution) -> "_Measured":
        p = [g.probabilities(self.joint(solution, g.output, g.chosen), g.captures(shared), self.reads) for g in groups]
        lost = np.repeat([solution.outputs[group.output].lost for group in groups], list(map(len, p)))
        return _Measured(weights, np.concatenate(p), lost)


@kernel
def _add_rows(places: Ints, rows: Floats, sums: Floats) -> None:
    for i in range(len(places)):
        for lane in range(rows.shape[1] if places[i] >= 0 else 0):
            sums[places[i], lane] += rows[i, lane]


@dataclass(frozen=True)
class _Measured:
    """A `Reading` of the probabilities of the distinct measurements."""

    n_cells: Floats
    p: Floats  # (rows, 1 + derivatives)
    lost: Floats  # the most by which each may be too small

    @cached_property
    def sizes(self) -> Floats:
        return np.asarray(np.abs(self.p[:, 0]) + 1e-303)

    def weights(self) -> Floats:
        return self.n_cells

    def truncation(self) -> Floats:
        return np.asarray(self.n_cells * np.log1p(self.lost * (self.lost > 1e-305) / self.sizes))

    def bearable_loss(self, tol: float) -> float:
        return tol / float((self.n_cells / self.sizes).sum()) if self.p[:, 0].all() else 0.0

    def is_negative(self) -> bool:
        return bool(self.p[:, 0].min() < 0)

    def distance(self, other: Self) -> Floats:
        gaps = np.abs(self.p[:, 0] - other.p[:, 0])
        return np.asarray(self.n_cells * gaps / np.minimum(self.sizes, other.sizes).clip(1e-300))


@dataclass
class _Whole:
    """A `Reading` of all probabilities and their derivatives, and the `Distributions` that follow."""

    method: ByStates
    solution: Solution
    error: float = 0.0

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        true = self.method.joint(self.solution, output, chosen)
        return as_seen(true if corner is None else true._replace(p=true.p[:, :1]), captures, self.method.reads)

    def weights(self) -> Floats:
        return np.ones(1)

    def truncation(self) -> Floats:
        return np.array([self.solution.lost / _TAIL])

    def bearable_loss(self, tol: float) -> float:
        return _TAIL * tol

    def is_negative(self) -> bool:
        return False

    def distance(self, other: Self) -> Floats:
        pairs = zip(self.solution.outputs, other.solution.outputs, strict=True)
        return np.array([max(lane_distance(a.p, b.p) for a, b in pairs)])
