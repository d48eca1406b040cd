"""Chebyshev interpolants of functions of time over one step, with bounds on their errors.

If a function is analytic, and at most M in size, inside the Bernstein ellipse rho, its interpolant is off by at most
4 M / (rho^degree (rho - 1)): Theorem 8.2 of Trefethen's Approximation Theory and Approximation Practice. M comes from
the function's expression, so no pulse can hide between the points.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ..._kernels.jit import Floats, kernel
from .rounding import EPSILON

# The interpolant has a high degree, since the bound on its error is pessimistic. It is then cut short, at the latest
# at DEGREE, beyond which too many digits would be lost by writing it in powers.
INTERPOLATED, DEGREE = 23, 14
NODES = (1 + chebyshev.chebpts1(INTERPOLATED + 1)) / 2  # as fractions of the step
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, INTERPOLATED))
TO_POWERS = np.zeros((DEGREE + 1, DEGREE + 1))
for _j in range(DEGREE + 1):
    TO_POWERS[: _j + 1, _j] = Chebyshev.basis(_j, domain=[0, 1]).convert(kind=Polynomial).coef

RADII = np.array([1.4, 1.7, 2.1, 2.7, 4.0, 8.0])  # of discs around such ellipses, in half steps
_RHO = RADII + np.sqrt(RADII**2 - 1)
_FIT_ERROR = 4 / (_RHO**INTERPOLATED * (_RHO - 1))
NOISE_GAIN = 16  # by so much the noise of the samples adds up in the coefficients that are dropped
_TOP = 20  # what the coefficients from here on have beyond their bound is the rounding of the samples
_TOP_BOUND = 4 / _RHO**_TOP


class Polynomials(NamedTuple):
    powers: Floats  # (powers, functions, cases): the coefficients
    # (functions, cases): how far each may be off by its noise, by a share of all that it lacks, and by the rounding of
    # its coefficients.
    doubts: Floats
    largest_share: float  # of a function's mean that its doubt is, but for that rounding


class Interpolants(NamedTuple):
    """Of several functions in several cases. A total is the sum over the functions of their worst weighted case."""

    series: Floats  # (coefficients, functions, cases)
    noises: Floats  # (functions, cases): how far rounding may have moved the samples
    misfits: Floats  # (functions, cases): the bounds on the errors
    weights: Floats  # (functions, cases)
    # (2, degrees): the totals of the coefficients above each degree, and of their parts above their functions' noises.
    dropped: Floats
    error: float  # the total of the bounds
    noise: float  # and of the noises
    shortfall: float  # and of what the series up to DEGREE lack, beyond what each function's own noise explains

    def cut(self, uncharged: float, weights: Floats, sizes: Floats) -> Polynomials:
        """With as many powers as there are `sizes`, to which the totals of the coefficients by these weights are added.

        Of the power 0, only negative ones count. The share `uncharged` of what the polynomials lack is a doubt.
        """
        powers, doubts = np.empty((len(sizes), *weights.shape)), np.empty(weights.shape)
        return Polynomials(powers, doubts, _cut(*self[:4], uncharged, weights, sizes, powers, doubts))


def interpolate(
    samples: Floats, variations: Floats, reaches: Floats, weights: Floats, jitter: float, is_final: bool
) -> Interpolants:
    """`samples` are at the `NODES`, whose rounding is `jitter` of the step. `variations` and `reaches` are `enclose`'s.

    With `is_final` no shorter step will be tried, and so the error counts as noise.
    """
    series = (_TO_CHEBYSHEV @ samples.reshape(len(NODES), -1)).reshape(samples.shape)
    noises, misfits, dropped = np.empty(weights.shape), np.empty(weights.shape), np.zeros((2, len(NODES)))
    totals = _assess(series, variations, reaches, weights, jitter, is_final, noises, misfits, dropped)
    return Interpolants(series, noises, misfits, weights, dropped, *totals)


@kernel
def _assess(
    series: Floats,
    variations: Floats,
    reaches: Floats,
    weights: Floats,
    jitter: float,
    is_final: bool,
    noises: Floats,
    misfits: Floats,
    dropped: Floats,
) -> tuple[float, float, float]:
    error = noise = shortfall = 0.0
    for f in range(len(weights)):
        worst_error = worst_noise = worst_lack = 0.0
        for case in range(weights.shape[1]):
            misfit, top_bound, top = np.inf, np.inf, 0.0
            for disc in range(len(RADII)):
                misfit = min(misfit, reaches[disc, f, case] * _FIT_ERROR[disc])
                top_bound = min(top_bound, reaches[disc, f, case] * _TOP_BOUND[disc])
            if not misfit < variations[f, case]:  # it is not analytic, and its mean stands for it
                misfit = variations[f, case] if variations[f, case] >= 0 else np.inf
                for k in range(1, len(series)):
                    series[k, f, case] = 0.0
            for k in range(_TOP, len(series)):
                top = max(top, abs(series[k, f, case]))
            mean, misfit = abs(series[0, f, case]), misfit if weights[f, case] else 0.0
            own = (
                max(top - top_bound, EPSILON * mean) + jitter * abs(series[1, f, case]) + (misfit if is_final else 0.0)
            )
            noises[f, case], misfits[f, case] = own, misfit
            lack = misfit - NOISE_GAIN * own
            for k in range(DEGREE + 1, len(series)):
                lack += abs(series[k, f, case])
            worst_lack = max(worst_lack, lack * weights[f, case])
            worst_error, worst_noise = (
                max(worst_error, misfit * weights[f, case]),
                max(worst_noise, own * weights[f, case]),
            )
        error, noise, shortfall = error + worst_error, noise + worst_noise, shortfall + worst_lack
        whole = clear = 0.0
        for k in range(len(series) - 1, 0, -1):
            largest = clearest = 0.0
            for case in range(weights.shape[1]):
                largest = max(largest, abs(series[k, f, case]) * weights[f, case])
                clearest = max(clearest, (abs(series[k, f, case]) - 2 * noises[f, case]) * weights[f, case])
            whole, clear = whole + largest, clear + clearest
            dropped[0, k - 1] += whole
            dropped[1, k - 1] += clear
    return error, noise, shortfall


@kernel
def _cut(
    series: Floats,
    noises: Floats,
    misfits: Floats,
    used: Floats,
    uncharged: float,
    weights: Floats,
    sizes: Floats,
    powers: Floats,
    doubts: Floats,
) -> float:
    largest_share, n_kept = 0.0, len(sizes)
    for f in range(len(weights)):
        for case in range(weights.shape[1]):
            lack = misfits[f, case]
            for k in range(n_kept, len(series)):
                lack += abs(series[k, f, case])
            doubts[f, case] = 2 * noises[f, case] + (uncharged * lack if uncharged and used[f, case] > 0 else 0.0)
            largest_share = max(largest_share, doubts[f, case] / (abs(series[0, f, case]) + 1e-290))
        for power in range(n_kept):
            largest = 0.0
            for case in range(weights.shape[1]):
                coefficient = 0.0
                for k in range(power, n_kept):
                    coefficient += TO_POWERS[power, k] * series[k, f, case]
                powers[power, f, case] = coefficient
                doubts[f, case] += EPSILON * abs(coefficient)
                largest = max(largest, (abs(coefficient) if power else -coefficient) * weights[f, case])
            sizes[power] += largest
    return largest_share
