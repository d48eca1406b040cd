"""The values that a draw can take. The solver and the sampler both ask here, so that they agree at the edges."""

import math

import numpy as np

from ..._kernels.jit import also_in_kernels
from ..binding import is_whole
from ..formulas.draws import AS_IS, FLOORED, IS_NEGATIVE, IS_ZERO, Kind

_ROUNDING = 2.0**-48  # of a few operations


@also_in_kernels
def is_valid(kind: int, a: float, b: float, low: float, high: float, scale: float, offset: float) -> bool:
    """Whether a request names a distribution."""
    if not (low <= high and math.isfinite(b + scale + offset)):
        return False
    if kind == Kind.EXPONENTIAL:  # an infinite rate gives 0, as bursts of mean 0 need
        are_fine = a > 0
    elif not math.isfinite(a):
        are_fine = False
    elif kind == Kind.BERNOULLI:
        are_fine = 0 <= a <= 1
    elif kind == Kind.BINOMIAL:
        are_fine = a >= 0 and is_whole(a) and 0 <= b <= 1
    elif kind == Kind.UNIFORM:
        are_fine = a <= b
    elif kind == Kind.POISSON or kind == Kind.GAMMA or kind == Kind.CHISQUARE or kind == Kind.RAYLEIGH:
        are_fine = a >= 0 and b >= 0
    else:
        are_fine = b >= 0
    if not are_fine:
        return False
    least, most = support(kind, a, b, low, high)
    return least <= most and least < math.inf and most > -math.inf


@also_in_kernels
def support(kind: int, a: float, b: float, low: float, high: float) -> tuple[float, float]:
    """The ends of a variate's range within its limits. They are equal if it has no spread."""
    if kind < Kind.UNIFORM:
        low, high = np.ceil(low), np.floor(high)
    if kind == Kind.BERNOULLI or kind == Kind.BINOMIAL:
        n, chance = (1.0, a) if kind == Kind.BERNOULLI else (np.floor(a + 0.5), b)
        least, most = n * (chance == 1), n * (chance > 0)
    elif kind == Kind.UNIFORM:
        least, most = a, b
    elif kind == Kind.NORMAL or kind == Kind.LAPLACE or kind == Kind.CAUCHY:
        least, most = (a, a) if b == 0 else (-math.inf, math.inf)
    elif kind == Kind.LOGNORMAL:
        least, most = (np.exp(a), np.exp(a)) if b == 0 else (0.0, math.inf)
    else:
        is_zero = a == (math.inf if kind == Kind.EXPONENTIAL else 0.0) or (kind == Kind.GAMMA and b == 0)
        least, most = 0.0, 0.0 if is_zero else math.inf
    return max(low, least), min(high, most)


@also_in_kernels
def certain_outcome(z: float, scale: float, offset: float, use: float) -> float:
    """What is made of a variate that is sure to be `z`. A tie stays one, however scaling has rounded it."""
    if use == AS_IS:
        return z
    value, rounding = scale * z + offset, _ROUNDING * max(abs(scale * z), abs(offset))
    if use == FLOORED:
        return float(np.floor(value + min(rounding, 1e-3)))
    if abs(value) <= rounding < math.inf:
        return 0.0 if use == IS_NEGATIVE else 1.0
    return 1.0 if value < 0 and use != IS_ZERO else 0.0
