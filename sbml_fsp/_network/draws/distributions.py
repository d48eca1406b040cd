"""The probabilities of a draw's outcomes."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._errors import UnsupportedModelError
from ..._kernels.jit import Floats
from ..formulas.draws import FLOORED, IS_ZERO, Kind, Request
from .peaks import distance_to, find_peak, log_ratio, reach, value_at
from .support import certain_outcome, is_valid, support

_MOST_OUTCOMES = 1_000_000
_LITTLE_MASS = 0.1  # within limits that hold less, differences of cumulative probabilities lose digits
_STEEPEST = 2.0  # the change of the log-density over one piece of an integral
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@lru_cache(maxsize=4096)
def outcomes(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    """Consecutive values and their probabilities, which leave out at most 10^-decades. Empty if it is invalid."""
    kind, (a, b, low, high, scale, offset, use) = int(request.kind), np.array(request[1:])
    with np.errstate(all="ignore"):
        if not is_valid(kind, a, b, low, high, scale, offset):
            return np.empty(0), np.empty(0)
        least, most = support(kind, a, b, low, high)
        request = Request(kind, a, b, least, most, scale, offset, use)
        if least == most or scale == 0:
            values, p = np.array([certain_outcome(least if scale else 0.0, scale, offset, use)]), np.ones(1)
        elif use == IS_ZERO:
            values, p = np.zeros(1), np.ones(1)
        else:
            values, p = (_discrete if kind < Kind.UNIFORM else _discretized)(request, decades)
    return (values, p) if np.isfinite(values + p).all() and p.sum() > 0.5 else (np.empty(0), np.empty(0))


def _discrete(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    """From the ratios of neighbouring probabilities, outwards from the mode. The width is Bernstein's bound."""
    is_poisson, low, high = request.kind == Kind.POISSON, request.low, request.high
    n, chance = (1, request.a) if request.kind == Kind.BERNOULLI else (round(request.a), request.b)
    mean = request.a if is_poisson else n * chance
    mode, exponent = min(max(np.floor(mean), low), high), math.log(10) * max(decades, 17) + 1
    width = math.ceil(math.sqrt(2 * max(mean, mode) * exponent) + exponent)
    if abs(mode - mean) > 1:  # in a tail, it falls much faster
        peak = find_peak(int(request.kind), request.a, request.b, low, high)
        width = min(width, math.ceil(reach(peak, np.sign(mode - mean), high - low, exponent)))
    values = _consecutive(max(low, mode - width), min(high, mode + width), request)
    ratios = mean / values[1:] if is_poisson else (n - values[:-1]) / values[1:] * (chance / (1 - chance))
    below = int(mode - values[0])
    p = np.concatenate([(1 / ratios[:below][::-1]).cumprod()[::-1], [1.0], ratios[below:].cumprod()])
    return values, p / p.sum()


def _discretized(request: Request[float], decades: int) -> tuple[Floats, Floats]:
    _, _, _, low, high, scale, offset, use = request
    whole = _Cumulative(request)
    law = whole if whole.mass >= _LITTLE_MASS else _Integrated(request, decades)
    if use == FLOORED:
        first, last = np.floor(np.sort(scale * law.ends(decades) + offset))
        values = _consecutive(first - 1, last, request)  # all of it may lie within rounding of a whole number
        edges = np.append(values, values[-1] + 1)
    else:
        values, edges = np.array([0.0, 1.0]), np.array([np.inf, 0.0, -np.inf])
    return values, law.shares(np.clip((edges - offset) / scale, low, high))


class _Cumulative:
    """Each probability is a difference in whichever tail is the smaller, and so keeps its relative accuracy."""

    def __init__(self, request: Request[float]) -> None:
        self._low, self._high, self._form = request.low, request.high, _scipy_form(request)
        self.mass = float(self._between(np.array([self._low, self._high]))[0])

    def ends(self, decades: int) -> Floats:
        tail, call = max(self.mass * 10.0**-decades / 2, 1e-300), self._call
        ends = call("ppf", call("cdf", self._low) + tail), call("isf", call("sf", self._high) + tail)
        return np.array(ends).clip(self._low, self._high)

    def shares(self, edges: Floats) -> Floats:
        return self._between(edges) / self.mass

    def _between(self, edges: Floats) -> Floats:
        below, above = self._call("cdf", edges), self._call("sf", edges)
        return np.asarray(np.abs(np.where(below[1:] + below[:-1] < 1, np.diff(below), np.diff(above))))

    def _call(self, name: str, x: Any) -> Any:
        family, shapes, location, spread = self._form
        return getattr(family, name)(x, *shapes, loc=location, scale=spread)


class _Integrated:
    """Each probability is an integral of the density, relative to its peak within the limits."""

    def __init__(self, request: Request[float], decades: int) -> None:
        self._peak = peak = find_peak(int(request.kind), request.a, request.b, request.low, request.high)
        below, above = np.abs(distance_to(peak, np.array([request.low, request.high])))
        fall = math.log(10) * max(decades, 17) + 1
        cuts = np.unique([-reach(peak, -1.0, below, fall), 0.0, reach(peak, 1.0, above, fall)])
        # Gauss's rule is exact to rounding on pieces that are short, and over which the density changes little.
        while len(cuts) < _MOST_OUTCOMES:
            heights = np.maximum(log_ratio(peak, cuts), -fall - 2 * _STEEPEST)
            is_coarse = (np.abs(np.diff(heights)) > _STEEPEST) | (np.diff(cuts) > 1)
            finer = np.union1d(cuts, (cuts[1:] + cuts[:-1])[is_coarse] / 2)
            if len(finer) == len(cuts):
                break
            cuts = finer
        self._cuts = cuts

    def ends(self, decades: int) -> Floats:
        """By concavity, what lies beyond a fall of the density is as small a part of the whole."""
        (kept,) = np.nonzero(~(log_ratio(self._peak, self._cuts) < -math.log(10) * decades - 1))
        return np.asarray(value_at(self._peak, self._cuts.take([kept[0] - 1, kept[-1] + 1], mode="clip")))

    def shares(self, edges: Floats) -> Floats:
        marks = np.clip(distance_to(self._peak, edges), self._cuts[0], self._cuts[-1])
        cuts, order = np.union1d(self._cuts, marks), -1 if edges[0] > edges[-1] else 1
        middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        pieces = halves * sum(
            weight * np.exp(log_ratio(self._peak, middles + node * halves))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        cells = np.bincount(np.searchsorted(marks[::order], cuts[:-1], side="right"), pieces, len(marks) + 1)
        return np.asarray(cells[1:-1][::order] / pieces.sum())


def _scipy_form(request: Request[float]) -> tuple[Any, tuple[float, ...], float, float]:
    """The family, its shapes, and the location and the scale."""
    from scipy import stats

    a, b = request.a, request.b
    forms: dict[Kind, tuple[Any, tuple[float, ...], float, float]] = {
        Kind.UNIFORM: (stats.uniform, (), a, b - a),
        Kind.NORMAL: (stats.norm, (), a, b),
        Kind.LOGNORMAL: (stats.lognorm, (b,), 0.0, np.exp(a)),
        Kind.EXPONENTIAL: (stats.expon, (), 0.0, 1 / a),
        Kind.GAMMA: (stats.gamma, (a,), 0.0, b),
        Kind.CHISQUARE: (stats.chi2, (a,), 0.0, 1.0),
        Kind.RAYLEIGH: (stats.rayleigh, (), 0.0, a),
        Kind.LAPLACE: (stats.laplace, (), a, b),
        Kind.CAUCHY: (stats.cauchy, (), a, b),
    }
    return forms[Kind(int(request.kind))]


def _consecutive(first: float, last: float, request: Request[float]) -> Floats:
    if not last - first < _MOST_OUTCOMES:
        raise UnsupportedModelError(
            f"A draw from the distribution {Kind(int(request.kind)).name.lower()} has over {_MOST_OUTCOMES:,} outcomes "
            "that matter. Truncate it with two more arguments, ask for a larger tol, or use ensemble."
        )
    return np.arange(first, last + 1)
