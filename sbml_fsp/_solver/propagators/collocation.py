"""An implicit propagator for any rates: collocation at seven Radau points, the Radau IIA of Hairer and Wanner.

With the step as the unit of time, the solution is a polynomial q, and so is its defect d = A q - q'. Newton's method
finds q with a frozen generator A0, which may leave out the slow channels. Writing d = (shift - A0) g and integrating
by parts keeps the fast rates out of the bound: the error is at most 2 |g| + |shift g - g'| + |(A - A0) g|.

A polynomial over the set is a (blocks, states, WIDTH) array of Chebyshev coefficients, or of values at points.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._kernels.intrinsics import WIDTH, Lanes, absolute, add, load, splat, store, subtract, times, times_plus
from ..._kernels.jit import Floats, Indices, Ints, inner_kernel, kernel, signed, unsigned
from ..linear.dissection import Graph, band_order, dissect, graph_of
from ..linear.generator import aligned_empty
from ..linear.resolvent import factor_size
from ..linear.shifted import Pattern, ShiftedSystems, find_pattern
from ..sets.states import OUTSIDE
from .contract import EPSILON, STEP_ROUNDING, Cost, Request, Step, Tools, end_by_leak
from .generators import Generators
from .rate_polynomials import RatePolynomials

_STAGES = WIDTH - 1
_NODES = (1 + legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real) / 2  # as fractions of the step
# From changes at the nodes to the Chebyshev coefficients of a polynomial that is 0 at the start.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * np.append(0.0, _NODES) - 1, _STAGES))[:, 1:]
_ZERO_AT_NODES = chebyshev.chebfromroots(2 * _NODES - 1) / np.prod(-2 * _NODES)  # and 1 at the start

# The stages decouple in the eigenvectors of differentiation. One eigenvalue is real; of each other pair, one is solved.
_EIGENVALUES, _VECTORS = np.linalg.eig(
    chebyshev.chebvander(2 * _NODES - 1, _STAGES - 1) @ chebyshev.chebder(_TO_SERIES, scl=2)
)
_SOLVED = np.argsort(_EIGENVALUES.imag)[_STAGES // 2 :]
_SHIFTS = np.concatenate([_EIGENVALUES[_SOLVED].real, _EIGENVALUES[_SOLVED].imag])
_INTO, _OUT_OF = np.linalg.inv(_VECTORS)[_SOLVED], _TO_SERIES @ _VECTORS[:, _SOLVED] * [1, 2, 2, 2]
_INTO_MODES = np.pad(np.concatenate([_INTO.real, _INTO.imag]).T, ((0, 1), (0, 0))).copy()  # the last lane is spare
_OUT_OF_MODES = np.concatenate([_OUT_OF.real.T, -_OUT_OF.imag.T]).copy()

_MOST_ITERATIONS = 30
_NARROW_BAND = 12  # entries for each state, up to which a band is as good as nested dissection
_CLEAR_GAP = 30  # between the rates of the fast channels and those of the slow ones
# A step's length times the total rate of the channels that A0 leaves out. With more, Newton's method converges slowly.
_SLOW_JUMPS = 3.0
_CHEAP_FACTORS = 5000  # operations for each state; with constant rates and fewer, rational Krylov steps are better
_STEPS_PER_CHANGE = 2  # of the whole distribution
_CALL_WORK = 400_000


class _Plan(NamedTuple):
    """Which channels are in A0, and what follows from that."""

    channels: Ints
    slow_rate: float  # a bound on the total rate of the others
    graph: Graph
    order: Ints
    entries: float  # of each factor
    operations: float


class Collocation:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._states, self._checkpoint = generators, generators.states, tools.checkpoint
        self._plan: _Plan | None = None

    def cost(self, length: float) -> Cost:
        def work(plan: _Plan) -> float:
            steps = max(_STEPS_PER_CHANGE, length * plan.slow_rate / _SLOW_JUMPS)
            return steps * self._step_work(plan, 12 if plan.slow_rate else 7)

        if not self._generators.varying and factor_size(self._generators.fronts)[1] < _CHEAP_FACTORS * len(
            self._states
        ):
            return Cost(0.0, math.inf)
        self._plan = self._plan or min(self._plans(), key=work)
        return Cost(140 * self._plan.entries + 1000 * len(self._states), work(self._plan))

    def _plans(self) -> list[_Plan]:
        states, n = self._states, len(self._states)
        # A varying rate may be 0 now, and must have its place in the pattern all the same.
        linked = np.isin(np.arange(len(states.rates)), self._generators.varying_channels)[:, None] | (states.rates != 0)
        everything, graph = np.arange(len(states.rates)), graph_of(linked, states.targets)
        if band := find_pattern(graph, band_order(states.counts), _NARROW_BAND * n):
            self._pattern = band
            return [_Plan(everything, 0.0, graph, band.order, len(band.later), len(band.later) ** 2 / n)]
        choices, largest = [(everything, 0.0)], states.rates.max(axis=1)
        ranked = np.argsort(largest)
        below = largest[ranked].cumsum()[:-1]
        gaps = np.where(below > 0, largest[ranked[1:]] / (below + 1e-300), 0.0)
        if gaps.max(initial=0) > _CLEAR_GAP:
            choices.append((np.sort(ranked[gaps.argmax() + 1 :]), float(below[gaps.argmax()])))
        plans = []
        for channels, slow_rate in choices:
            graph = graph_of(linked[channels], states.targets[channels]) if slow_rate else graph
            fronts = dissect(graph, states.counts)
            numbers, multiplications = factor_size(fronts)
            plans.append(_Plan(channels, slow_rate, graph, fronts.order, numbers / 2, multiplications))
        return plans

    @cached_property
    def _pattern(self) -> Pattern:
        assert self._plan
        pattern = find_pattern(self._plan.graph, self._plan.order)
        assert pattern
        return pattern

    def _step_work(self, plan: _Plan, iterations: int) -> float:
        each = 5 * plan.entries + (30 + 3 * len(self._states.rates)) * len(self._states)
        return _CALL_WORK + 1.5 * plan.operations + (iterations + 8) * each

    def step(self, request: Request) -> Step:
        assert self._plan
        p, allowance, varying, plan = request.p, request.allowance, self._generators.varying, self._plan
        length = min(request.horizon, request.hint, _SLOW_JUMPS / max(plan.slow_rate, 1e-300))
        fit = self._generators.over(request.t, length, allowance.error, allowance.error_rate)
        target = (allowance.error + fit.length * allowance.error_rate) / 2
        # Rounding the fastest flows would make or lose more probability than the step may.
        careful = 300 * EPSILON * fit.length * (fit.fastest + fit.sizes.sum()) > target
        system = _System(fit, self._states.targets, plan.channels, self._pattern, careful, self._checkpoint)
        series, iterations = system.collocate(p, target)
        error = system.drop_transient(series) + system.bound(series)
        work = self._step_work(plan, iterations)
        hint = fit.length * min(max(0.85 * (target / (error + 1e-300)) ** (1 / (_STAGES + 1)), 0.3), 2.5)
        if not error <= target:
            return Step.failed(p, work, hint if math.isfinite(error) else fit.length / 4)
        masses = np.einsum("nc->c", series[0])

        def basis(offset: float) -> Floats:
            return np.cos(np.arange(WIDTH) * math.acos(min(2 * offset / fit.length - 1, 1.0)))  # type: ignore[no-any-return]

        def at(offset: float) -> Floats:
            return np.einsum("nc,c->n", series[0], basis(offset))  # type: ignore[no-any-return]

        mass = float(p.sum())
        length, limit, probe = end_by_leak(
            fit.length, request, lambda s: mass - masses @ basis(s), error, 100 * EPSILON
        )
        if varying:
            varying.check(fit, p, lambda: at(length))
        return Step(length, at, error + fit.error + STEP_ROUNDING, limit, probe, work, hint)


class _Points(NamedTuple):
    """Matrices for polynomials that are known at some points. They multiply from the right."""

    fractions: Floats
    values: Floats  # from q's coefficients to q there
    slopes: Floats  # and to -q'
    series: Floats  # from values there to coefficients
    integrand: Floats  # and to those of shift g - g'


@cache
def _points(blocks: int) -> _Points:
    """Chebyshev points that fill so many blocks of lanes; for 0, the nodes."""
    x = chebyshev.chebpts1(WIDTH * blocks) if blocks else np.append(2 * _NODES - 1, -1.0)
    slopes = -chebyshev.chebvander(x, _STAGES - 1) @ chebyshev.chebder(np.eye(WIDTH), scl=2)
    series = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
    integrand = _SHIFTS[0] * series - np.pad(chebyshev.chebder(series, scl=2), ((0, 1), (0, 0)))
    matrices = chebyshev.chebvander(x, _STAGES), slopes, series, integrand
    return _Points((1 + x) / 2, *(np.array(matrix.T, np.float64, order="C") for matrix in matrices))


class _System:
    """The collocation equations of one step."""

    def __init__(
        self,
        fit: RatePolynomials,
        targets: Indices,
        fast: Ints,
        pattern: Pattern,
        careful: bool,
        checkpoint: Callable[[], None],
    ) -> None:
        self._fit, self._targets, self._checkpoint, self._n = fit, targets, checkpoint, targets.shape[1]
        self._factors, self._is_fast = fit.length * fit.factors, np.zeros(len(targets), np.bool_)
        self._is_fast[fast] = True
        middle, frozen = self._factors @ 0.5 ** np.arange(len(fit.sizes)), np.zeros(targets.shape)
        for channel, group, rates in zip(*fit.terms, strict=True):
            frozen[channel] += middle[group] * rates
        # For each state, a bound on the total rate of A - A0.
        deviations = np.abs(self._factors[:, 1:]) @ (1 - 0.5 ** np.arange(1, len(fit.sizes)))
        self._unfrozen = np.einsum("t,tn->n", deviations[fit.terms.groups], np.abs(fit.terms.rates))
        self._unfrozen += np.where(self._is_fast[:, None], np.maximum(-frozen, 0.0), np.abs(frozen)).sum(axis=0)
        self._solver = ShiftedSystems(pattern, np.maximum(frozen[fast], 0.0), targets[fast], _SHIFTS, checkpoint)
        self._sums = np.empty((3, 4 * WIDTH))
        self._rounding = self._empty(1)[0] if careful else np.empty((0, WIDTH))

    def collocate(self, p: Floats, target: float) -> tuple[Floats, int]:
        """The coefficients of q, and the number of iterations taken."""
        series, values, defects, modes = (self._empty(1) for _ in range(4))
        series[:], series[0, :, 0], previous = 0.0, p, math.inf
        enough = target / (1 + float(np.einsum("n,n", self._unfrozen, p))) / 100
        for iteration in range(1, _MOST_ITERATIONS + 1):
            self._checkpoint()
            self._defects(series, _points(0), values, defects)
            self._transform(defects, _INTO_MODES, modes)
            self._solver.solve(modes[0])
            size = self._transform(modes, _OUT_OF_MODES, series, keep=True)[0]
            if not enough < size < 0.8 * previous:
                break
            previous = size if iteration > 2 else math.inf  # the first changes may grow before they shrink
        return series, iteration

    def drop_transient(self, series: Floats) -> float:
        """Start q where the fast reactions would take it at once, and return the error of that jump.

        Otherwise q has to swing widely to get from its start to the first node.
        """
        fast, settled = series[0, :, -1] / _ZERO_AT_NODES[-1], self._empty(1)[0]
        for _ in range(2):
            settled[:] = fast[:, None]
            self._solver.solve(settled, real=True)
            fast -= _SHIFTS[0] * settled[:, 0]
        series[0] -= fast[:, None] * _ZERO_AT_NODES
        return float(np.abs(fast).sum() + abs(fast.sum()))

    def bound(self, series: Floats) -> float:
        """A Chebyshev series is nowhere larger than its terms' norms together."""
        blocks = -(-(_STAGES + len(self._fit.sizes)) // WIDTH)
        points, scratch, g = _points(blocks), self._empty(blocks), self._empty(blocks)
        self._defects(series, points, scratch, g)
        for block in g:
            self._solver.solve(block, real=True)
        size, weighted_size = self._transform(g, points.series, scratch)
        return 2 * size + 2 * weighted_size + self._transform(g, points.integrand, scratch)[0]

    def _defects(self, series: Floats, points: _Points, values: Floats, defects: Floats) -> None:
        self._transform(series, points.values, values)
        self._transform(series, points.slopes, defects)
        powers = points.fractions.reshape(-1, 1, WIDTH) ** np.arange(self._factors.shape[1])[:, None]
        for factors, q, defect in zip(self._factors @ powers, values, defects, strict=True):
            _add_flows(*self._fit.terms, self._targets, factors, q, defect, self._rounding)

    def _transform(self, x: Floats, matrix: Floats, y: Floats, keep: bool = False) -> tuple[float, float]:
        """Returns |v| + |sum(v)|, and |v| weighted with `_unfrozen`, added up over the lanes v of the product."""
        _transform(x, matrix, y, keep, self._unfrozen, self._sums)
        size, mass, weighted_size = np.abs(self._sums[:, : matrix.shape[1]]).sum(axis=1).tolist()
        return size + mass, weighted_size

    def _empty(self, blocks: int) -> Floats:
        return aligned_empty(blocks * self._n * WIDTH).reshape(blocks, self._n, WIDTH)


@kernel
def _transform(x: Floats, matrix: Floats, y: Floats, keep: bool, weights: Floats, sums: Floats) -> None:
    """In each state, y = x times the matrix, plus the old y if it is to be kept.

    The rows of `sums` get the product's L1 norm, its sum and its weighted L1 norm, for each lane.
    """
    n, columns = x.shape[1], matrix.shape[1]
    for out in range(len(y)):
        size = mass = weighted_size = splat(0.0)
        for i in range(n):
            value = other = splat(0.0)
            for block in range(len(x)):
                for lane in range(0, WIDTH, 2):
                    row = (block * WIDTH + lane) * columns + out * WIDTH
                    value = times_plus(splat(x[block, i, lane]), load(matrix, row), value)
                    other = times_plus(splat(x[block, i, lane + 1]), load(matrix, row + columns), other)
            value, at = add(value, other), (out * n + i) * WIDTH
            store(y, at, add(value, load(y, at)) if keep else value)
            size, mass = add(size, absolute(value)), add(mass, value)
            weighted_size = times_plus(splat(weights[i]), absolute(value), weighted_size)
        store(sums, out * WIDTH, size)
        store(sums, sums.shape[1] + out * WIDTH, mass)
        store(sums, 2 * sums.shape[1] + out * WIDTH, weighted_size)


@kernel
def _add_flows(
    channels: Ints, groups: Ints, rates: Floats, targets: Indices, factors: Floats, q: Floats, out: Floats, lost: Floats
) -> None:
    """out += A q, at a different time in each lane. `factors` is (groups, WIDTH).

    With room in `lost`, the sums are compensated, so that the rounding of fast flows moves probability but makes none.
    """
    for i in range(len(lost)):
        store(lost, WIDTH * i, splat(0.0))
    for term in range(len(channels)):
        k, factor = unsigned(channels[term]), load(factors, WIDTH * groups[term])
        for i in range(len(q)):
            if rates[term, i]:
                flow = times(times(splat(rates[term, i]), factor), load(q, WIDTH * i))
                _add_to(out, lost, i, subtract(splat(0.0), flow))
                if targets[k, i] != OUTSIDE:
                    _add_to(out, lost, signed(targets[k, i]), flow)
    for i in range(len(lost)):
        store(out, WIDTH * i, add(load(out, WIDTH * i), load(lost, WIDTH * i)))


@inner_kernel
def _add_to(out: Floats, lost: Floats, i: int, flow: Lanes) -> None:
    before = load(out, WIDTH * i)
    after = add(before, flow)
    store(out, WIDTH * i, after)
    if len(lost):  # Knuth's two-sum
        added = subtract(after, before)
        rounding = add(subtract(before, subtract(after, added)), subtract(flow, added))
        store(lost, WIDTH * i, add(load(lost, WIDTH * i), rounding))
