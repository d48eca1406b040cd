"""An implicit propagator for constant rates: the shift-and-invert Krylov method of van den Eshof and Hochbruck (2006).

Arnoldi's process on the resolvent B = (1 - A/shift)^-1 gives B V = V H + h v e_m', where V has m orthonormal columns.
With y' = shift (1 - H^-1) y, the curve V y has the defect f(s) (shift - A) v, with the number f = h e_m' H^-1 y.
Integrating by parts removes A from its error, and shows that V y + f v is off by at most
|v| (|f(0)| + the integral of |shift f - f'|). So fast rates enter neither the work nor the bound.

Rounding makes each column of B V inexact. That is one more defect of the same form, which grows with shift times the
length of the step. It is what keeps a step from outlasting the accuracy of its slowest mode.

An iterative solve is exact for a vector that is off by a residual. With those as the columns of R, the curve has the
further defect shift R H^-1 y, whose norm is integrated with the rest.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats
from ..._linear.arnoldi import orthonormalize
from ..._linear.basis import combine
from ..._linear.generator import padded_length
from ..._linear.resolvent import Resolvent, costs
from .contract import ERROR, LEAK, Allowance, Cost, Request, Step, Tools
from .generators import Generators
from .rational_path import Path
from .rounding import EPSILON, STEP_ROUNDING, solve_rounding

# The sizes at which the reach of the basis is looked at. It is also looked at after every so much work.
_BASIS_SIZES, _WORK_PER_LOOK = (2, 7, 14, 22, 30, 38, 46), 7e6
# The shift is this over the length of the step. A larger one resolves the start of a step, a smaller its end.
SHIFTS_PER_STEP = 30.0
_BOLDNESS = 1.5  # by which a step often outlasts what was expected
_MOST_SHIFTS = 1e7  # in one step; the rounding of more is seldom within the allowance
# The fastest modes have eigenvalues of H near 0, which rounding may make negative. They are moved so far towards 1.
_LIFT = 16 * EPSILON
_USUAL_WEIGHT = 4.0  # of the basis vectors in the solution, in L1; the rounding of so much never shortens a step
# With an allowance so near to that rounding, steps grow until the distribution changes by so much in one.
_NEAR_ROUNDING, _CALM_CHANGE, _MOST_GROWTH = 30.0, 0.3, 30.0
_SMALL_WORK = 1_400_000  # for the small matrices of a step
TYPICAL_SOLVES = 20  # in one step
_OVERLAP_WORK = 0.6  # for each state, to make one vector orthogonal to another
_RESIDUAL_GAIN = 2000.0  # about the error of a step, over the share of its vector that each solve leaves as a residual
_DEFECT_SHARE = 0.8  # of the error, that the basis is expected to have beside the residuals; any share gives a bound


class Solver(NamedTuple):
    """For one shift."""

    shift: float
    # From a vector and a residual that would be small enough, to B times it, the residual, and the work.
    solve: Callable[[Floats, float], tuple[Floats, float, float]]
    rounding: float  # in L1, over the norm of the vector
    least_residual: float = 0.0  # in the same terms

    @property
    def usual_rounding(self) -> float:
        """Of a step."""
        return self.rounding * _USUAL_WEIGHT * (2 + SHIFTS_PER_STEP) + _RESIDUAL_GAIN * self.least_residual


class RationalKrylov:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._states, self._tools = generators, generators.states, tools
        self._solver: Solver | None = None
        self._basis_memory = 8.0 * _BASIS_SIZES[-1] * len(self._states)

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        if self._generators.varying:
            return Cost(0.0, math.inf)
        if self._generators.least_factor_work > rival:
            return Cost(0.0, self._generators.least_factor_work)
        memory, factor_work, solve_work = costs(self._generators.fronts)
        return Cost(memory + self._basis_memory, factor_work + self._step_work(solve_work))

    def _step_work(self, solve_work: float) -> float:
        return _SMALL_WORK + TYPICAL_SOLVES * (solve_work + _OVERLAP_WORK * TYPICAL_SOLVES / 2 * len(self._states))

    def _shift_for(self, length: float) -> float:
        return SHIFTS_PER_STEP / (_BOLDNESS * length)

    def _prepare(self, shift: float) -> tuple[Solver, float]:
        """Also returns the work that it took."""
        fronts, (_, team, checkpoint) = self._generators.fronts, self._tools
        resolvent = Resolvent(self._states, fronts, shift, checkpoint, team)
        _, factor_work, solve_work = costs(fronts)
        rounding = 2 * solve_rounding(len(self._states))
        return Solver(shift, lambda b, _: (resolvent.apply(b), 0.0, solve_work), rounding), factor_work

    def step(self, request: Request) -> Step:
        (p, _, horizon, allowance, hint, *_), (workspace, team, checkpoint) = request, self._tools
        n, work, unseen = len(p), 0.0, 0.0  # the work since the last look
        shift = self._shift_for(expected := min(hint, horizon, 1.5 * request.lifetime))
        if self._solver is None or not 0.4 < shift / self._solver.shift < 2.5:
            self._solver = None  # free the old factors first
            self._solver, work = self._prepare(shift)
        solver = self._solver
        vectors = workspace.vectors(_BASIS_SIZES[-1] + 1, padded_length(n))
        vectors[:, n:] = 0.0
        hessenberg, table = np.zeros((len(vectors), len(vectors))), np.zeros((3, len(vectors)))
        (sums, sizes, residuals), norm = table, math.sqrt(np.einsum("i,i", p, p))
        vectors[0, :n] = p / norm
        sums[0] = sizes[0] = p.sum() / norm
        reach = min(horizon, _MOST_SHIFTS / solver.shift)
        allowance = allowance._replace(error=allowance.error + solver.usual_rounding)
        enough = allowance.error / (_RESIDUAL_GAIN * norm * solver.shift * expected / SHIFTS_PER_STEP)
        best = Step.failed(p, expected, work, hint)
        for m in range(1, len(vectors)):
            checkpoint()
            residual = max(enough, solver.least_residual * sizes[m - 1])
            vectors[m, :n], residuals[m - 1], solve_work = solver.solve(vectors[m - 1, :n], residual)
            hessenberg[: m + 1, m - 1], sums[m], sizes[m] = orthonormalize(vectors, m, team)
            work, unseen = work + solve_work + _OVERLAP_WORK * m * n, unseen + solve_work
            exhausted = hessenberg[m, m - 1] <= 4 * EPSILON
            if m in _BASIS_SIZES or exhausted or (m > _BASIS_SIZES[1] and unseen > _WORK_PER_LOOK):
                unseen = 0.0
                found = self._reach(solver, vectors, hessenberg[: m + 1, :m], norm, table[:, : m + 1], reach, allowance)
                best = found if found and (found.length >= best.length or found.limit == LEAK) else best
                if exhausted or best.limit != ERROR:
                    break
        growth = 2.0
        if allowance.error < _NEAR_ROUNDING * solver.usual_rounding:  # it limits shift times length, and not the length
            change = hessenberg[1, 0] * solver.shift * best.length
            growth = max(growth, _CALM_CHANGE / max(change, _CALM_CHANGE / _MOST_GROWTH))
        hint = max(growth * best.length, hint / (4 if best.limit == ERROR else 1.5))
        limit = ERROR if best.length == reach < horizon else best.limit
        return replace(best, limit=limit, work=_SMALL_WORK + work, hint=hint)

    def _reach(
        self,
        solver: Solver,
        vectors: Floats,
        hessenberg: Floats,
        norm: float,
        table: Floats,
        horizon: float,
        allowance: Allowance,
    ) -> Step | None:
        """The longest step that this basis allows.

        `hessenberg` is the (m + 1, m) matrix of H and h. `norm` is the L2 norm of the start. `table` has the sums
        and the L1 norms of the m + 1 vectors, and the residuals of their solves.
        """
        m, (sums, sizes, residuals) = hessenberg.shape[1], table
        try:
            inverse = np.linalg.inv(hessenberg[:m] + _LIFT * (np.eye(m) - hessenberg[:m]))
        except np.linalg.LinAlgError:
            return None
        if not np.abs(inverse).max() < 1e30:
            return None
        last = hessenberg[m, m - 1] * inverse[m - 1]
        defect = (sizes[m] + abs(sums[m])) * last
        of_rounding = sizes[:m] @ (solver.rounding * np.abs(inverse) + 2 * _LIFT * np.abs(inverse - np.eye(m)))
        integrands = solver.shift * (defect @ inverse)[None]
        if residuals.any():  # by Cauchy-Schwarz, the sizes of all these together are at most the new rows' L2 norm
            of_residuals = 2 * solver.shift * residuals[:m, None] * inverse * math.sqrt(m / (1 - _DEFECT_SHARE))
            integrands = np.vstack([integrands / math.sqrt(_DEFECT_SHARE), of_residuals])
        rows = np.array([defect, sums[:m] + sums[m] * last, of_rounding])
        path = Path(np.eye(m) - inverse, solver.shift, norm, horizon)
        length, error, limit, probe = path.follow(rows, integrands, norm * sums[0], allowance)

        def at(offset: float) -> Floats:
            y = path.at(offset)
            return combine(vectors, np.append(y, last @ y), self._tools.team)[: len(self._states)]

        return Step(length, at, error + STEP_ROUNDING, min(error, solver.usual_rounding), limit, probe, 0.0)
