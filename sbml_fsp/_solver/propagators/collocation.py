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

from ..._kernels.intrinsics import (
    WIDTH,
    Lanes,
    absolute,
    add,
    complex_times,
    element,
    load,
    splat,
    store,
    subtract,
    times,
    times_plus,
    total,
)
from ..._kernels.jit import Floats, Indices, Ints, Mask, inner_kernel, kernel, signed, unsigned
from ..._linear.dissection import Graph, band_order, dissect, graph_of
from ..._linear.elimination import Pattern, find_pattern
from ..._linear.generator import aligned_empty
from ..._linear.resolvent import factor_size
from ..._linear.shifted import ShiftedSystems
from ..._sets.states import OUTSIDE
from .contract import EPSILON, STEP_ROUNDING, Cost, Request, Step, Tools, end_by_leak
from .generators import Generators
from .rate_polynomials import DEGREE, RatePolynomials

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
_INTO, _OUT_OF = np.linalg.inv(_VECTORS)[_SOLVED], _VECTORS[:, _SOLVED] * [1, 2, 2, 2]
# These multiply a state's lanes from the right. Of the values at the nodes, the last lane is spare.
_INTO_MODES, _OUT_OF_MODES, _NODES_TO_SERIES = np.zeros((3, WIDTH, WIDTH))
_INTO_MODES[:-1] = np.concatenate([_INTO.real, _INTO.imag]).T
_OUT_OF_MODES[:, :-1] = np.concatenate([_OUT_OF.real.T, -_OUT_OF.imag.T])
_NODES_TO_SERIES[:-1] = _TO_SERIES.T

_MOST_ITERATIONS = 30
_NARROW_BAND = 12  # entries for each state, up to which a band is as good as nested dissection
_CLEAR_GAP = 5  # between the rates of the fast channels and those of the slow ones
# A step's length times the total rate of the channels that A0 leaves out. With more, Newton's method converges slowly.
_SLOW_JUMPS = 3.0
_CHEAP_FACTORS = 5000  # operations for each state; with constant rates and fewer, rational Krylov steps are better
_STEPS_PER_CHANGE = 2  # of the whole distribution
_CALL_WORK = 500_000


class _Plan(NamedTuple):
    """Which channels are in A0, and what follows from that."""

    channels: Ints
    slow_rate: float  # a bound on the total rate of the others
    graph: Graph
    order: Ints
    entries: float  # of each factor
    operations: float
    is_band: bool


class Collocation:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._states, self._checkpoint = generators, generators.states, tools.checkpoint
        self._affordable: list[_Plan] = []
        self._last_ideal = 0.0  # the length at which the last step would just have met its target
        self._patterns: dict[float, Pattern] = {}  # by the plan's slow rate

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        generators, n = self._generators, len(self._states)
        may_factor_all = generators.least_factor_work <= rival
        if may_factor_all and not generators.varying and factor_size(generators.fronts)[1] < _CHEAP_FACTORS * n:
            return Cost(0.0, math.inf)
        plans, step_length = self._plans(may_factor_all), length / _STEPS_PER_CHANGE
        if not plans:
            return Cost(0.0, generators.least_factor_work)
        best = min(plans, key=lambda plan: self._work_for(plan, step_length))
        self._affordable = [plan for plan in plans if plan.entries <= best.entries]
        return Cost(140 * best.entries + 1000 * n, _STEPS_PER_CHANGE * self._work_for(best, step_length))

    def _work_for(self, plan: _Plan, length: float) -> float:
        """Over a length that the error allows in one step."""
        return max(1.0, length * plan.slow_rate / _SLOW_JUMPS) * self._step_work(plan, 12 if plan.slow_rate else 7)

    def _plans(self, may_factor_all: bool) -> list[_Plan]:
        """One with all channels, and one with the fast ones if those stand out."""
        largest = self._states.rates.max(axis=1)
        plans = [self._plan(np.arange(len(largest)), 0.0)] if may_factor_all else []
        if self._states.has_relays or (plans and plans[0].is_band):
            return plans
        ranked = np.argsort(largest)
        below = largest[ranked].cumsum()[:-1]
        gaps = np.where(below > 0, largest[ranked[1:]] / (below + 1e-300), 0.0)
        if gaps.max(initial=0) > _CLEAR_GAP:
            plans.append(self._plan(np.sort(ranked[gaps.argmax() + 1 :]), float(below[gaps.argmax()])))
        return plans

    def _plan(self, channels: Ints, slow_rate: float) -> _Plan:
        states, n = self._states, len(self._states)
        # A varying rate may be 0 now, and must have its place in the pattern all the same.
        linked = self._generators.varying_rows[channels, None] | (states.rates[channels] != 0)
        graph = graph_of(linked, states.targets[channels])
        # Fast channels alone mostly link states in separate chains, for which dissection counts far too much fill.
        if band := find_pattern(graph, self._band_order, _NARROW_BAND * n):
            self._patterns[slow_rate] = band
            return _Plan(channels, slow_rate, graph, band.order, len(band.later), len(band.later) ** 2 / n, True)
        fronts = dissect(graph, states.counts)
        numbers, multiplications = factor_size(fronts)
        return _Plan(channels, slow_rate, graph, fronts.order, numbers / 2, multiplications, False)

    @cached_property
    def _band_order(self) -> Ints:
        return band_order(self._states.counts)

    def _pattern(self, plan: _Plan) -> Pattern:
        pattern = self._patterns.get(plan.slow_rate) or find_pattern(plan.graph, plan.order)
        assert pattern
        return self._patterns.setdefault(plan.slow_rate, pattern)

    def _step_work(self, plan: _Plan, iterations: int) -> float:
        each = 5 * plan.entries + (12 + 3 * len(self._states.rates)) * len(self._states)
        return _CALL_WORK + 1.5 * plan.operations + (iterations + 7) * each

    def step(self, request: Request) -> Step:
        p, allowance, varying = request.p, request.allowance, self._generators.varying
        length = min(request.horizon, request.hint)
        plan = min(self._affordable, key=lambda plan: self._work_for(plan, length))
        length = min(length, _SLOW_JUMPS / max(plan.slow_rate, 1e-300))
        exposure = varying.exposure if varying else np.zeros(len(p))
        # The polynomials of the rates get a quarter of the error. Little of it may be where they act.
        scale = 0.5 / min(2 * float(np.einsum("n,n", exposure, p)) + 1e-3, 1.0)
        fit = self._generators.over(request.t, length, scale * allowance.error, scale * allowance.error_rate)
        target = allowance.error + fit.length * allowance.error_rate
        system = _System(fit, self._states.targets, plan.channels, self._pattern(plan), 0.7 * target, self._checkpoint)
        series, iterations = system.collocate(p)
        error = system.drop_transient(series) + system.bound(series)
        fit_error = fit.error * min(float(np.einsum("n,nc->", exposure, np.abs(series[0]))), 1.0)
        work = self._step_work(plan, iterations)
        hint = self._next_length(fit.length, error / (0.7 * target))
        # A fit that was limited by rounding may have made more than its share, and a shorter step would not help.
        if not (error <= 0.75 * target and fit_error <= max(target / 2, fit.error / scale)):
            return Step.failed(p, work, hint if error > 0.7 * target else fit.length / 3)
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
        return Step(length, at, error + fit_error + STEP_ROUNDING, limit, probe, work, min(hint, fit.longest))

    def _next_length(self, length: float, excess: float) -> float:
        """Gustafsson's predictive control: the length that would just meet the target is taken to keep its trend."""
        ideal = length * min(max((excess + 1e-300) ** (-1 / (_STAGES + 1)), 0.25), 3.0)
        trend, self._last_ideal = min(max(ideal / (self._last_ideal or ideal), 0.7), 1.1), ideal
        return 0.9 * ideal * trend


class _Points(NamedTuple):
    """Matrices for polynomials that are known at some points. They multiply from the right."""

    powers: Floats  # (blocks, powers, WIDTH) of the points, as fractions of the step
    values: Floats  # from q's coefficients to q there
    slopes: Floats  # and to -q'
    series: Floats  # from values there to coefficients
    integrand: Floats  # and to those of shift g - g'


def _powers(fractions: Floats) -> Floats:
    return fractions.reshape(-1, 1, WIDTH) ** np.arange(DEGREE + 1.0)[:, None]


_POWERS_AT_NODES = _powers(np.append(_NODES, 0.0))[0]
_POWERS_IN_MIDDLE = 0.5 ** np.arange(DEGREE + 1.0)


@cache
def _points(blocks: int) -> _Points:
    """Chebyshev points that fill so many blocks of lanes."""
    x = chebyshev.chebpts1(WIDTH * blocks)
    slopes = -chebyshev.chebvander(x, _STAGES - 1) @ chebyshev.chebder(np.eye(WIDTH), scl=2)
    series = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
    integrand = _SHIFTS[0] * series - np.pad(chebyshev.chebder(series, scl=2), ((0, 1), (0, 0)))
    matrices = chebyshev.chebvander(x, _STAGES), slopes, series, integrand
    return _Points(_powers((1 + x) / 2), *(np.array(matrix.T, np.float64, order="C") for matrix in matrices))


class _System:
    """The collocation equations of one step, whose error should be at most `target`."""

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
        frozen, self._unfrozen, is_fast = np.zeros(targets.shape), np.zeros(n), np.zeros(len(targets), np.bool_)
        is_fast[fast] = True
        _freeze(
            *fit.terms, self._factors @ middle, np.abs(self._factors) @ (1 - middle), is_fast, frozen, self._unfrozen
        )
        self._solver = ShiftedSystems(pattern, frozen, targets, _SHIFTS, checkpoint)
        self._blocks = -(-(_STAGES + len(fit.sizes)) // WIDTH)
        memory = aligned_empty((2 + 2 * max(self._blocks, 2)) * n * WIDTH).reshape(-1, n, WIDTH)
        self._series, self._scratch = memory[:1], memory[2:]
        # The sums of flows are compensated where their rounding would make or lose more than the step may.
        is_careful = 300 * EPSILON * fit.length * (fit.fastest + fit.sizes.sum()) > target
        self._rounding = memory[1, : n * int(is_careful)]

    def collocate(self, p: Floats) -> tuple[Floats, int]:
        """The coefficients of q, and the number of iterations taken."""
        self._scratch[:4] = 0.0
        changes, slopes, values, flows = self._scratch[:4]
        values[:], factors = p[:, None], self._factors @ _POWERS_AT_NODES[: len(self._fit.sizes)]
        # What the iteration leaves enters the bound many times over, and more so where the rates vary.
        enough, previous = self._target / (20 + 4 * float(np.einsum("n,n", self._unfrozen, p))), math.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            self._checkpoint()
            _add_flows(*self._fit.terms, self._targets, factors, values, flows, self._rounding)
            _into_modes(_INTO_MODES, slopes, flows)
            self._solver.solve(flows)
            size = _apply_change(_OUT_OF_MODES, _SHIFTS, flows, p, changes, values, slopes)
            rate = size / previous if iteration > 1 else 1.0
            if not enough < size * min(2 * rate, 1.0) or (rate > 0.8 and iteration > 3):
                break
            previous = size
        _transform(changes[None], _NODES_TO_SERIES, self._series, self._unfrozen)
        self._series[0, :, 0] += p
        return self._series, iteration

    def drop_transient(self, series: Floats) -> float:
        """Start q where the fast reactions would take it at once, and return the error of that jump.

        Otherwise q has to swing widely to get from its start to the first node.
        """
        fast, settled = self._scratch[:2]
        np.multiply(series[0, :, -1:], _ZERO_AT_NODES / _ZERO_AT_NODES[-1], out=fast)
        for _ in range(2):
            np.multiply(fast, _SHIFTS[0], out=settled)
            self._solver.solve(settled, real=True)
            fast -= settled
        series[0] -= fast
        jump = fast[:, -1] / _ZERO_AT_NODES[-1]
        return float(np.abs(jump).sum() + abs(jump.sum()))

    def bound(self, series: Floats) -> float:
        """A Chebyshev series is nowhere larger than its terms' norms together."""
        points = _points(self._blocks)
        values, g = self._scratch[: 2 * self._blocks].reshape(2, self._blocks, -1, WIDTH)
        _transform(series, points.values, values, self._unfrozen)
        _transform(series, points.slopes, g, self._unfrozen)
        for block, factors in enumerate(self._factors @ points.powers[:, : len(self._fit.sizes)]):
            _add_flows(*self._fit.terms, self._targets, factors, values[block], g[block], self._rounding)
            self._solver.solve(g[block], real=True)
        size, weighted_size = _transform(g, points.series, values, self._unfrozen)
        integrand, _ = _transform(g, points.integrand, values, self._unfrozen)
        return 2 * size + 2 * weighted_size + integrand


@kernel
def _freeze(
    channels: Ints,
    groups: Ints,
    rates: Floats,
    middle: Floats,
    deviations: Floats,
    is_fast: Mask,
    frozen: Floats,
    rest: Floats,
) -> None:
    """`middle` is each group's factor in the middle of the step, and `deviations` how far it strays from that."""
    for term in range(len(channels)):
        for i in range(len(rest)):
            frozen[channels[term], i] += middle[groups[term]] * rates[term, i]
            rest[i] += deviations[groups[term]] * abs(rates[term, i])
    for k in range(len(frozen)):
        for i in range(len(rest)):
            if frozen[k, i] < 0 or not is_fast[k]:
                rest[i], frozen[k, i] = rest[i] + abs(frozen[k, i]), 0.0


@inner_kernel
def _times_matrix(x: Floats, at: int, matrix: Floats, corner: int) -> Lanes:
    """The lanes of `x` at a position, times the square of the matrix that begins at `corner`."""
    even, odd, columns = splat(0.0), splat(0.0), matrix.shape[1]
    for lane in range(0, WIDTH, 2):
        even = times_plus(splat(element(x, at + lane)), load(matrix, corner + lane * columns), even)
        odd = times_plus(splat(element(x, at + lane + 1)), load(matrix, corner + (lane + 1) * columns), odd)
    return add(even, odd)


@kernel
def _into_modes(matrix: Floats, slopes: Floats, flows: Floats) -> None:
    """A q at the nodes becomes the defect in the modes, of which `slopes` has q'."""
    for at in range(0, WIDTH * len(flows), WIDTH):
        store(flows, at, subtract(_times_matrix(flows, at, matrix, signed(0)), load(slopes, at)))


@kernel
def _apply_change(
    matrix: Floats, shifts: Floats, modes: Floats, p: Floats, changes: Floats, values: Floats, slopes: Floats
) -> float:
    """Add a Newton step to q - p and to q at the nodes, and to q' in the modes. Clears it, and returns its norm."""
    size = splat(0.0)
    for i in range(len(p)):
        at = WIDTH * i
        step = _times_matrix(modes, at, matrix, signed(0))
        size, change = add(size, absolute(step)), add(load(changes, at), step)
        store(changes, at, change)
        store(values, at, add(change, splat(p[i])))
        store(slopes, at, add(load(slopes, at), complex_times(load(shifts, 0), load(modes, at))))
        store(modes, at, splat(0.0))
    return float(total(size))


@kernel
def _transform(x: Floats, matrix: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """In each state, y = x times the matrix. Returns |v| + |sum(v)|, and the weighted |v|, over all lanes v of y."""
    n, size, weighted_size = x.shape[1], splat(0.0), splat(0.0)
    for out in range(len(y)):
        mass = splat(0.0)
        for i in range(n):
            value = splat(0.0)
            for block in range(len(x)):
                value = add(
                    value, _times_matrix(x, (block * n + i) * WIDTH, matrix, WIDTH * (block * matrix.shape[1] + out))
                )
            store(y, (out * n + i) * WIDTH, value)
            size, mass = add(size, absolute(value)), add(mass, value)
            weighted_size = times_plus(splat(weights[i]), absolute(value), weighted_size)
        size = add(size, absolute(mass))
    return total(size), total(weighted_size)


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
