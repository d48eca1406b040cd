"""Time-varying rates as polynomials over one step, with a bound on the difference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ..._kernels.jit import Floats, Ints
from ..._network.binding import possible_jumps
from ..._network.enclosure import enclose
from ..._network.laws import Laws
from ..._network.program import Program, evaluate
from ..sets.faults import Faults
from ..sets.jumps import Jumps
from ..sets.states import StateSet
from .contract import EPSILON, Allowance

_DEGREE = 14
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.zeros((_DEGREE + 1, _DEGREE + 1))
for _j in range(_DEGREE + 1):
    _TO_POWERS[: _j + 1, _j] = Chebyshev.basis(_j, domain=[0, 1]).convert(kind=Polynomial).coef

# If |f| <= M inside the Bernstein ellipse rho, its interpolant is off by at most 4 M / (rho**degree (rho - 1)).
_RADII = np.array([2.5, 6.0, 24.0])  # of discs around such ellipses, in half steps
_RHO = _RADII + np.sqrt(_RADII**2 - 1)
_FIT_ERROR = 4 / (_RHO**_DEGREE * (_RHO - 1))
_NOISE = 64 * EPSILON
_SHORTEST, _LARGEST_RATE = 1e-290, 1e290


@dataclass(frozen=True)
class RatePolynomials:
    """The factors of the varying rates, in powers of the fraction of the step that has passed."""

    length: float
    separable: Floats  # (channels, powers)
    others: Floats  # (channels, powers, states)
    sizes: Floats  # for each power, a bound on the sum of the rates' coefficients in any state
    error: float  # that the polynomials cause over the step
    invalid_at: Floats  # for each state, a time at which a rate is negative or not finite, or else NaN


class VaryingRates:
    """The channels whose rates vary, on one set during one segment."""

    def __init__(self, laws: Laws, jumps: Jumps, states: StateSet, faults: Faults) -> None:
        self.states, self.channels, self.targets = states, laws.varying, states.targets[laws.varying]
        self._jumps, self._faults = jumps, faults
        possible = possible_jumps(states.counts, jumps.stoichiometry.changes[laws.varying])
        bases = evaluate(laws.bases, states.counts, jumps.start, jumps.values)
        self._broken = possible & ~np.isfinite(bases)
        self.bases = np.where(possible & ~self._broken, bases, 0.0)
        self.bases[:, states.traps] = 0.0
        # A separable factor is fitted in one state, and weighed with the largest of its bases.
        split = len(laws.separable_factors.outputs)
        fitted = len(states) if split < len(laws.varying) else 1
        self._weights = np.abs(self.bases[:split]).max(axis=1, keepdims=True), self.bases[split:, :fitted]
        self._programs = (laws.separable_factors, states.counts[:1]), (laws.other_factors, states.counts[:fitted])

    def fit(self, t: float, length: float, allowance: Allowance) -> RatePolynomials:
        """The lowest polynomials that use up at most half of the allowance, over `length` or a part of it."""
        while length > max(4 * np.spacing(abs(t)), _SHORTEST):
            if fit := self._try(t, length, (allowance.error / length + allowance.error_rate) / 4):
                return fit
            length /= 2
        # At the resolution of floating-point time, rates can only be taken as they are found.
        if fit := self._try(t, length, _LARGEST_RATE):
            return fit
        variation, _ = enclose(self._jumps.rates, self.states.counts, self._jumps.values, t, t + length, _RADII)
        raise self._faults.unbounded(int(variation.max(axis=1).argmax()), t)

    def check(self, fit: RatePolynomials, start: Floats, end: Callable[[], Floats]) -> None:
        """Raise an error if a step has brought probability to where a rate is invalid."""
        if (invalid := np.isfinite(fit.invalid_at)).any():
            p = np.where(invalid, np.maximum(start, end()), 0.0)
            if p.max() > self._faults.enough:
                self._faults.check_rates(self._jumps, self.states.counts[p.argmax()], fit.invalid_at[p.argmax()])

    def _try(self, t: float, length: float, tolerance: float) -> RatePolynomials | None:
        """`tolerance` is for the sum of the rates' errors in any state at any time."""
        weights, programs = self._weights, self._programs
        times = np.minimum(t + length * (1 + _NODES) / 2, self._jumps.last)
        samples = [np.stack([evaluate(*pair, time, self._jumps.values) for time in times], axis=1) for pair in programs]
        invalid = self._clear_invalid(samples, times)
        error, tails, series = 0.0, np.zeros(_DEGREE + 1), []
        for (program, counts), weight, sampled in zip(programs, weights, samples, strict=True):
            coefficients, errors = self._interpolate(program, counts, sampled, t, length)
            counted = (weight != 0) & sampled.any(axis=1) if np.isfinite(invalid).any() else weight != 0
            error += (np.where(counted, errors, 0.0) * weight).max(axis=1).sum()
            tails += (np.abs(coefficients) * weight[:, None]).max(axis=2).sum(axis=0)
            series.append(coefficients)
        dropped = np.append(np.cumsum(tails[:0:-1])[::-1], 0.0)  # at each degree
        # Late in a run, the times of the samples are themselves rounded, and no shorter step would help.
        jitter = np.spacing(abs(t)) / length * tails[1]
        error, tolerance = error + jitter, tolerance + _DEGREE * jitter
        enough = np.flatnonzero(error + dropped <= tolerance + _NOISE * tails[0])
        if not len(enough):
            return None
        terms = enough[0] + 1
        powers = [np.einsum("pc,kcn->kpn", _TO_POWERS[:terms, :terms], c[:, :terms]) for c in series]
        sizes = sum((np.abs(c) * w[:, None]).max(axis=2).sum(axis=0) for c, w in zip(powers, weights, strict=True))
        separable, others = np.ascontiguousarray(powers[0][:, :, 0]), np.ascontiguousarray(powers[1])
        error = 2 * length * min(error + dropped[terms - 1], tolerance)
        return RatePolynomials(length, separable, others, np.asarray(sizes), error, invalid)

    def _interpolate(
        self, program: Program, counts: Ints, samples: Floats, t: float, length: float
    ) -> tuple[Floats, Floats]:
        """Chebyshev coefficients and their error. Where a factor is not analytic, its mean stands for it."""
        start, end = min(t, self._jumps.last), min(t + length, self._jumps.last)
        variation, reaches = enclose(program, counts, self._jumps.values, start, end, _RADII * length / 2)
        errors = (reaches * _FIT_ERROR[:, None, None]).min(axis=0)
        coefficients = _TO_CHEBYSHEV @ samples
        coefficients[:, 1:] *= (errors < variation)[:, None]
        return coefficients, np.minimum(errors, variation)

    def _clear_invalid(self, samples: list[Floats], times: Floats) -> Floats:
        """For each state, a time at which a rate is negative or not finite, or else NaN. Zeroes such factors."""
        when = np.where(self._broken.any(axis=0), times[0], np.nan)
        for base, factor in zip(self.bases, [*samples[0], *samples[1]], strict=True):
            finite = np.isfinite(factor)
            lowest = np.where(finite, factor, -np.inf)
            with np.errstate(invalid="ignore"):
                wrong = np.minimum(base * lowest.min(axis=0), base * lowest.max(axis=0)) < -self._faults.negligible_rate
                wrong |= ~finite.all(axis=0) & (base != 0)
                if wrong.any():
                    rates = np.where(finite, base * factor, -np.inf)
                    when[wrong] = times[rates[:, wrong].argmin(axis=0)]
            factor[:, ~finite.all(axis=0) | (wrong if factor.shape[1] == len(base) else wrong.all())] = 0.0
        return when
