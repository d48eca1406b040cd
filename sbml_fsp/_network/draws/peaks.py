"""A truncated law as it looks from its highest point.

Far in a tail every probability underflows, and between close limits the cumulative ones cancel. The ratio of the
density to that at the peak does neither. Distances from the peak are measured in a coordinate in which the logarithm of
that ratio is concave: the variate itself, its logarithm, or for Cauchy's law its arcsinh. So the density keeps falling
at least as fast as it has, which bounds the tails.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.jit import also_in_kernels
from ..formulas.draws import Kind

_STIRLING = 1e3  # from here on, the series is exact to twelve places


class Peak(NamedTuple):
    kind: int  # the laws that are gamma laws in a power of the variate count as GAMMA
    z: float  # where it is
    unit: float  # of distance
    a: float  # what `log_ratio` needs of the law
    b: float


@also_in_kernels
def find_peak(kind: int, a: float, b: float, least: float, most: float) -> Peak:
    """For any law that can be truncated, whose `support` is more than a point."""
    if kind == Kind.POISSON or kind == Kind.BINOMIAL:
        a = a if kind == Kind.POISSON else np.floor(a + 0.5)
        return Peak(kind, min(max(np.floor(a if kind == Kind.POISSON else (a + 1) * b), least), most), 1.0, a, b)
    if kind == Kind.LOGNORMAL:
        z = min(max(np.exp(a), least), most)
        return Peak(kind, z, b, (np.log(z) - a) / b, 0.0)
    if kind == Kind.NORMAL or kind == Kind.LAPLACE or kind == Kind.CAUCHY:
        z = min(max(a, least), most)
        return Peak(kind, z, b, (z - a) / b, 0.0)
    if kind == Kind.RAYLEIGH:
        z = min(max(a * math.sqrt(2), least), most)
        return Peak(Kind.GAMMA.value, z, 0.5, 1.0, (z / a) ** 2 / 2)
    shape, scale = (1.0, 1 / a) if kind == Kind.EXPONENTIAL else (a / 2, 2.0) if kind == Kind.CHISQUARE else (a, b)
    z = min(max(shape * scale, least), most)
    return Peak(Kind.GAMMA.value, z, 1.0, shape, z / scale)


@also_in_kernels
def distance_to(peak: Peak, z: Any) -> Any:
    """Negative below the peak. For a number or an array, as with `value_at` and a continuous law's `log_ratio`."""
    kind, own, unit, a, _ = peak
    side, gap = np.sign(z - own), np.abs(z - own)
    if kind == Kind.LOGNORMAL or kind == Kind.GAMMA:
        return side * np.log1p(gap / np.abs(np.minimum(z, own))) / unit
    if kind == Kind.CAUCHY:  # a difference of two arcsinh, in a form that does not cancel
        near, far = abs(a), np.minimum(abs(a) + gap / unit, 1e300)
        slope = 1 + (near + far) / (np.hypot(1.0, near) + np.hypot(1.0, far))
        return side * np.log1p(gap / unit * slope / (near + np.hypot(1.0, near)))
    return side * gap / unit


@also_in_kernels
def value_at(peak: Peak, distance: Any) -> Any:
    kind, z, unit, a, _ = peak
    if kind == Kind.LOGNORMAL or kind == Kind.GAMMA:
        return z * np.exp(unit * distance)
    if kind == Kind.CAUCHY:
        return z + 2 * unit * np.cosh(np.arcsinh(a) + distance / 2) * np.sinh(distance / 2)
    return z + unit * distance


@also_in_kernels
def log_ratio(peak: Peak, distance: Any) -> Any:
    """The logarithm of the density at a distance within the support, less that at the peak."""
    kind, z, _, a, b = peak
    if kind == Kind.POISSON:
        return distance * np.log(a) - _log_factorial_ratio(z, distance)
    if kind == Kind.BINOMIAL:
        odds = np.log(b) - np.log1p(-b)
        return distance * odds - _log_factorial_ratio(z, distance) - _log_factorial_ratio(a - z, -distance)
    if kind == Kind.GAMMA:
        return a * distance - b * np.expm1(distance)
    if kind == Kind.LAPLACE:
        return -np.abs(distance)
    if kind == Kind.CAUCHY:
        near, gap = abs(np.arcsinh(a)), np.abs(distance)
        return np.log1p(np.exp(-2 * near)) - np.log1p(np.exp(-2 * (near + gap))) - gap
    return -distance * (a + distance / 2)


@also_in_kernels
def reach(peak: Peak, side: float, room: float, fall: float) -> float:
    """How far it is, to a factor of 2, until the density has fallen by exp(-`fall`); or the `room` to the limit."""
    width = min(1.0, room)
    while width < room and log_ratio(peak, side * width) > -fall:
        width *= 2
    width = min(width, room)
    while peak.kind >= Kind.UNIFORM and log_ratio(peak, side * width / 2) <= -fall:
        width /= 2
    return width


@also_in_kernels
def _log_factorial_ratio(n: float, step: float) -> float:
    """Of (n + step)! to n!, without the cancellation of two large logarithms."""
    old, new = n + 1, n + step + 1
    if min(old, new) < _STIRLING:
        return math.lgamma(new) - math.lgamma(old)
    return (new - 0.5) * math.log1p(step / old) + step * (math.log(old) - 1) + (1 / new - 1 / old) / 12
