"""The propagator for stiff problems with time-varying rates: Radau collocation.

The solution over a step is a polynomial q, and so is its defect d = A q - q'. Writing that as (1 - A0/shift) g,
for the generator A0 in the middle of the step, and integrating by parts keeps fast rates out of the bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from ..._kernels.jit import Floats, Indices, kernel
from ..linear.dissection import dissect
from ..linear.resolvent import Resolvent, costs
from ..sets.states import OUTSIDE, StateSet
from .contract import EPSILON, STEP_ROUNDING, Allowance, Step, end_by_leak
from .rate_polynomials import RatePolynomials, VaryingRates

_STAGES = 7
_NODES = (1 + legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real) / 2  # Radau's, as fractions of the step
# From changes at the nodes to the Chebyshev coefficients of a polynomial that is 0 at the start.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * np.append(0.0, _NODES) - 1, _STAGES))[:, 1:]
_ZERO_AT_NODES = chebyshev.chebfromroots(2 * _NODES - 1) / np.prod(-2 * _NODES)  # and 1 at the start

# The stages decouple in the eigenvectors of differentiation. Of a conjugate pair, one is solved for both.
_SHIFTS, _VECTORS = np.linalg.eig(
    chebyshev.chebvander(2 * _NODES - 1, _STAGES - 1) @ chebyshev.chebder(_TO_SERIES, scl=2)
)
_REAL, *_COMPLEX = _SOLVED = np.argsort(_SHIFTS.imag)[_STAGES // 2 :]
_REAL_SHIFT = float(_SHIFTS[_REAL].real)
_INTO_MODES = np.linalg.inv(_VECTORS)[_SOLVED]
_OUT_OF_MODES = _TO_SERIES @ _VECTORS[:, _SOLVED] * np.where(_SOLVED == _REAL, 1, 2)

_MOST_ITERATIONS = 12
_COMPLEX_COST = 20  # of SuperLU's three factorizations, in ones of the resolvent
_CALL_WORK = 50_000  # per solve
_STEPS_PER_CHANGE, _SOLVES_PER_STEP = 2, 40  # of the whole distribution


class Collocation:
    def __init__(self, rates: VaryingRates, checkpoint: Callable[[], None]) -> None:
        self._rates, self._checkpoint = rates, checkpoint
        self._fronts = dissect(replace(rates.states, rates=self._with_varying(np.abs(rates.bases))))
        factors, factor_work, solve_work = costs(self._fronts)
        self._factor_work = _COMPLEX_COST * factor_work + 20 * _CALL_WORK
        self._solve_work = solve_work + 20 * len(rates.states) + _CALL_WORK
        self.memory = 10 * factors + 8 * 100 * len(rates.states)
        self.typical_work = _STEPS_PER_CHANGE * (self._factor_work + _SOLVES_PER_STEP * self._solve_work)

    def step(self, p: Floats, t: float, horizon: float, allowance: Allowance, hint: float) -> Step:
        fit = self._rates.fit(t, min(horizon, hint), allowance)
        target = (allowance.error + fit.length * allowance.error_rate) / 2
        frozen = replace(self._rates.states, rates=self._with_varying(np.maximum(self._varying(fit, 0.5), 0.0)))
        resolvent = Resolvent(frozen, self._fronts, _REAL_SHIFT / fit.length, self._checkpoint)
        solvers = [lambda mode: resolvent.apply(mode.real / _REAL_SHIFT), *self._complex_solvers(frozen, fit.length)]
        series, iterations = self._collocate(p, fit, solvers, target)
        error = _drop_transient(series, resolvent) + self._bound(series, fit, resolvent)
        work = self._factor_work + (_STAGES * (iterations + 1) + len(fit.sizes)) * self._solve_work
        hint = fit.length * float(np.clip(0.85 * (target / (error + 1e-300)) ** (1 / (_STAGES + 1)), 0.3, 2.5))
        if not error <= target:
            return Step.failed(p, work, hint if np.isfinite(error) else fit.length / 4)

        def at(offset: float) -> Floats:
            return _evaluate(series, np.array([offset / fit.length]))[0]  # type: ignore[no-any-return]

        masses = series.sum(axis=1)

        def leak(offset: float) -> float:
            return float(p.sum() - chebyshev.chebval(2 * offset / fit.length - 1, masses))

        length, limit, probe = end_by_leak(fit.length, horizon, allowance, leak, error, 100 * EPSILON)
        self._rates.check(fit, p, lambda: at(length))
        return Step(length, at, error + fit.error + STEP_ROUNDING, limit, probe, work, hint)

    def _complex_solvers(self, frozen: StateSet, length: float) -> Iterator[Callable[[Any], Any]]:
        """Their rounding does no harm: Newton's method corrects it, and the bound does not rely on them."""
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        inside = (frozen.targets != OUTSIDE) & (frozen.rates != 0)
        positions = frozen.targets[inside], np.nonzero(inside)[1].astype(np.int32)
        inflow = coo_array((length * frozen.rates[inside], positions), (len(frozen), len(frozen)))
        for shift in _SHIFTS[_COMPLEX]:
            self._checkpoint()
            matrix = diags_array(shift + length * frozen.rates.sum(axis=0)) - inflow
            yield splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve

    def _collocate(
        self, p: Floats, fit: RatePolynomials, solvers: list[Callable[[Any], Any]], target: float
    ) -> tuple[Floats, int]:
        """The Chebyshev coefficients of q, by Newton's method with the frozen generator."""
        series, previous = np.zeros((_STAGES + 1, len(p))), np.inf
        series[0] = p
        for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007
            self._checkpoint()
            modes = _mix(_INTO_MODES, self._defects(series, fit, _NODES))
            change = _mix(
                _OUT_OF_MODES, np.array([solve(mode) for solve, mode in zip(solvers, modes, strict=True)])
            ).real
            series += change
            size = np.abs(change).sum()
            if not target / (1 + fit.length * fit.sizes[1:].sum()) / 100 < size < previous / 2:
                break
            previous = size
        return series, iteration

    def _bound(self, series: Floats, fit: RatePolynomials, resolvent: Resolvent) -> float:
        """In the step's own unit of time. A Chebyshev series is nowhere larger than its terms' norms together."""
        degree = _STAGES + len(fit.sizes) - 1
        points = chebyshev.chebpts1(degree + 1)
        defects = _mix(
            np.linalg.inv(chebyshev.chebvander(points, degree)), self._defects(series, fit, (1 + points) / 2)
        )
        g = np.array([resolvent.apply(term) for term in defects]) / _REAL_SHIFT
        integrand = _REAL_SHIFT * g
        integrand[:-1] -= chebyshev.chebder(g, scl=2)
        # Each rate differs from its frozen value by at most the sum of its higher coefficients.
        unfrozen = 2 * fit.length * fit.sizes[1:].sum()
        return float((2 + unfrozen) * _size(g) + _size(integrand))

    def _defects(self, series: Floats, fit: RatePolynomials, fractions: Floats) -> Any:
        """length A q - q' at fractions of the step."""
        defects, targets = -_evaluate(chebyshev.chebder(series, scl=2), fractions), self._rates.states.targets
        for defect, q, fraction in zip(defects, _evaluate(series, fractions), fractions, strict=True):
            defect += fit.length * _net_inflow(self._with_varying(self._varying(fit, fraction)), targets, q)
        return defects

    def _varying(self, fit: RatePolynomials, fraction: float) -> Floats:
        powers, rates, split = (fraction ** np.arange(len(fit.sizes)), self._rates.bases.copy(), len(fit.separable))
        rates[:split] *= (fit.separable @ powers)[:, None]
        rates[split:] *= np.einsum("kpn,p->kn", fit.others, powers)
        return rates

    def _with_varying(self, varying: Floats) -> Floats:
        rates = self._rates.states.rates.copy()
        rates[self._rates.channels] = varying
        return rates


@kernel
def _net_inflow(rates: Floats, targets: Indices, q: Floats) -> Floats:
    """A q, summed with compensation, so that the rounding of fast flows moves probability but makes none."""
    total, lost = np.zeros(len(q) + 1), np.zeros(len(q) + 1)  # the last is at OUTSIDE
    for k in range(len(rates)):
        for i in range(len(q)):
            for state, flow in ((i, -rates[k, i] * q[i]), (np.int64(targets[k, i]), rates[k, i] * q[i])):
                before, total[state] = total[state], total[state] + flow
                added = total[state] - before
                lost[state] += (before - (total[state] - added)) + (flow - added)
    return (total + lost)[:-1]


def _drop_transient(series: Floats, resolvent: Resolvent) -> float:
    """Start q where the fast reactions would take it at once, and return the error of that jump.

    Otherwise q has to swing widely to get from its start to the first node.
    """
    fast = series[-1] / _ZERO_AT_NODES[-1]
    for _ in range(2):
        fast -= resolvent.apply(fast)
    series -= _ZERO_AT_NODES[:, None] * fast
    return _size(fast[None])


def _mix(weights: NDArray[Any], vectors: NDArray[Any]) -> Any:
    return np.einsum("ij,jn->in", weights, vectors)  # BLAS would start its own threads


def _evaluate(series: NDArray[Any], fractions: Floats) -> Any:
    return _mix(chebyshev.chebvander(2 * fractions - 1, len(series) - 1), series)


def _size(vectors: Floats) -> float:
    """For each vector, twice the larger of its positive and its negative part; summed."""
    return float(np.abs(vectors).sum() + np.abs(vectors.sum(axis=1)).sum())
