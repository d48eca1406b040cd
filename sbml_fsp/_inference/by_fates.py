"""The method for molecules that react alone: solve only for the counts below those that were measured."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from .._kernels.jit import Floats, Ints
from .._network.formulas.expressions import Expr
from .._relative_solver.accuracy import FINEST_LEVEL, MOST_RETRIES, Effort
from .._relative_solver.fates.backward import BackwardSolver, ContinuedFraction
from .._relative_solver.fates.form import Form, UnsuitableError
from .._relative_solver.fates.history import Histories, History
from .._relative_solver.fates.lattice import Lattice, lattice_under
from .._relative_solver.fates.sights import Sight, read_shares, sight_of
from .._relative_solver.fates.units import logs_and_scores
from .._relative_solver.problem import DualProblem, Point
from .interpolation import Rows, across_cells
from .methods import Captures, Terms
from .observation import Capture, Group, JointDistribution, Reads, lane_distance

T = TypeVar("T")

_FIRST_CORNER = np.array([32])
_ROUNDING = 2e-14  # of a logarithm, for each unit of its size and for each molecule
_FIT_TAIL = 2e-5  # that standard errors and plots may leave out
_TAIL = 1e-3  # of tol, as for a state set
_MOST_POINTS_OF_A_FIT = 4e6


class ByFates:
    """Raises `UnsuitableError` unless the network and the quantities have the form."""

    def __init__(self, problem: DualProblem, quantities: list[tuple[str, Expr]], reads: Reads) -> None:
        self._histories, plain = Histories(problem), problem.plain
        self.form, formulas = self._histories.usual_form, [formula for _, formula in quantities]
        self._shares = lru_cache(4)(lambda form: read_shares(form, plain.timeline, formulas, plain.binding.values))
        self._shares(self.form)
        self._sight, self._reads = lru_cache(64)(self._make_sight), reads

    def terms(self, point: Point, groups: list[Group], shared: Captures, effort: Effort) -> Terms:
        history, n_cells = self._histories.at(point), sum(group.n_cells for group in groups)
        # The error of a step is about the square of its roughness.
        roughness, n_lanes = _roughness(effort.tol / n_cells), 1 + point.slopes.shape[1]
        parts, sizes, sights = [], list[int](), list[Sight]()
        for group in groups:
            share = (group.n_cells / n_cells + 1 / len(groups)) / 2
            own = effort if share == 1 else effort._replace(tol=share * effort.tol)

            def solve(captures: Captures, rows: Ints | None, group: Group = group, own: Effort = own) -> Rows:
                sights.append(sight := self.sight(history, group.chosen, captures, n_lanes))
                sizes.append(len((lattice := _lattice(group, rows, sight.looks, own.most_states)).totals))
                measure = partial(_measured, lattice, group.weights if rows is None else group.weights[rows], own)
                return _on_course(history, group.output, sight, roughness, own.most_states, measure)

            parts.append(across_cells(solve, group.captures(shared), group, own))
        logs, scores, errors = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        errors = errors * np.concatenate([group.weights for group in groups]) if effort.verifies else errors
        corners = {(group.output, group.chosen): group.counts for group in groups}
        whole = _Whole(self, history, n_lanes, effort, roughness, corners)
        n_states = history.form.links.n_states
        method = "the fates of single molecules" + (f", under {n_states} states of a switch" * (n_states > 1))
        is_stepped = not all(ContinuedFraction.serves(history, sight) for sight in sights)
        return Terms(logs, scores, errors, whole, max(sizes), is_stepped, method)

    def distributions(self, point: Point, effort: Effort) -> "_Whole":
        return _Whole(self, self._histories.at(point), 1 + point.slopes.shape[1], effort, _roughness(effort.tol), None)

    def sight(self, history: History, chosen: tuple[int, ...], captures: Captures, n_lanes: int) -> Sight:
        duals = tuple(
            (float(own.chance), *(() if own.slopes is None else own.slopes.tolist())) if own else (1.0,)
            for own in captures
        )
        return self._sight(history.form, chosen, duals, n_lanes)

    def _make_sight(
        self, form: Form, chosen: tuple[int, ...], captures: tuple[tuple[float, ...], ...], n_lanes: int
    ) -> Sight:
        duals = np.array([(own + (0.0,) * n_lanes)[:n_lanes] for own in captures])
        return sight_of(self._shares(form), chosen, duals, self._reads == "poisson")


def _on_course(
    history: History,
    output: int,
    sight: Sight,
    roughness: float,
    most_points: float,
    compute: Callable[[BackwardSolver | ContinuedFraction], T],
) -> T:
    if ContinuedFraction.serves(history, sight):
        with suppress(UnsuitableError):
            return compute(ContinuedFraction(history, sight, most_points))
    solver = history.solvers.get(output)
    if not (solver and solver.sight is sight and solver.roughness == roughness):
        solver = history.solvers[output] = BackwardSolver(history, output, sight, roughness)
    return compute(solver)


def _roughness(error: float) -> float:
    return min(max(0.3 * math.sqrt(error), 1e-7), 1e-3)


def _lattice(group: Group, rows: Ints | None, looks: Ints, most_points: float) -> Lattice:
    if rows is not None:
        return lattice_under(group.counts[rows], looks, most_points)
    return group.remembered(looks.tobytes(), partial(lattice_under, group.counts, looks, most_points))  # type: ignore[no-any-return]


def _measured(lattice: Lattice, weights: Floats, effort: Effort, solver: BackwardSolver | ContinuedFraction) -> Rows:
    """Halves all steps until that changes next to nothing, cell by cell."""
    n_lanes, places = len(solver.sight.fates), lattice.places

    def at(level: int, n_lanes: int) -> tuple[Floats, Floats]:
        return logs_and_scores(solver.table(lattice, level, n_lanes, effort.checkpoint), places)

    if not solver.is_stepped:
        return Rows(*(found := at(0, n_lanes)), _rounding(found[0], lattice) if effort.verifies else 0 * weights)
    if effort.verifies:
        level, errors, (logs, scores) = 0, np.full(len(places), math.inf), at(0, n_lanes if effort.trusts_scores else 1)
        while level < FINEST_LEVEL and not weights @ errors <= effort.tol / 2:
            try:
                coarser, logs, level = logs, at(level + 1, 1)[0], level + 1
            except UnsuitableError:  # it would take too long
                break
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(
                    np.where(logs == coarser, 0.0, np.abs(logs - coarser)), nan=math.inf, posinf=math.inf
                )
        if n_lanes > 1 and not (effort.trusts_scores and np.isfinite(scores).all()):
            scores = at(level, n_lanes)[1]
        errors += _rounding(logs, lattice)
    else:
        for level in range(effort.level, effort.level + MOST_RETRIES):
            if not np.isnan((found := at(level, n_lanes))[0]).any():
                break
        (logs, scores), errors = found, np.zeros(len(places))
    logs = np.fmax(logs, -math.inf)
    if solver.lost:
        errors += (cut := np.logaddexp(0.0, math.log(solver.lost) - logs)) * np.isfinite(logs)
        if solver.lost > 1e-45 and not weights @ cut <= effort.tol / 4:
            raise UnsuitableError
    return Rows(logs, scores, errors)


def _rounding(logs: Floats, lattice: Lattice) -> Floats:
    return np.asarray(
        _ROUNDING * (np.where(np.isfinite(logs), np.abs(logs), 0.0) + lattice.totals[lattice.places] + 100)
    )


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
        roughness: float,
        counts: dict[tuple[int, tuple[int, ...]], Ints] | None,
    ) -> None:
        self._method, self._history, self._n_lanes, self._effort = method, history, n_lanes, effort
        self._counts, self._roughness, self.error = counts, roughness, 0.0
        self._most_points = effort.most_states if counts is None else _MOST_POINTS_OF_A_FIT
        self._tail = max(_TAIL * effort.tol, 1e-12) if counts is None else _FIT_TAIL

    def joint(
        self, output: int, chosen: tuple[int, ...], captures: Captures, corner: Ints | None = None
    ) -> JointDistribution:
        if corner is not None:
            return self._found(output, chosen, captures, 1, partial(self._refined, corner, False))
        is_dear = len(chosen) > 1 and self._history.form.links.n_states > 1  # too much so to try several boxes
        if self._counts and (output, chosen) in self._counts and not is_dear:
            corner = (1.6 * self._counts[output, chosen].max(axis=0) + 7).astype(np.int64)
        elif len(chosen) > 1:
            corner = np.array([self._top(output, *own) for own in zip(chosen, captures, strict=True)])
        start = _FIRST_CORNER if corner is None else corner
        return self._found(output, chosen, captures, self._n_lanes, partial(self._refined, start, True))

    def _found(
        self,
        output: int,
        chosen: tuple[int, ...],
        captures: Captures,
        n_lanes: int,
        compute: Callable[[BackwardSolver | ContinuedFraction], T],
    ) -> T:
        sight = self._method.sight(self._history, chosen, captures, n_lanes)
        return _on_course(self._history, output, sight, self._roughness, self._most_points, compute)

    def _top(self, output: int, quantity: int, capture: Capture | None) -> int:
        """A count of one quantity that is next to never passed."""
        _, p = self._found(
            output, (quantity,), [capture], 1, partial(self._on_box, _FIRST_CORNER, True, tail=self._tail / 10)
        )
        return int(np.count_nonzero(p[::-1, 0].cumsum() > self._tail / 4))

    def _refined(self, corner: Ints, may_grow: bool, solver: BackwardSolver | ContinuedFraction) -> JointDistribution:
        (lattice, p), tol, error = self._on_box(corner, may_grow, solver, self._tail), self._effort.tol, 0.0
        for level in range(1, FINEST_LEVEL if self._counts is None and solver.is_stepped else 0):
            coarser, p = p, self._table(solver, lattice, level)
            if (error := lane_distance(p, coarser)) <= tol / 2:
                break
        self.error = max(self.error, error + solver.lost + tol / 4)
        return JointDistribution(lattice.counts, p)

    def _on_box(
        self, corner: Ints, may_grow: bool, solver: BackwardSolver | ContinuedFraction, tail: float
    ) -> tuple[Lattice, Floats]:
        while True:
            lattice = lattice_under(corner[None], solver.sight.looks, self._most_points).with_all_wanted()
            p = self._table(solver, lattice, 0)
            missing = abs(1 - p[:, 0].sum() - solver.lost)
            if missing <= tail or not may_grow:
                return lattice, p
            rims = np.abs(p[:, 0]) @ (lattice.counts >= 0.85 * corner)
            if missing < 1e-6 and rims.max() < tail:  # the rest is the error of the steps
                return lattice, p
            corner = np.where((rims >= rims.max() / 30) | (not missing < 0.5), corner + corner // 2 + 4, corner)

    def _table(self, solver: BackwardSolver | ContinuedFraction, lattice: Lattice, level: int) -> Floats:
        p, logs = solver.table(lattice, level, len(solver.sight.fates), self._effort.checkpoint)
        return np.asarray(p * np.exp(logs)[:, None])
