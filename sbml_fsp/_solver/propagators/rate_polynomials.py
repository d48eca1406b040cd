"""Time-varying rates as polynomials over one step, with a bound on the difference."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats, Ints, Mask
from ..._linear.generator import Terms
from ..._network.binding import possible_jumps
from ..._network.formulas.enclosure import enclose
from ..._network.formulas.program import Program, evaluate, evaluate_at
from ..._network.time.laws import Laws
from ..._sets.faults import Faults
from ..._sets.jumps import Jumps
from ..._sets.keys import unique_rows
from ..._sets.states import StateSet
from .interpolation import DEGREE, INTERPOLATED, NODES, NOISE_GAIN, RADII, Interpolants, Polynomials, interpolate
from .rounding import EPSILON

_SHORTEST, _LARGEST_RATE = 1e-290, 1e290


class RatePolynomials(NamedTuple):
    """The generator over one step, as the sum over the groups of `terms` of a polynomial times a matrix."""

    length: float
    terms: Terms
    factors: Floats  # (groups, powers) of the fraction of the step that has passed
    fastest: float  # the largest total rate of a state at the start
    # For each power, a bound on the sum of the rates' coefficients in any state; for the power 0, of the negative ones.
    sizes: Floats
    error: float = 0.0  # that the polynomials cause over the step, beside the noise
    # The rates are known only to their rounding. How far that may move each group's factor, and the most that this
    # can add to the error.
    noises: Floats = np.zeros(1)
    noise: float = 0.0
    longest: float = math.inf  # about the longest step from here on that could be fitted
    invalid_at: Floats | None = None  # for each state, a time at which a rate is negative or not finite, or else NaN

    def by_rows(self, weights: Floats, n_rows: int) -> Floats:
        """(rows, states): the sizes of the terms' rates, times their groups' weights, added up by rows."""
        sums = np.zeros((n_rows, self.terms.rates.shape[1]))
        for row, group, rates in zip(*self.terms, strict=True):
            sums[row] += weights[group] * np.abs(rates)
        return sums

    @property
    def largest_factors(self) -> Floats:
        return np.abs(self.factors).sum(axis=1) + self.noises  # type: ignore[no-any-return]


class _Factors(NamedTuple):
    """Functions of time that are fitted together."""

    program: Program
    counts: Ints  # (cases, species): the states in which they may differ
    weights: Floats  # (factors, cases): the most that each is multiplied by to give rates


def varying_rows(states: StateSet, channels: Ints) -> Mask:
    is_varying = np.zeros(len(states.rates), np.bool_)
    is_varying[channels] = True
    return is_varying[states.channel_of(np.arange(len(is_varying)))]


class VaryingRates:
    """The channels whose rates vary, on one set during one segment."""

    def __init__(self, laws: Laws, jumps: Jumps, states: StateSet, faults: Faults) -> None:
        self._laws, self._jumps, self._states, self._faults = laws, jumps, states, faults
        self.channels = laws.varying
        possible = possible_jumps(states.counts, jumps.stoichiometry.changes[laws.varying])
        bases = evaluate(laws.bases, states.counts, jumps.start, jumps.values)
        self._broken = (possible & ~np.isfinite(bases)).any(axis=0)
        self._bases = np.where(possible & np.isfinite(bases), bases, 0.0)  # (varying channels, states)
        self._bases[:, states.traps] = 0.0
        self._is_plain = not self._broken.any() and self._bases.min() >= 0
        split, rates, groups = len(laws.factor_of), states.rates.copy(), np.zeros(len(states.rates), np.int64)
        rates[varying_rows(states, laws.varying)] = 0.0
        separable = self._by_rows(Terms(laws.varying[:split], 1 + laws.factor_of, self._bases[:split]))
        rates[separable.channels], groups[separable.channels] = separable.rates, separable.groups
        self.terms = Terms(np.arange(len(rates)), groups, rates)  # the constant rates, and the separable ones
        self._totals = np.zeros((1 + len(laws.separable_factors.outputs), len(states)))  # (groups, states)
        for group, rate in zip(groups, rates, strict=True):
            self._totals[group] += np.abs(rate)
        self._totals[:, states.relays] = 0.0
        self._factors = [_Factors(laws.separable_factors, states.counts[:1], self._totals[1:].max(axis=1)[:, None])]
        if split < len(laws.varying):
            distinct, self._case_of = unique_rows(states.counts[:, laws.other_species])
            cases, weights = np.zeros((len(distinct), states.counts.shape[1]), np.int64), self._bases[split:]
            cases[:, laws.other_species] = distinct
            used = np.array([np.bincount(self._case_of, weight, len(cases)) > 0 for weight in weights])
            self._factors.append(_Factors(laws.other_factors, cases, 1.0 * used))

    def _by_rows(self, terms: Terms) -> Terms:
        """With a term for each row of the set that a term's channel has."""
        if self._states.channels is None or self._states.shares is None:
            return terms
        which, rows = np.nonzero(terms.channels[:, None] == self._states.channels)
        return Terms(rows, terms.groups[which], terms.rates[which] * self._states.shares[0, rows])

    def fit(self, t: float, length: float, error: float, error_rate: float) -> RatePolynomials:
        """The lowest polynomials that make at most half of the error allowed, over `length` or a part of it."""
        while length > max(4 * math.ulp(t), _SHORTEST):
            fit = self._try(t, length, (error / length + error_rate) / 4)
            if isinstance(fit, RatePolynomials):
                return fit
            length = min(max(fit, length / 3), length / 1.4)
        # At the resolution of floating-point time, rates can only be taken as they are found.
        tolerance = min(error_rate, _LARGEST_RATE) / 4  # a last sliver of time may be allowed any rate
        if isinstance(fit := self._try(t, length, tolerance, is_shortest=True), RatePolynomials):
            return fit
        variation, _ = enclose(self._jumps.rates, self._states.counts, self._jumps.values, t, t + length, RADII)
        raise self._faults.unbounded(int(variation.max(axis=1).argmax()), t)

    def check(self, fit: RatePolynomials, start: Floats, end: Callable[[], Floats]) -> None:
        """Raise an error if a step has brought probability to where a rate is invalid."""
        if fit.invalid_at is not None:
            p = np.where(np.isfinite(fit.invalid_at), np.maximum(start, end()), 0.0)
            if p.max() > self._faults.enough:
                self._faults.check_rates(self._jumps, self._states.counts[p.argmax()], fit.invalid_at[p.argmax()])

    def _try(self, t: float, length: float, tolerance: float, is_shortest: bool = False) -> RatePolynomials | float:
        """The polynomials, or a length to try next. `tolerance` is for the sum of the rates' errors in any state."""
        fits, invalid = self._interpolate(t, length, is_shortest)
        error = noise = shortfall = 0.0
        for fit in fits:
            error, noise, shortfall = error + fit.error, noise + fit.noise, shortfall + fit.shortfall
        # What a series of each degree lacks, and the part of that which is clearly no noise.
        dropped, signal = reduce(np.add, [fit.dropped for fit in fits]).tolist()
        # No shorter step would have less noise.
        allowed = float(tolerance) + NOISE_GAIN * noise + is_shortest * dropped[DEGREE]
        # Both errors fall as a high power of the length, if the rates are analytic.
        by_interpolation = (allowed / (error + 1e-300)) ** (1 / (INTERPOLATED + 6))
        room = allowed / (dropped[DEGREE] + 1e-300)
        longest = 0.9 * length * min(by_interpolation, max(room ** (1 / DEGREE), 2.0 * (room > 3)))
        if not error + dropped[DEGREE] <= allowed < _LARGEST_RATE:
            return longest if longest > 0 else 0.0
        if not is_shortest and shortfall > tolerance:  # hidden by another rate's noise
            return length / 2
        enough = min(allowed, tolerance + 2 * (noise + error + dropped[DEGREE]))
        # The noise of a fast rate is no reason to flatten a slow one.
        degree = next(
            d
            for d, rest in enumerate(dropped)
            if error + rest <= (enough if d else allowed) and signal[d] <= tolerance + signal[DEGREE]
        )
        # Noise may have let more be dropped than the tolerance allows. Writing the rest in powers adds its own.
        beyond, sizes = max(error + dropped[degree] - tolerance, 0.0), np.zeros(degree + 1)
        uncharged = beyond / (error + dropped[degree] + 1e-300)
        cuts = [fit.cut(uncharged, factors.weights, sizes) for fit, factors in zip(fits, self._factors, strict=True)]
        terms, factors, by_group, fastest = self._as_terms(cuts)
        if not self._is_plain:  # then a base may be negative, and a rate has the sign of its product with the factor
            sizes[0] += np.maximum(-factors[self.terms.groups, :1] * self.terms.rates, 0.0).sum(axis=0).max()
        noise = 2 * length * (2 * noise + beyond + EPSILON * sum(sizes.tolist()))
        if degree == 0:  # constant rates that are off by a share move the distribution by at most this much
            noise = min(noise, 2 * len(self._states) * max(cut.largest_share for cut in cuts))
        error, longest = 2 * length * min(error + dropped[degree], tolerance), max(longest, 1.1 * length)
        return RatePolynomials(length, terms, factors, fastest, sizes, error, by_group, noise, longest, invalid)

    def _interpolate(self, t: float, length: float, is_shortest: bool) -> tuple[list[Interpolants], Floats | None]:
        """Also returns what `_clear_invalid` does."""
        values, last, jitter, fits = self._jumps.values, self._jumps.last, min(math.ulp(t) / length, 1.0), []
        times = np.minimum(t + length * NODES, last)
        samples = [evaluate_at(program, counts, times, values) for program, counts, _ in self._factors]
        is_valid = self._is_plain and all(s.min(initial=0) >= 0 and s.max(initial=0) < np.inf for s in samples)
        invalid = None if is_valid else self._clear_invalid(samples, times)
        for (program, counts, weights), sampled in zip(self._factors, samples, strict=True):
            enclosures = enclose(program, counts, values, min(t, last), min(t + length, last), length / 2 * RADII)
            counted = weights if invalid is None else weights * sampled.any(axis=0)
            fits.append(interpolate(sampled, *enclosures, np.ascontiguousarray(counted), jitter, is_shortest))
        return fits, invalid

    def _as_terms(self, cuts: list[Polynomials]) -> tuple[Terms, Floats, Floats, float]:
        """From the separable factors, and any others. Also returns `noises` and `fastest` of `RatePolynomials`."""
        terms, n_powers = self.terms, len(cuts[0].powers)
        factors, noises = np.zeros((len(self._totals), n_powers)), np.zeros(len(self._totals))
        factors[0, 0], factors[1:], noises[1:] = 1.0, cuts[0].powers[:, :, 0].T, cuts[0].doubts[:, 0]
        totals = np.einsum("g,gn->n", np.abs(factors[:, 0]), self._totals)
        if len(cuts) > 1:  # each power of the other rates is a matrix of its own, which has their size in it
            split = len(self._laws.factor_of)
            rates, channels = cuts[1].powers[:, :, self._case_of] * self._bases[split:], self._laws.varying[split:]
            totals += np.abs(rates[0]).sum(axis=0)
            groups = len(factors) + np.arange(n_powers).repeat(len(channels))
            others = self._by_rows(Terms(np.tile(channels, n_powers), groups, rates.reshape(-1, len(totals))))
            terms = Terms._make(map(np.concatenate, zip(terms, others, strict=True)))
            factors = np.concatenate([factors, np.eye(n_powers)])
            noises = np.append(noises, np.full(n_powers, EPSILON + cuts[1].largest_share))
        return terms, factors, noises, float(totals.max())

    def _clear_invalid(self, samples: list[Floats], times: Floats) -> Floats | None:
        """For each state, a time at which a rate is negative or not finite, or else NaN. Zeroes such factors."""
        when, split = np.where(self._broken, times[0], np.nan), len(self._laws.factor_of)
        for k, base in enumerate(self._bases):
            factor = samples[0][:, self._laws.factor_of[k]] if k < split else samples[1][:, k - split]  # (times, cases)
            case_of = np.zeros(len(base), np.int64) if k < split else self._case_of
            ordered = np.where(np.isfinite(factor), factor, -np.inf)
            moments = np.where(
                (base < 0) & (ordered.min(axis=0) > -np.inf)[case_of],
                ordered.argmax(axis=0)[case_of],
                ordered.argmin(axis=0)[case_of],
            )
            with np.errstate(invalid="ignore"):
                worst = base * ordered[moments, case_of]
            wrong = (base != 0) & ((worst < -self._faults.negligible_rate) | np.isinf(worst))
            when[wrong] = times[moments[wrong]]
            if k >= split:
                factor[:, case_of[wrong]] = 0.0
        for sampled in samples:
            sampled[:, ~np.isfinite(sampled).all(axis=0)] = 0.0
        return when if np.isfinite(when).any() else None
