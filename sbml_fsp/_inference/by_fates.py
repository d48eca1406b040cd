"""The method for molecules that react alone: solve only for the counts below those that were measured."""

import math
from functools import lru_cache, partial

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.formulas.expressions import Expr
from .._relative_solver.accuracy import FINEST_LEVEL, MOST_RETRIES, Effort
from .._relative_solver.fates.course import Course
from .._relative_solver.fates.form import Form, UnsuitableError
from .._relative_solver.fates.history import Histories, History
from .._relative_solver.fates.lattice import Lattice, lattice_under
from .._relative_solver.fates.sights import Sight, read_shares, sight_of
from .._relative_solver.problem import DualProblem, Point
from .interpolation import Rows, across_cells
from .methods import Captures, Terms
from .observation import Capture, Group, JointDistribution, lane_distance

_ROUNDING = 2e-14  # of a logarithm, for each unit of its size and for each molecule
_CLOSE = 0.02  # of tol. If the levels agree so well, the coarser one serves for the derivatives.
_FIT_TAIL = 1e-6  # that standard errors and plots may leave out
_TAIL = 1e-3  # of tol, as for a state set
_MOST_POINTS_OF_A_FIT = 4e6


class ByFates:
    """Raises `UnsuitableError` unless the network and the quantities have the form."""

    def __init__(self, problem: DualProblem, quantities: list[tuple[str, Expr]]) -> None:
        self._histories, plain = Histories(problem), problem.plain
        self.form, formulas = self._histories.usual_form, [formula for _, formula in quantities]
        self._shares = lru_cache(4)(lambda form: read_shares(form, plain.timeline, formulas, plain.binding.values))
        self._shares(self.form)
        self._sight = lru_cache(64)(self._make_sight)

    def terms(self, point: Point, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        history, n_cells = self._histories.at(point), sum(group.n_cells for group in groups)
        # The error of a step is about the square of its roughness.
        roughness, n_lanes = _roughness(effort.tol / n_cells), 1 + point.slopes.shape[1]
        parts, sizes = [], list[int]()
        for group in groups:
            own = effort._replace(tol=effort.tol * (group.n_cells / n_cells + 1 / len(groups)) / 2)

            def solve(captures: Captures, rows: Ints | None, group: Group = group, own: Effort = own) -> Rows:
                course = Course(history, group.output, self.sight(history, group.chosen, captures, n_lanes), roughness)
                lattice, places = _lattice(group, rows, course.sight.looks, own.most_states)
                sizes.append(len(lattice.totals))
                return _measured(course, lattice, places, group.weights[slice(None) if rows is None else rows], own)

            parts.append(across_cells(solve, group.captures(shared), group.weights, own.tol))
        logs, scores, errors = map(np.concatenate, zip(*parts, strict=True))
        errors *= np.concatenate([group.weights for group in groups])
        corners = {(group.output, group.chosen): group.counts for group in groups}
        whole = _Whole(self, history, n_lanes, effort._replace(most_states=_MOST_POINTS_OF_A_FIT), corners)
        n_states = history.form.links.n_states
        method = "the fates of single molecules" + (f", under {n_states} states of a switch" * (n_states > 1))
        return Terms(logs, scores, errors, whole, max(sizes), True, method)

    def distributions(self, point: Point, effort: Effort) -> "_Whole":
        return _Whole(self, self._histories.at(point), 1 + point.slopes.shape[1], effort, None)

    def sight(self, history: History, chosen: tuple[int, ...], captures: Captures, n_lanes: int) -> Sight:
        duals = np.zeros((len(chosen), n_lanes))
        for dual, capture in zip(duals, captures, strict=True):
            dual[0] = capture.chance if capture else 1.0
            dual[1:] = capture.slopes[: n_lanes - 1] if capture and capture.slopes is not None else 0.0
        return self._sight(history.form, chosen, duals.tobytes())

    def _make_sight(self, form: Form, chosen: tuple[int, ...], captures: bytes) -> Sight:
        return sight_of(self._shares(form), chosen, np.frombuffer(captures).reshape(len(chosen), -1))


def _roughness(error: float) -> float:
    return min(max(0.3 * math.sqrt(error), 1e-7), 1e-3)


def _lattice(group: Group, rows: Ints | None, looks: Ints, most_points: float) -> tuple[Lattice, Ints]:
    def make(counts: Ints) -> tuple[Lattice, Ints]:
        lattice = lattice_under(counts, looks, most_points)
        return lattice, lattice.places(counts)

    if rows is not None:
        return make(group.counts[rows])
    return group.remembered(looks.tobytes(), partial(make, group.counts))  # type: ignore[no-any-return]


def _measured(course: Course, lattice: Lattice, places: Ints, weights: Floats, effort: Effort) -> Rows:
    """Halves all steps until that changes next to nothing, cell by cell."""
    n_lanes = len(course.sight.fates)

    def at(level: int, n_lanes: int) -> tuple[Floats, Floats]:
        p, logs = course.table(lattice, level, n_lanes, effort.checkpoint)
        p = p[places]
        with np.errstate(all="ignore"):  # NaN stands for a negative probability
            return np.log(p[:, 0]) + logs[places], p[:, 1:] / p[:, :1]

    if effort.verifies:
        level, errors, (logs, scores) = 0, np.full(len(places), math.inf), at(0, 1)
        while level < FINEST_LEVEL and not weights @ errors <= effort.tol / 2:
            try:
                coarser, logs, level = logs, at(level + 1, 1)[0], level + 1
            except UnsuitableError:  # it would take too long
                break
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(
                    np.where(logs == coarser, 0.0, np.abs(logs - coarser)), nan=math.inf, posinf=math.inf
                )
        if n_lanes > 1:
            scores = at(level - int(weights @ errors <= _CLOSE * effort.tol), n_lanes)[1]
        errors += _ROUNDING * (np.nan_to_num(np.abs(logs), posinf=0.0) + lattice.totals[places] + 100)
    else:
        for level in range(effort.level, effort.level + MOST_RETRIES):
            if not np.isnan((found := at(level, n_lanes))[0]).any():
                break
        (logs, scores), errors = found, np.zeros(len(places))
    logs = np.fmax(logs, -math.inf)
    if course.past.lost:
        errors += (cut := np.logaddexp(0.0, math.log(course.past.lost) - logs)) * np.isfinite(logs)
        if course.past.lost > 1e-45 and not weights @ cut <= effort.tol / 4:
            raise UnsuitableError
    return Rows(logs, scores, errors)


class _Whole:
    """Distributions on boxes that grow until they hold next to all probability.

    Those of a fit have its `counts` to start from, and their steps are not checked as closely.
    """

    def __init__(
        self,
        method: ByFates,
        history: History,
        n_lanes: int,
        effort: Effort,
        counts: dict[tuple[int, tuple[int, ...]], Ints] | None,
    ) -> None:
        self._method, self._history, self._n_lanes, self._effort = method, history, n_lanes, effort
        self._counts, self.error = counts, 0.0
        self._tail = max(_TAIL * effort.tol, 1e-12) if counts is None else _FIT_TAIL

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        n_lanes, tol = self._n_lanes if corner is None else 1, self._effort.tol
        course = self._course(output, chosen, captures, n_lanes)
        if corner is None and self._counts and (output, chosen) in self._counts:
            start = (1.8 * self._counts[output, chosen].max(axis=0) + 6).astype(np.int64)
            lattice, p = self._holding_all(course, start, n_lanes)
        elif corner is None:
            tops = [self._top(output, *own) for own in zip(chosen, captures, strict=True)] if len(chosen) > 1 else [32]
            lattice, p = self._holding_all(course, np.array(tops), n_lanes)
        else:
            lattice = lattice_under(corner[None], course.sight.looks, self._effort.most_states)
            p = self._table(course, lattice, 0, n_lanes)
        for level in range(1, FINEST_LEVEL if self._counts is None else 0):
            coarser, p = p, self._table(course, lattice, level, n_lanes)
            if (error := lane_distance(p, coarser) + course.past.lost) <= tol / 2 or level == FINEST_LEVEL - 1:
                self.error = max(self.error, error + min(self._tail / _TAIL, tol) / 4)
                break
        return JointDistribution(lattice.counts, p)

    def _course(self, output: int, chosen: tuple[int, ...], captures: Captures, n_lanes: int) -> Course:
        sight = self._method.sight(self._history, chosen, captures, n_lanes)
        return Course(self._history, output, sight, _roughness(self._effort.tol if self._counts is None else 1e-6))

    def _top(self, output: int, quantity: int, capture: Capture | None) -> int:
        """A count of one quantity that is next to never passed."""
        _, p = self._holding_all(self._course(output, (quantity,), [capture], 1), np.array([32]), 1)
        return int(np.count_nonzero(p[::-1, 0].cumsum() > self._tail / 10))

    def _holding_all(self, course: Course, corner: Ints, n_lanes: int) -> tuple[Lattice, Floats]:
        while True:
            lattice = lattice_under(corner[None], course.sight.looks, self._effort.most_states)
            p = self._table(course, lattice, 0, n_lanes)
            missing = 1 - p[:, 0].sum() - course.past.lost
            if abs(missing) <= self._tail:
                return lattice, p
            rims = np.abs(p[:, 0]) @ (lattice.counts >= 0.85 * corner)
            if abs(missing) < 1e-9 and rims.max() < self._tail:  # the rest is rounding
                return lattice, p
            corner = np.where((rims >= rims.max() / 30) | (missing > 0.5), corner + corner // 2 + 4, corner)

    def _table(self, course: Course, lattice: Lattice, level: int, n_lanes: int) -> Floats:
        p, logs = course.table(lattice, level, n_lanes, self._effort.checkpoint)
        return np.asarray(p * np.exp(logs)[:, None])
