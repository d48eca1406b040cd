"""A continuous draw as an increasing function of a standard normal score."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..._errors import FspError, ModelError
from ..._kernels.jit import Floats
from ..binding import written_out
from ..formulas.draws import Kind, Request, request_of
from ..formulas.program import compile_program, evaluate_once
from ..network import Network
from ..variates import owners
from .support import is_valid, support

Function = Callable[[Any], Any]


class CellLaws:
    """The laws of some of a network's variates, with the `fixed` parameters set too."""

    def __init__(self, network: Network, variates: list[str], fixed: Collection[str]) -> None:
        self.variates, self._origin, self._parameters = variates, network.origin, list(network.parameters)
        self._values = compile_program(written_out(network, {*fixed, *variates})[1], (), self._parameters)
        self._requests = [compile_program(request_of(network.variates[v]), (), self._parameters) for v in variates]

    def values(self, typical: Floats, outcomes: Mapping[str, float]) -> Floats:
        """All parameters of a cell with these outcomes, from those of any other cell."""
        given = typical.copy()
        given[[self._parameters.index(name) for name in outcomes]] = list(outcomes.values())
        return evaluate_once(self._values, self._origin, given).copy()

    def request(self, which: int, values: Floats) -> Floats:
        return evaluate_once(self._requests[which], self._origin, values).copy()

    def outcomes(self, which: int, requests: Floats, score: float) -> Floats:
        """For each of the (variants, request), of which the first is the true one and the others lie close to it."""
        kind, a, b, low, high, scale, offset, _ = requests[0]
        with np.errstate(all="ignore"):
            if not is_valid(int(kind), a, b, low, high, scale, offset):
                raise self.invalid(which)
            least, most = support(int(kind), a, b, low, high)
            found = _quantiles(Kind(int(kind)), Request(*requests.T), score)
        found[0] = least if least == most else min(max(found[0], least), most)
        if not math.isfinite(found[0]):
            raise ModelError(
                f"The draw of {owners([self.variates[which]])} lies too far out in a tail of its law to be integrated "
                "over. Choose a law that has its mass within the limits, or use ensemble."
            )
        return np.where(np.isfinite(found), found, found[0])

    def placed(self, error: FspError, outcomes: Iterable[float]) -> FspError:
        """The error, with the outcomes at which it arose."""
        pairs = zip(self.variates, outcomes, strict=True)
        where = " and ".join(f"the draw of {owners([name])} is {x:.4g}" for name, x in pairs)
        advice = " If no cell should have that value, truncate the draw with two more arguments."
        return type(error)(f"In cells where {where}: {error}{advice * isinstance(error, ModelError)}")

    def invalid(self, which: int) -> ModelError:
        return ModelError(f"The draw of {owners([self.variates[which]])} has invalid arguments. Check their values.")


def _quantiles(kind: Kind, request: Request[Floats], score: float) -> Floats:
    from scipy.special import ndtr

    a, b, below, above = request.a, request.b, ndtr(score), ndtr(-score)
    if kind is Kind.UNIFORM:
        return np.asarray(a * above + b * below)
    to_standard, from_standard = _scaling(kind, a, b)
    cdf, sf, ppf, isf = _standard(kind, a)
    if np.isfinite([request.low[0], request.high[0]]).any():
        low, high = to_standard(request.low), to_standard(request.high)
        # Each tail is taken from its own end, where it keeps its digits.
        mass = np.where(cdf(low) < sf(high), cdf(high) - cdf(low), sf(low) - sf(high))
        mass = np.where(mass > 0, mass, np.nan)
        below, above = cdf(low) + mass * below, sf(high) + mass * above
    return np.array(from_standard(np.where(below < above, ppf(below), isf(above))) + 0 * a)


def _scaling(kind: Kind, a: Floats, b: Floats) -> tuple[Function, Function]:
    """To the standard form of a law, and back."""
    if kind is Kind.LOGNORMAL:
        return lambda x: (np.log(np.maximum(x, 0)) - a) / b, lambda y: np.exp(a + b * y)
    if kind is Kind.RAYLEIGH:
        return lambda x: (np.maximum(x, 0) / a) ** 2 / 2, lambda y: a * np.sqrt(2 * y)
    if kind in (Kind.NORMAL, Kind.LAPLACE, Kind.CAUCHY):
        return lambda x: (x - a) / b, lambda y: a + b * y
    unit = 1 / a if kind is Kind.EXPONENTIAL else b if kind is Kind.GAMMA else 2.0
    return lambda x: np.maximum(x, 0) / unit, lambda y: unit * y


def _standard(kind: Kind, a: Floats) -> tuple[Function, Function, Function, Function]:
    """The mass below a value and above it, and the inverses of both."""
    from scipy import special

    symmetric: dict[Kind, tuple[Function, Function]] = {
        Kind.NORMAL: (special.ndtr, special.ndtri),
        Kind.LOGNORMAL: (special.ndtr, special.ndtri),
        Kind.LAPLACE: (lambda y: np.where(y < 0, np.exp(y) / 2, 1 - np.exp(-y) / 2), lambda p: np.log(2 * p)),
        Kind.CAUCHY: (lambda y: np.arctan2(1, -y) / np.pi, lambda p: -1 / np.tan(np.pi * p)),
    }
    if kind in symmetric:
        cdf, ppf = symmetric[kind]  # the inverse is only needed up to a half
        return cdf, lambda y: cdf(-y), ppf, lambda p: -ppf(p)
    shape = a if kind is Kind.GAMMA else a / 2 if kind is Kind.CHISQUARE else 1.0
    return (
        lambda y: special.gammainc(shape, y),
        lambda y: special.gammaincc(shape, y),
        lambda p: special.gammaincinv(shape, p),
        lambda p: special.gammainccinv(shape, p),
    )
