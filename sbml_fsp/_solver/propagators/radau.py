"""One step of collocation at seven Radau points, the Radau IIA of Hairer and Wanner, and the bound on its error.

With the step as the unit of time, the solution is a polynomial q, and so is its defect d = A q - q'. Newton's method
finds q with a frozen generator A0, which may leave out the slow channels. Writing d = (shift - A0) g and integrating
by parts keeps the fast rates out of the bound: the error is at most |g| at both ends plus the integral of
|shift g - g'|, and that of a new defect (A - A0) g. Where fast rates vary, that one is treated in the same way.

A polynomial over the set is a (blocks, states, WIDTH) array of Chebyshev coefficients, or of values at points.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats, Indices, Ints
from ..._linear.elimination import Pattern
from ..._linear.generator import aligned_empty
from ..._linear.shifted import ShiftedSystems
from ..._sets.states import OUTSIDE
from .interpolation import DEGREE
from .radau_kernels import add_flows, apply_change, freeze, into_modes, transform
from .rate_polynomials import RatePolynomials
from .rounding import EPSILON, jump_rounding, solve_rounding

STAGES = WIDTH - 1
_NODES = (1 + legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) / 2  # as fractions of the step
# From changes at the nodes to the Chebyshev coefficients of a polynomial that is 0 at the start.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * np.append(0.0, _NODES) - 1, STAGES))[:, 1:]
_ZERO_AT_NODES = chebyshev.chebfromroots(2 * _NODES - 1) / np.prod(-2 * _NODES)  # and 1 at the start

# The stages decouple in the eigenvectors of differentiation. One eigenvalue is real; of each other pair, one is solved.
_SLOPES = chebyshev.chebvander(2 * _NODES - 1, STAGES - 1) @ chebyshev.chebder(_TO_SERIES, scl=2)
_EIGENVALUES, _VECTORS = np.linalg.eig(_SLOPES)
_SOLVED = np.argsort(_EIGENVALUES.imag)[STAGES // 2 :]
_SHIFTS = np.concatenate([_EIGENVALUES[_SOLVED].real, _EIGENVALUES[_SOLVED].imag])
_INTO, _OUT_OF = np.linalg.inv(_VECTORS)[_SOLVED], _VECTORS[:, _SOLVED] * [1, 2, 2, 2]
# These multiply a state's lanes from the right. Of the values at the nodes, the last lane is spare.
_INTO_MODES, _OUT_OF_MODES, _NODES_TO_SERIES, _NODES_TO_SLOPES = np.zeros((4, WIDTH, WIDTH))
_INTO_MODES[:-1] = np.concatenate([_INTO.real, _INTO.imag]).T
_OUT_OF_MODES[:, :-1] = np.concatenate([_OUT_OF.real.T, -_OUT_OF.imag.T])
_NODES_TO_SERIES[:-1] = _TO_SERIES.T
_NODES_TO_SLOPES[:-1, :-1] = -_SLOPES.T
_GAPS = np.diag(_SHIFTS[0] - _EIGENVALUES[_SOLVED])
_TIMES_GAPS = np.block([[_GAPS.real, _GAPS.imag], [-_GAPS.imag, _GAPS.real]])  # by which each shift is below the first

# From coefficients to q(0) in every lane of one block, and -q'(0) in another.
_AT_START = (-1.0) ** np.arange(WIDTH)[:, None] * np.array([np.ones(WIDTH), 2 * np.arange(WIDTH) ** 2]).T.repeat(
    WIDTH, axis=1
)

_EVEN = np.linspace(0, 1, WIDTH)
_BERNSTEIN = (
    np.array([math.comb(STAGES, k) for k in range(WIDTH)]) * np.vander(_EVEN, increasing=True) * np.vander(1 - _EVEN)
)
# From Chebyshev's coefficients to Bernstein's, of which the least is below the polynomial everywhere.
_TO_BERNSTEIN = np.linalg.solve(_BERNSTEIN, chebyshev.chebvander(2 * _EVEN - 1, STAGES)).T

_MOST_ITERATIONS, _MOST_REFINEMENTS = 30, 25
_MOST_BLOCKS = 6
# The error from each Chebyshev coefficient of g: its two ends, its mean size, and its variation, which is 2 k.
_ERROR_PER_TERM = 2 + _SHIFTS[0] * np.append(1.0, np.full(WIDTH * _MOST_BLOCKS - 1, 2 / 3))
_ERROR_PER_TERM += 2 * np.arange(len(_ERROR_PER_TERM))
_NOISE_GAIN = 2 * float(_ERROR_PER_TERM[STAGES + DEGREE])  # the same from an unknown g of that degree, of the L1 norm 1
_SIGNS = np.kron(np.kron(*[[[1.0, 1.0], [1.0, -1.0]]] * 2), [[1.0, 1.0], [1.0, -1.0]])  # eight orthogonal rows


class _Points(NamedTuple):
    """Matrices for polynomials that are known at some points. They multiply from the right."""

    powers: Floats  # (blocks, powers, WIDTH) of the points, as fractions of the step
    values: Floats  # from coefficients to values there
    slopes: Floats  # from q's coefficients to -q' there
    series: Floats  # from values there to coefficients


def _powers(fractions: Floats) -> Floats:
    return fractions.reshape(-1, 1, WIDTH) ** np.arange(DEGREE + 1.0)[:, None]


_POWERS_AT_NODES = _powers(np.append(_NODES, 0.0))[0]
_POWERS_IN_MIDDLE = 0.5 ** np.arange(DEGREE + 1.0)


@cache
def _points(blocks: int) -> _Points:
    """Chebyshev points that fill so many blocks of lanes."""
    x = chebyshev.chebpts1(WIDTH * blocks)
    values, slopes = chebyshev.chebvander(x, len(x) - 1), -chebyshev.chebvander(x, STAGES - 1)
    matrices = values, slopes @ chebyshev.chebder(np.eye(WIDTH), scl=2), np.linalg.inv(values)
    return _Points(_powers((1 + x) / 2), *(np.array(matrix.T, np.float64, order="C") for matrix in matrices))


class RadauStep:
    """The collocation equations of one step, whose error should be at most `target`."""

    _SUM_WEIGHT = 1.0  # twice the positive part of a vector is its norm plus its sum

    def __init__(
        self,
        fit: RatePolynomials,
        targets: Indices,
        fast: Ints,
        pattern: Pattern,
        target: float,
        checkpoint: Callable[[], None],
    ) -> None:
        self._fit, self._targets, self._target, self._checkpoint = fit, targets, target, checkpoint
        self._factors, middle, n = fit.length * fit.factors, _POWERS_IN_MIDDLE[: len(fit.sizes)], targets.shape[1]
        # The rates of A0, and for each state a bound on the total rate of A - A0.
        self._frozen, self._unfrozen, is_fast = np.zeros(targets.shape), np.zeros(n), np.zeros(len(targets), np.bool_)
        is_fast[fast] = True
        self._middle, self._deviations = self._factors @ middle, np.abs(self._factors) @ (1 - middle)
        freeze(*fit.terms, self._middle, self._deviations, is_fast, self._frozen, self._unfrozen)
        self._weights = np.ones((2, n))  # of each state in the norm of v, and of (A - A0) v / 2
        self._weights[1] = self._unfrozen
        self._solver = ShiftedSystems(pattern, self._frozen, targets, _SHIFTS, checkpoint)
        self._blocks, self._norms = -(-(STAGES + len(fit.sizes)) // WIDTH), np.empty((3, WIDTH * _MOST_BLOCKS))
        memory = aligned_empty((2 + 2 * max(self._blocks, 2)) * n * WIDTH).reshape(-1, n, WIDTH)
        self._series, self._spare, self._scratch = memory[:1], memory[1], memory[2:]
        # The sums of flows are compensated where their rounding would make or lose more than the step may. That
        # leaves a rounding of a rounding. Where this too is much, the flows of A0 are never formed.
        jumps, most_unfrozen = fit.length * (fit.fastest + float(fit.sizes.sum())), float(self._unfrozen.max())
        self._lost = self._spare[: n * int(300 * EPSILON * jumps > target)]
        self._forms_all_flows = EPSILON * jumps < 1 + most_unfrozen
        self.refinements = 0
        # What a solve makes of the rounding of A - A0's flows stays. Near 1, the iterations cease to converge.
        self.is_near_precision = EPSILON * most_unfrozen > 1e-3
        self._is_delicate = EPSILON * most_unfrozen > min(1e-8, 100 * target) or not self._forms_all_flows

    def collocate(self, p: Floats) -> tuple[Floats, int]:
        """The coefficients of q, and the number of iterations taken."""
        self._scratch[:4] = 0.0
        changes, slopes, values, flows = self._scratch[:4]
        values[:], factors = p[:, None], self._factors @ _POWERS_AT_NODES[: len(self._fit.sizes)]
        enough, previous = self._target / 20, math.inf  # what the iteration leaves enters the bound many times over
        for iteration in range(1, _MOST_ITERATIONS + 1):
            self._checkpoint()
            if not self._is_delicate:
                self._add_flows(factors, values, flows)
                into_modes(_INTO_MODES, slopes, flows)
                self._solver.solve(flows)
            else:  # the way into the modes would amplify the rounding of an undamped defect
                np.matmul(changes, _NODES_TO_SLOPES, out=flows)
                self._damp_defect(factors, values, flows)
                modes = flows @ _INTO_MODES
                self._solver.solve(solved := modes.copy())
                np.add(modes, solved @ _TIMES_GAPS, out=flows)
            size = apply_change(_OUT_OF_MODES, _SHIFTS, self._weights[0], flows, p, changes, values, slopes)
            rate = size / previous if iteration > 1 else 1.0
            if not enough < size * (1.0 if self._is_delicate else min(2 * rate, 1.0)) or (rate > 0.8 and iteration > 3):
                break
            previous = size
        self._transform(changes[None], _NODES_TO_SERIES, self._series)
        self._series[0, :, 0] += p
        return self._series, iteration

    def drop_transient(self, series: Floats) -> float:
        """Start q where the fast reactions would take it at once, and return the error of that jump.

        Otherwise q has to swing widely to get from its start to the first node. The jump is the fast part of g(0).
        """
        values, g = self._scratch[:2]
        transform(series, _AT_START, self._scratch[:2], self._weights, self._norms)
        self._damp_defect(self._factors[:, :1].repeat(WIDTH, axis=1), values, g)
        np.multiply(g, _SHIFTS[0], out=values)
        self._solver.solve(values, real=True)
        jump = g[:, 0] - values[:, 0]
        series[0] += np.multiply(jump[:, None], _ZERO_AT_NODES, out=g)
        return float(np.einsum("n,n", self._weights[0], np.abs(jump)) + self._SUM_WEIGHT * abs(jump.sum()))

    def rounding(self, series: Floats) -> float:
        """What the defect, as it is computed, does not show."""
        sizes = np.einsum("nc->n", np.abs(series[0])) * self._weights[0]
        unfrozen = float(np.einsum("n,n", self._unfrozen, sizes))
        jumps = unfrozen + self._forms_all_flows * float(np.einsum("kn,n->", self._frozen, sizes))
        of_sums = 2 * jump_rounding(len(self._targets)) * jumps * (EPSILON if len(self._lost) else 1.0)
        solved = EPSILON * jumps if self._forms_all_flows else sizes.sum() + unfrozen
        return float(of_sums + _NOISE_GAIN * (2 * EPSILON * sizes.sum() + solve_rounding(len(sizes)) * solved))

    def noise(self, series: Floats) -> float:
        """The effect of the rounding of the rates. Fast rates soon forget it, which a solve shows."""
        if self._fit.noise < self._target / 20:
            return self._fit.noise
        return min(self._fit.noise, self._measured_noise(series))

    def _measured_noise(self, series: Floats) -> float:
        factors = self._fit.length * self._fit.noises[:, None] * _SIGNS[np.arange(len(self._factors)) % WIDTH]
        values, g = self._scratch[:2]
        self._transform(series, _points(1).values, values[None])
        g[:] = 0.0
        self._add_flows(factors, values, g)
        self._solver.solve(g, real=True)
        return float(_ERROR_PER_TERM[len(self._fit.sizes)] * np.einsum("n,nc->c", self._weights[0], np.abs(g)).max())

    def bound(self, series: Floats, enough: float) -> float:
        """A Chebyshev series is nowhere larger than its terms' norms together. An error of `enough` is no matter."""
        points, n_terms = _points(self._blocks), STAGES + len(self._fit.sizes)
        values, g = self._scratch[: 2 * self._blocks].reshape(2, self._blocks, -1, WIDTH)
        self._transform(series, points.values, values)
        self._transform(series, points.slopes, g)
        for block, factors in enumerate(self._factors @ points.powers[:, : len(self._fit.sizes)]):
            self._damp_defect(factors, values[block], g[block])
        sizes, flows = self._transform(g, points.series, values)
        error, rest = float(sizes[:n_terms] @ _ERROR_PER_TERM[:n_terms]), 2 * float(flows[:n_terms].sum())
        if error < enough and rest > max(2 * error, enough / 10):
            return error + self._refine(values, n_terms, rest, max(error / 2, enough / 30))
        return error + rest

    def _refine(self, first: Floats, n_terms: int, rest: float, enough: float) -> float:
        """The error from the defect (A - A0) g, whose norm is `rest`. g has the `first` coefficients.

        Each round damps the defect, and leaves a smaller one of a higher degree. The terms for which the points are
        too few are not passed on, and count as they are, unless they are no more than the solve's rounding.
        """
        blocks = min(-(-(n_terms + len(self._fit.sizes)) // WIDTH) + 1, _MOST_BLOCKS)
        points, error, least = _points(blocks), 0.0, rest
        n_passed, factors = (
            WIDTH * blocks - len(self._fit.sizes),
            self._factors @ points.powers[:, : len(self._fit.sizes)],
        )
        series, values, g = np.zeros((3, blocks, *first.shape[1:]))
        series[: len(first)] = first
        while rest > enough and self.refinements < _MOST_REFINEMENTS:
            self._checkpoint()
            self._transform(series, points.values * (np.arange(WIDTH * blocks) < n_terms)[:, None], values)
            g[:] = 0.0
            for block in range(blocks):
                self._add_flows(factors[block], values[block], g[block], self._frozen)
                self._solver.solve(g[block], real=True)
            sizes, flows = self._transform(g, points.series, series)
            rounding = solve_rounding(len(self._unfrozen)) * rest
            error += (
                rounding + sizes @ _ERROR_PER_TERM[: len(sizes)] + 2 * flows[n_passed:] @ (sizes[n_passed:] > rounding)
            )
            n_terms, before, rest = n_passed, rest, 2 * float(flows[:n_passed].sum())
            least, self.refinements = min(least, error + rest), self.refinements + 1
            if not rest < 0.7 * before:
                break
        return least

    def _damp_defect(self, factors: Floats, values: Floats, out: Floats) -> None:
        """`out` holds -q' at some points, and becomes g there."""
        if self._forms_all_flows:
            self._add_flows(factors, values, out)
            self._solver.solve(out, real=True)
        else:  # (shift - A0)^-1 A0 is shift (shift - A0)^-1 - 1
            self._add_flows(factors, values, out, self._frozen)
            out += _SHIFTS[0] * values
            self._solver.solve(out, real=True)
            out -= values

    def _add_flows(self, factors: Floats, values: Floats, out: Floats, left_out: Floats | None = None) -> None:
        left_out = self._frozen[:0] if left_out is None else left_out
        add_flows(*self._fit.terms, self._targets, factors, left_out, values, out, self._lost)

    def _transform(self, x: Floats, matrix: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Returns the norms of y's lanes, and their flows under A - A0."""
        transform(x, matrix, y, self._weights, self._norms)
        sizes, flows, sums = self._norms[:, : WIDTH * len(y)]
        return sizes + self._SUM_WEIGHT * np.abs(sums), flows


class RelativeRadauStep(RadauStep):
    """Its norm weighs each state by one over its least probability in the step, and so bounds each relative error."""

    _SUM_WEIGHT = 0.0

    def above(self, floor: float, p: Floats) -> Self:
        """Under the `floor`, an error counts as absolute. `p` is the start."""
        self._floor, self._lost = floor, self._spare
        n_rows, fit = len(self._targets), self._fit
        self._exits = (fit.length * fit.by_rows(fit.largest_factors, n_rows) * (self._targets == OUTSIDE)).sum(axis=0)
        left_out = fit.by_rows(np.abs(self._middle), n_rows) * (self._frozen == 0)
        self._unfrozen_rows = fit.by_rows(self._deviations, n_rows) + left_out
        self._weigh(p)
        return self

    def drop_transient(self, series: Floats) -> float:
        jump = super().drop_transient(series)
        self._weigh((series[0] @ _TO_BERNSTEIN).min(axis=1))
        return jump

    def noise(self, series: Floats) -> float:
        return self._measured_noise(series) if self._fit.noises.any() else 0.0

    def _weigh(self, least: Floats) -> None:
        """What has left the set counts as one more state, whose floor is that of all the others together."""
        weights = np.append(1 / np.maximum(least + self._floor, 0.0), 1 / (len(least) * self._floor))
        self._weights[0] = weights[:-1] + self._exits * weights[OUTSIDE] / _SHIFTS[0]
        self._weights[1] = (self._unfrozen_rows * (weights[:-1] + weights[self._targets])).sum(axis=0) / 2
