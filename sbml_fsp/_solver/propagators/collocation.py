"""An implicit propagator for any rates. It chooses which channels radau.py factors, and the length of the steps."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats, Ints
from ..._linear.dissection import Graph, band_order, dissect, graph_of
from ..._linear.elimination import Pattern, find_pattern
from ..._linear.resolvent import factor_size
from ..._linear.splitting import fast_channels
from .contract import ERROR, PRECISION, Cost, Request, Step, Tools, ended_by_leak
from .generators import Generators
from .radau import Guess, RadauMemory, RadauStep
from .radau_matrices import STAGES
from .rate_polynomials import RatePolynomials
from .rounding import STEP_ROUNDING

_FLOOR_PER_ROUNDING = 4  # the computed defect shows rounding as well as hiding it, and no shorter step would have less
# A step with more is shortened, since its solution could be anything.
_MOST_ROUNDING, _MOST_RELATIVE_ROUNDING = 0.04, 1e-8
_NARROW_BAND = 12  # entries for each state, up to which a band is as good as nested dissection
_MOST_GROUPS = 2  # of fast channels, that are ordered to see what they would cost
_FEW_ENTRIES = 200_000  # for which there is always memory
# A step's length times the total rate of the channels that A0 leaves out. With more, Newton's method converges slowly.
_SLOW_JUMPS = 3.0
_PATIENCE = 8  # a dearer plan is tried once so many times its work has gone into steps that it might have spared
_STEPS_PER_CHANGE = 2  # of the whole distribution
_MOST_DOUBT = 10.0  # about the factor by which a bound is above the error
_CALL_WORK = 250_000
_DEGREES = np.arange(float(WIDTH))


class _Plan(NamedTuple):
    """Which channels are in A0, and what follows from that."""

    channels: Ints
    slow_rate: float  # a bound on the total rate of the others
    graph: Graph
    order: Ints
    entries: float  # of each factor
    operations: float
    is_band: bool


class _Solved(NamedTuple):
    t: float
    length: float
    series: Floats
    doubt: float  # its bound, over its change


class Collocation:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._states, self._checkpoint = generators, generators.states, tools.checkpoint
        self._affordable: list[_Plan] = []
        self._last_ideal = 0.0  # the length at which the last good step would just have met its target
        self._last: _Solved | None = None
        self._held_back = 0.0  # the time covered by steps that their plan may have kept short
        self._patterns: dict[float, Pattern] = {}  # by the plan's slow rate
        self._kept: tuple[float, RadauMemory] | None = None  # for the last plan, with its slow rate

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        generators, n = self._generators, len(self._states)
        if self._has_rival():
            return Cost(0.0, math.inf)
        plans, step_length = self._plans(generators.least_factor_work <= rival), length / _STEPS_PER_CHANGE
        if not plans:
            return Cost(0.0, generators.least_factor_work)
        best = min(plans, key=lambda plan: self._work_for(plan, step_length))
        self._affordable = [plan for plan in plans if plan.entries <= max(best.entries, _FEW_ENTRIES)]
        return Cost(
            160 * best.entries + 1600 * n + 40 * self._states.rates.size,
            _STEPS_PER_CHANGE * self._work_for(best, step_length),
        )

    def _has_rival(self) -> bool:
        """Whether rational Krylov steps could be used instead. They are better."""
        return not self._generators.varying

    def _work_for(self, plan: _Plan, length: float) -> float:
        """Over a length that the error allows in one step."""
        return max(1.0, length * plan.slow_rate / _SLOW_JUMPS) * self._step_work(plan, 12 if plan.slow_rate else 7)

    def _plans(self, may_factor_all: bool) -> list[_Plan]:
        """One with all channels, and those with the fast ones that stand out."""
        plans = [self._plan(np.arange(len(self._states.rates)), 0.0)] if may_factor_all else []
        if self._states.has_relays or (plans and plans[0].is_band):
            return plans
        return plans + [self._plan(*group) for group in islice(fast_channels(self._states), _MOST_GROUPS)]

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
        """From both ends in turn, so that a solve always has a state that need not wait for the one before."""
        order = band_order(self._states.counts)
        return np.stack([order, order[::-1]], axis=1).ravel()[: len(order)]

    def _memory(self, plan: _Plan) -> RadauMemory:
        if self._kept is None or self._kept[0] != plan.slow_rate:
            self._kept = None  # two would take more room than `cost` has said
            pattern = self._patterns.get(plan.slow_rate) or find_pattern(plan.graph, plan.order)
            assert pattern
            self._patterns[plan.slow_rate] = pattern
            self._kept = plan.slow_rate, RadauMemory(self._states.targets, plan.channels, pattern, self._checkpoint)
        return self._kept[1]

    def _step_work(self, plan: _Plan, iterations: int) -> float:
        each = 3 * plan.entries + (12 + len(self._states.rates)) * len(self._states)
        return _CALL_WORK + 2 * plan.operations + (iterations + 4) * each

    def _choose_plan(self, request: Request) -> tuple[_Plan, float]:
        plans, usual, bold = self._affordable or self._plans(True), request.hint, self._held_back / _PATIENCE
        length = min(max(usual, bold), request.horizon)
        plan = min(plans, key=lambda plan: self._work_for(plan, length))
        if plan.slow_rate:
            return plan, min(usual, request.horizon, _SLOW_JUMPS / plan.slow_rate)
        self._held_back = 0.0
        return plan, length

    def step(self, request: Request) -> Step:
        p, allowance, varying = request.p, request.allowance, self._generators.varying
        plan, length = self._choose_plan(request)
        # The polynomials of the rates get a quarter of the error.
        fit = self._generators.over(request.t, length, allowance.error / 2, allowance.error_rate / 2)
        target = 0.7 * allowance.relative or allowance.error + fit.length * allowance.error_rate - fit.error
        with np.errstate(all="ignore"):  # Newton's method may diverge, which the bound then shows
            radau = self._equations(request, fit, self._memory(plan), target)
            change = radau.collocate(p, self._guess(request.t, fit.length))
            rounding, noise = radau.rounding(), radau.noise()
            floor = _FLOOR_PER_ROUNDING * rounding + noise / 2
            error, truncation = radau.bound(target + floor)
        work = self._step_work(plan, radau.iterations + radau.refined_blocks)
        is_sound = floor < (
            max(10 * allowance.relative, _MOST_RELATIVE_ROUNDING) if allowance.relative else _MOST_ROUNDING
        ) and math.isfinite(error)
        self._last = (
            _Solved(request.t, fit.length, radau.series, (error + floor) / (change + 1e-300)) if is_sound else None
        )
        # What is beyond hope has not been refined, and its bound says little of the length that would do.
        shown = truncation if truncation > target + floor else error
        excess = shown / (target + floor) if is_sound else math.inf
        hint, limit = self._next_length(fit.length, excess), PRECISION if radau.is_near_precision else ERROR
        if excess > 1:
            return replace(Step.failed(p, fit.length, work, hint), limit=limit)
        self._held_back += fit.length * (plan.slow_rate * fit.length > 1)
        series = radau.series[0]

        def at(offset: float) -> Floats:
            return np.einsum("nc,c->n", series, _chebyshev_values(offset / fit.length))  # type: ignore[no-any-return]

        # A fit that fails costs far less than a step, and so one is risked.
        hidden, hint = rounding + noise + STEP_ROUNDING, min(hint, max(fit.longest, 2 * fit.length))
        whole = Step(fit.length, at, error + hidden, min(error, floor) + hidden, limit, fit.length, work, hint)
        step = self._concluded(whole, request, fit, radau)
        if varying:
            varying.check(fit, p, lambda: at(step.length))
        return step

    def _guess(self, t: float, length: float) -> Guess | None:
        """The last polynomial, unless its error would grow on the way to more than the change that it foretells."""
        if self._last is None:
            return None
        start, length = (t - self._last.t) / self._last.length, length / self._last.length
        growth = (4 * min(max(start + length, 1.0), 1e3) - 2) ** STAGES  # of a Chebyshev polynomial
        is_near = start >= 0 and self._last.doubt * growth < _MOST_DOUBT
        return Guess(self._last.series, start, length) if is_near else None

    def _equations(self, request: Request, fit: RatePolynomials, memory: RadauMemory, target: float) -> RadauStep:
        return RadauStep(fit, memory, target)

    def _concluded(self, whole: Step, request: Request, fit: RatePolynomials, radau: RadauStep) -> Step:
        """With the error of the fit, and ended where it has lost too much."""
        mass, whole = float(request.p.sum()), replace(whole, error=whole.error + fit.error)
        return ended_by_leak(whole, request, lambda s: mass - float(radau.masses @ _chebyshev_values(s / fit.length)))

    def _next_length(self, length: float, excess: float) -> float:
        """Gustafsson's predictive control: the length that would just meet the target is taken to keep its trend.

        A step that is repeated starts where it did before, and so has no part in the trend.
        """
        ideal = length * min(max((excess + 1e-300) ** (-1 / (STAGES + 1)), 0.15), 3.0)
        if excess > 1:
            return 0.85 * ideal
        trend, self._last_ideal = min(max(ideal / (self._last_ideal or ideal), 0.6), 1.2), ideal
        return 0.9 * ideal * trend


def _chebyshev_values(fraction: float) -> Floats:
    return np.cos(_DEGREES * math.acos(min(2 * fraction - 1, 1.0)))
