"""An explicit propagator for any rates: uniformization, by the sums of series.py.

It takes more products than a Krylov step where probability diffuses, and as many where it drifts. Each is cheaper.
"""

import math
from dataclasses import replace

import numpy as np

from ..._kernels.intrinsics import WIDTH
from ..._kernels.jit import Floats
from ..._linear.generator import Generator, Terms, assemble, padded_length, product_work
from ..._sets.relays import Relays, link_relays
from .contract import EARLIER, ERROR, HORIZON, LEAK, MOST_JUMPS, Cost, Request, Step, Tools
from .generators import Generators
from .interpolation import DEGREE
from .rate_polynomials import RatePolynomials
from .rounding import EPSILON, STEP_ROUNDING, jump_rounding
from .series import Series, Sums

# The variation of the rates over a step. Terms cancel by up to e to twice this power, and so it is held lower where
# their rounding matters.
_LEAST_VARIATION, _LARGEST_VARIATION = 0.5, 3.0
_FIRST_NOISE = 0.01  # of what is unspent
_CALL_WORK, _FIT_WORK = 200_000, 400_000
_RISK = 1.2  # the work that is expected, over that of a step that does not have to be repeated
_CAUTION = 0.95  # of the time that the set is expected to hold
_WORTHWHILE = 0.7  # of this step's length: a set that will hold for less time than that is given up now


class Uniformization:
    def __init__(self, generators: Generators, tools: Tools) -> None:
        self._generators, self._tools, self._n = generators, tools, len(generators.states)

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        jumps = self._generators.fastest * length
        steps = max(1.0, jumps / MOST_JUMPS)
        products = jumps + steps * (6 * math.sqrt(jumps / steps) + 5)
        return Cost(0.0, _RISK * (steps * _CALL_WORK + products * self._product_work(self._generators.matrix, 1)))

    def step(self, request: Request) -> Step:
        p, allowance, varying = request.p, request.allowance, self._generators.varying
        series, fit, hint = self._choose_series(request)
        whole, lost = self._sum(series, fit, request)
        if whole.length == 0:
            return whole
        # The loss, and what is allowed, at the two offsets at which the step can end.
        h = series.length
        allowed = [allowance.leak + offset * allowance.leak_rate + whole.error / 2 for offset in (EARLIER * h, h)]
        length = next((s for s, i in ((h, 1), (EARLIER * h, 0)) if lost[i] <= allowed[i] + allowance.overdraft), 0.0)
        holds_until = h * _crossing(lost[0] / allowed[0], lost[1] / allowed[1])
        limit = LEAK if length < h or holds_until < (1 + _WORTHWHILE) * h else ERROR
        if varying:
            varying.check(fit, p, lambda: whole.at(length) if length else p)
        return replace(
            whole,
            length=length,
            limit=HORIZON if length == request.horizon else limit,
            hint=min(hint, whole.hint),
            overrun=length - holds_until if limit == LEAK else 0.0,
            lost=None if whole.lost is None else float(lost[int(length == h)]),
        )

    def _sum(self, series: Series, fit: RatePolynomials, request: Request) -> tuple[Step, Floats]:
        """The step over the whole series, and its losses at `EARLIER` of it and at its end."""
        h, allowance = series.length, request.allowance
        tails = max((allowance.error + h * allowance.error_rate) / 4, 1e-17)
        sums = Sums(series, request.p, tails, request.outputs[request.outputs < h], self._tools)
        rounding = fit.noise + STEP_ROUNDING + math.exp(2 * series.variation) * self._rounding(series, sums)
        return Step(h, sums.at, tails + fit.error + rounding, rounding, ERROR, h, self._work(series, sums)), sums.leaks

    def _work(self, series: Series, sums: Sums) -> float:
        products = sums.n_terms * self._product_work(series.matrix, series.factors.size)
        return _CALL_WORK + _FIT_WORK * bool(self._generators.varying) + products

    def _rounding(self, series: Series, sums: Sums) -> float:
        """Of the products, and of the weights and their sums, where no terms cancel."""
        states, jumps = self._generators.states, series.exponent + series.variation
        if states.has_relays:  # a burst is one more jump for each of its molecules
            ends = [states.settled(sums.at(offset)) for offset in (0.0, series.length)]
            jumps += series.length * max(float(np.einsum("kn,n->", states.rates, p)) for p in ends) / ends[0].sum()
        return jump_rounding(len(states.rates) + len(series.sizes) - 1) * jumps + 2 * EPSILON * sums.n_terms

    def _choose_series(self, request: Request) -> tuple[Series, RatePolynomials, float]:
        """Also returns the polynomials of the varying rates, and the length for the step after."""
        generators, fastest = self._generators, max(self._generators.fastest, 1e-300)
        length = min(request.horizon, request.hint, MOST_JUMPS / fastest)
        if request.lifetime < length * (0.9 if length == request.horizon else 1.0):  # no sliver is left over
            length = _CAUTION * request.lifetime
        wanted, allowed = length, request.allowance.error + length * request.allowance.error_rate
        rounding = jump_rounding(len(generators.states.rates) + DEGREE) * (length * fastest + 10)
        most_variation = min(max(math.log(allowed / rounding) / 2, _LEAST_VARIATION), _LARGEST_VARIATION)
        # Noise grows with the length. A first step keeps it small, since implicit steps with less may follow.
        most_noise = _FIRST_NOISE * request.allowance.unspent if request.hint == math.inf else math.inf
        while True:
            fit = generators.over(request.t, length, request.allowance.error, request.allowance.error_rate)
            exponent = fit.length * fit.fastest
            variation = fit.length * float(fit.sizes @ (1 / np.arange(1, len(fit.sizes) + 1)))
            excess = max(exponent / MOST_JUMPS / 2, math.sqrt(variation / most_variation))
            if excess > 1:
                length = fit.length * max(0.9 / excess, 0.1)
            elif fit.noise > most_noise:
                length, most_noise = fit.length * max(most_noise / fit.noise, 1e-3), math.inf
            else:
                break
        is_separable = fit.terms is generators.terms
        matrix = generators.matrix if is_separable else assemble(fit.terms, generators.states.targets, self._tools.team)
        # A step that was cut short for other reasons than its rates says nothing against the last hint.
        hint = min(fit.length / max(math.sqrt(variation / most_variation) / 0.95, 0.4), fit.longest)
        hint = max(hint, request.hint) if fit.length == wanted else hint
        # A power of time reaches far along the series. With a small x, those terms would overflow.
        exponent = max(exponent, 1 + 2 * fit.length * float(fit.sizes.sum()))
        return (
            Series(matrix, fit.factors, fit.sizes, fit.length, exponent, self._relays(fit.terms), variation),
            fit,
            hint,
        )

    def _relays(self, terms: Terms) -> Relays | None:
        states, offsets = self._generators.states, terms.groups * padded_length(self._n)
        if not states.has_relays:
            return None
        return link_relays(states.relays, terms.rates, states.targets[terms.channels], offsets, WIDTH)

    def _product_work(self, matrix: Generator, n_factors: int) -> float:
        return product_work(matrix) + 5 * len(self._generators.states.relays) + self._n * (0.15 + 0.1 * n_factors)


def _crossing(earlier: float, later: float) -> float:
    """The fraction of the step at which a share that grows exponentially is 1, from its values at `EARLIER` and 1."""
    if not later > max(earlier, 1e-6):
        return 2.0 if later < 1 else 0.5
    rise = math.log(later / max(earlier, 1e-6 * later)) / (1 - EARLIER)
    return min(max(1 - math.log(later) / rise, 0.3), 2.0)
