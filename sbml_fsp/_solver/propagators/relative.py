"""Uniformization and collocation with an error that is a share of each probability, however small that is.

A step claims |error| <= relative * p + (a vector whose norm is under half of `error`). Its loss is bounded from the
flows out of the set, since the sum of the solution would not show it. docs/method.md derives both.
"""

import math
from dataclasses import replace

import numpy as np

from ..._kernels.jit import Floats
from ..._linear.generator import assemble
from ..._sets.states import StateSet
from .collocation import Collocation
from .contract import EARLIER, ERROR, Request, Step, ended_by_leak
from .radau import RadauMemory, RadauStep, RelativeRadauStep
from .rate_polynomials import RatePolynomials
from .series import RADII, Series, Sums
from .uniformization import Uniformization

_SCALE = 2.0**200  # lifts the probabilities far above what each product adds to keep clear of subnormal numbers
_STAYING = 0.02  # each state keeps this share in a product, so that the rounding of its diagonal is relative too
_LARGEST_GROWTH = 20.0  # of the logarithm of a term's norm along the series
_NOISE_DILUTION = 200.0  # the majorant's rates are raised by about one part in so many
_SHORTEST = 1e6  # spacings of the time; a step this short is taken even if it is not accurate for all states


class RelativeUniformization(Uniformization):
    """With constant rates nothing is subtracted. Varying ones are off by a share of a majorant."""

    def step(self, request: Request) -> Step:
        if self._generators.varying and len(ahead := request.outputs[request.outputs > 0]):
            request = request._replace(horizon=min(request.horizon, float(ahead[0])))  # only the ends are bounded
        return super().step(request)

    def _sum(self, series: Series, fit: RatePolynomials, request: Request) -> tuple[Step, Floats]:
        h, allowance, states = series.length, request.allowance, self._generators.states
        tails = (allowance.error + h * allowance.error_rate) / 4
        # The sum goes far into the Poisson tail, where the powers of time would overflow the terms of a small x.
        radius = RADII[series.variations(RADII) <= _LARGEST_GROWTH].max(initial=RADII[0])
        series = series._replace(
            exponent=max(series.exponent / (1 - _STAYING), -2 * math.log(tails) / (radius - 1) ** 2)
        )
        sums = Sums(
            series, _SCALE * request.p, tails, request.outputs[request.outputs < h], self._tools, integrates=True
        )
        relative, work = self._rounding(series, sums) / _STAYING, self._work(series, sums)
        step = Step(
            h, lambda s: sums.at(s) / _SCALE, tails + fit.error, 0.0, ERROR, h, work, relative=relative, lost=0.0
        )
        if not self._generators.varying:
            return step, _losses(states, sums.integrals)
        # The noise of the rates enters the majorant many times over, so that its effect is only a share of that.
        noise = float((fit.noises / (fit.largest_factors + 1e-290)).max())
        share = max(min(_NOISE_DILUTION * noise, allowance.relative / 100), 1e-13)
        majorant_series, spread = self._majorant(series, fit, fit.noises / share)
        majorant = Sums(majorant_series, _SCALE * request.p, tails, np.empty(0), self._tools, integrates=True)
        allowed = max(allowance.relative, 100 * (share + relative))  # no shorter step would have less rounding
        share = 2 * (share + relative) * math.exp(min(spread, 500.0))
        upper = replace(states, rates=fit.by_rows(fit.largest_factors, len(states.rates)))
        losses = _losses(upper, np.abs(sums.integrals) + share * np.abs(majorant.integrals))
        return self._bounded(replace(step, work=2 * work), request, majorant, share, allowed), losses

    def _majorant(self, series: Series, fit: RatePolynomials, raised: Floats) -> tuple[Series, float]:
        """The series of the sizes of all coefficients, with each group's factor `raised`.

        Also returns how many more jumps than the true rates it may take out of a state. Without those, its terms would
        be above the sizes of the true ones.
        """
        states, factors, terms = self._generators.states, np.abs(fit.factors), fit.terms
        factors[:, 0] += raised
        more = fit.by_rows(raised, len(states.rates)).sum(axis=0)
        more[states.relays] = 0.0
        if terms.rates.min() < 0:
            terms = terms._replace(rates=np.abs(terms.rates))
            series = series._replace(
                matrix=assemble(terms, states.targets, self._tools.team), relays=self._relays(terms)
            )
        added = min(fit.length * float(more.max() + 2 * fit.sizes[0]), _LARGEST_GROWTH)
        spread = 2 * (series.variation + fit.length * float(more.max() + 2 * fit.sizes[0]))
        return series._replace(factors=factors, exponent=series.exponent + 2 * added), spread

    def _bounded(self, step: Step, request: Request, majorant: Sums, share: float, allowed: float) -> Step:
        """The step, whose error is at most a share of the majorant, with that error in the terms of a claim."""
        h, offsets = step.length, (EARLIER * step.length, step.length)
        errors = np.array([share * np.abs(majorant.at(offset)) / _SCALE for offset in offsets])
        errors[:, self._generators.states.relays] = 0.0
        sizes = np.maximum([step.at(offset) for offset in offsets], 0.0) + _floor(request, h)
        relative, is_shortest = float((errors / sizes).max()), h <= _SHORTEST * math.ulp(request.t)
        if not (relative <= allowed or (is_shortest and share < 1)):
            return Step.failed(request.p, h, step.work, h / 2)
        # The ratio of the majorant to the solution grows about exponentially with the length.
        growth = 0.8 * math.log(allowed / share) / math.log(relative / share + 3)
        hint, relative = h * (2.0 if is_shortest else min(max(growth, 0.7), 3.0)), min(relative, allowed)
        absolute = float(np.maximum(errors - allowed * sizes, 0.0).sum(axis=1).max())
        return replace(
            step,
            error=step.error + 2 * (absolute + relative * len(request.p) * _floor(request, h)),
            hint=hint,
            relative=relative,
        )


def _losses(states: StateSet, stays: Floats) -> Floats:
    """From the scaled times that are spent in each state."""
    return np.array([states.exit_flows(states.settled(stay)).sum() / _SCALE for stay in stays])


class RelativeCollocation(Collocation):
    def _has_rival(self) -> bool:
        return False

    def _equations(self, request: Request, fit: RatePolynomials, memory: RadauMemory, target: float) -> RadauStep:
        equations = RelativeRadauStep(fit, memory, target)
        return equations.above(_floor(request, fit.length), request.p)

    def _concluded(self, whole: Step, request: Request, fit: RatePolynomials, radau: RadauStep) -> Step:
        upper = replace(self._states, rates=fit.by_rows(fit.largest_factors, len(self._states.rates)))
        leak_rate = float(upper.exit_flows(np.abs(radau.series[0]).sum(axis=1)).sum())
        absolute = 4 * whole.error * len(request.p) * _floor(request, fit.length) + fit.error
        whole = replace(whole, error=absolute, rounding=0.0, relative=whole.error)
        step = ended_by_leak(whole, request, lambda offset: offset * leak_rate)
        return replace(step, lost=step.length * leak_rate)


def _floor(request: Request, length: float) -> float:
    """The probability under which a state's error counts as absolute."""
    allowance = request.allowance
    return (allowance.error + length * allowance.error_rate) / (8 * allowance.relative * len(request.p))
