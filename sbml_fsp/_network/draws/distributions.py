"""The probabilities of a draw's outcomes."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._errors import UnsupportedModelError
from ..._kernels.jit import Floats, also_in_kernels
from ..binding import is_whole
from ..formulas.draws import TESTED, Kind, Request

_MOST_OUTCOMES = 1_000_000


@also_in_kernels
def is_valid(kind: int, a: float, b: float, low: float, high: float, scale: float, offset: float) -> bool:
    """Whether a request names a distribution."""
    if not (low <= high and math.isfinite(b + scale + offset)):
        return False
    if kind == Kind.EXPONENTIAL:  # an infinite rate gives 0, as bursts of mean 0 need
        return a > 0 and high >= 0
    if not math.isfinite(a):
        return False
    if kind == Kind.BERNOULLI:
        return 0 <= a <= 1
    if kind == Kind.BINOMIAL:
        return a >= 0 and is_whole(a) and 0 <= b <= 1 and np.ceil(max(low, 0.0)) <= min(high, a + 0.5)
    if kind == Kind.POISSON:
        return a >= 0 and np.ceil(max(low, 0.0)) <= high
    if kind == Kind.UNIFORM:
        return a <= b
    if kind == Kind.CHISQUARE or kind == Kind.RAYLEIGH:
        return a > 0
    return b >= 0 and (a > 0 or kind != Kind.GAMMA)


@lru_cache(maxsize=4096)
def outcomes(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    """Consecutive values and their probabilities, which leave out at most 10^-decades. Empty if it is invalid."""
    if not is_valid(int(request.kind), *request[1:-1]):
        return np.empty(0), np.empty(0)
    with np.errstate(all="ignore"):
        values, p = (_discrete if request.kind < Kind.UNIFORM else _discretized)(request, decades)
    return (values, p) if np.isfinite(p).all() and p.sum() > 0.5 else (np.empty(0), np.empty(0))


def _discrete(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    """From the ratios of neighbouring probabilities, outwards from the mode. The width is Bernstein's bound."""
    is_poisson = request.kind == Kind.POISSON
    n, chance = (1, request.a) if request.kind == Kind.BERNOULLI else (round(request.a), request.b)
    mean, low = request.a if is_poisson else n * chance, np.ceil(max(request.low, 0.0))
    high = np.floor(request.high if is_poisson else min(request.high, n))
    if mean == 0 or (not is_poisson and chance == 1):
        return np.array([mean], np.float64), np.array([float(low <= mean <= high)])
    mode, exponent = min(max(np.floor(mean), low), high), math.log(10) * max(decades, 17) + 1
    width = math.ceil(math.sqrt(2 * max(mean, mode) * exponent) + exponent)
    values = _consecutive(max(low, mode - width), min(high, mode + width), request)
    ratios = mean / values[1:] if is_poisson else (n - values[:-1]) / values[1:] * (chance / (1 - chance))
    below = int(mode - values[0])
    p = np.concatenate([(1 / ratios[:below][::-1]).cumprod()[::-1], [1.0], ratios[below:].cumprod()])
    return values, p / p.sum()


def _discretized(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    """Each probability is a difference in whichever tail is the smaller, and so keeps its relative accuracy."""
    _, _, _, low, high, scale, offset, use = request
    family, shapes, location, spread = _scipy_form(request)
    if spread == 0 or scale == 0 or low == high:
        value = scale * (low if low == high else location) + offset
        is_possible = spread != 0 or low <= location <= high
        return np.array([float(value < 0) if use == TESTED else np.floor(value)]), np.array([float(is_possible)])

    def call(name: str, x: Any) -> Any:
        return getattr(family, name)(x, *shapes, loc=location, scale=spread)

    def between(edges: Floats) -> Floats:
        below, above = call("cdf", edges), call("sf", edges)
        return np.asarray(np.abs(np.where(below[1:] + below[:-1] < 1, np.diff(below), np.diff(above))))

    mass = float(between(np.array([low, high]))[0])
    if use == TESTED:
        values, edges = np.array([0.0, 1.0]), np.array([np.inf, 0.0, -np.inf])
    else:
        tail = max(mass * 10.0**-decades / 2, 1e-300)
        ends = max(call("ppf", call("cdf", low) + tail), low), min(call("isf", call("sf", high) + tail), high)
        first, last = np.floor(np.sort(scale * np.array(ends) + offset))
        values = _consecutive(first, last, request) if mass > 0 else np.zeros(1)
        edges = np.append(values, values[-1] + 1)
    return values, between(np.clip((edges - offset) / scale, low, high)) / mass


def _scipy_form(request: Request[float]) -> tuple[Any, tuple[float, ...], float, float]:
    """The family, its shapes, and the location and the scale. A scale of 0 means that the location is certain."""
    from scipy import stats

    kind, a, b = Kind(int(request.kind)), request.a, request.b
    if kind is Kind.LOGNORMAL:
        return (stats.lognorm, (b,), 0.0, np.exp(a)) if b else (stats.lognorm, (), np.exp(a), 0.0)
    if kind is Kind.EXPONENTIAL:
        return stats.expon, (), 0.0, 1 / a
    forms: dict[Kind, tuple[Any, tuple[float, ...], float, float]] = {
        Kind.UNIFORM: (stats.uniform, (), a, b - a),
        Kind.NORMAL: (stats.norm, (), a, b),
        Kind.GAMMA: (stats.gamma, (a,), 0.0, b),
        Kind.CHISQUARE: (stats.chi2, (a,), 0.0, 1.0),
        Kind.RAYLEIGH: (stats.rayleigh, (), 0.0, a),
        Kind.LAPLACE: (stats.laplace, (), a, b),
        Kind.CAUCHY: (stats.cauchy, (), a, b),
    }
    return forms[kind]


def _consecutive(first: float, last: float, request: Request[float]) -> Floats:
    if not last - first < _MOST_OUTCOMES:
        raise UnsupportedModelError(
            f"A draw from the distribution {Kind(int(request.kind)).name.lower()} has over {_MOST_OUTCOMES:,} outcomes "
            "that matter. Truncate it with two more arguments, ask for a larger tol, or use ensemble."
        )
    return np.arange(first, last + 1)
