"""The propagator for time-varying rates: uniformization, extended to polynomial rates as a Taylor series.

With the step as the unit of time and x the largest total rate, q(s) = exp(-x s) (u0 + u1 s + u2 s^2 + ...).
For A(s) = A0 + A1 s + ..., the terms follow from (n + 1) u[n+1] = (A0 + x) u[n] + A1 u[n-1] + ...
"""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.jit import Floats, Indices, vector_kernel
from ..linear.basis import combine
from ..linear.generator import WIDTH, Generator, assemble, multiply, padded_length
from ..sets.states import OUTSIDE
from .contract import EPSILON, STEP_ROUNDING, Allowance, Step, end_by_leak
from .krylov import Workspace
from .rate_polynomials import RatePolynomials, VaryingRates

_MOST_TERMS = 120
_LARGEST_EXPONENT = 40.0  # x, for which those terms suffice
_LARGEST_VARIATION = 3.0  # of the rates over a step; terms cancel by up to e to twice this power
_CALL_WORK = 200_000


class Taylor:
    def __init__(self, rates: VaryingRates, workspace: Workspace, checkpoint: Callable[[], None]) -> None:
        self._rates, self._workspace, self._checkpoint = rates, workspace, checkpoint
        constant = rates.states.rates.copy()
        constant[rates.channels] = 0.0
        self._constant, self._fastest_constant = (
            assemble(constant, rates.states.targets),
            float(constant.sum(axis=0).max()),
        )

    def step(self, p: Floats, t: float, horizon: float, allowance: Allowance, hint: float) -> Step:
        rates, n = self._rates, len(p)
        fit, exponent, hint = self._choose_length(t, min(horizon, hint), allowance)
        terms = self._workspace.vectors(_MOST_TERMS + 1, padded_length(n))
        terms[:, :WIDTH] = terms[:, WIDTH + n :] = 0.0
        terms[0, WIDTH : WIDTH + n] = p
        sums, norms = np.zeros((2, _MOST_TERMS + 1))
        sums[0] = norms[0] = p.sum()
        target = (allowance.error + fit.length * allowance.error_rate) / 2
        operator = self._constant, rates.targets, rates.bases, fit.separable, fit.others, fit.sizes
        last, error = 0, math.inf
        while error > target and last < _MOST_TERMS:
            self._checkpoint()
            stop = min(last + max(1, 10_000_000 // n), _MOST_TERMS)
            last, error = _extend(*operator, fit.length, exponent, terms, sums, norms, last, stop, target)
        work = _CALL_WORK + last * n * (1 + len(rates.targets) * (1 + len(fit.sizes) / 6))
        if not error <= target:
            return Step.failed(p, work, fit.length / 2)

        def weights(offset: float) -> Floats:
            return math.exp(-exponent * offset / fit.length) * (offset / fit.length) ** np.arange(last + 1.0)

        def at(offset: float) -> Floats:
            return combine(terms, weights(offset))[WIDTH : WIDTH + n]

        def leak(offset: float) -> float:
            return float(sums[0] - weights(offset) @ sums[: last + 1])

        rounding = last * EPSILON * float(weights(fit.length) @ norms[: last + 1])
        length, limit, probe = end_by_leak(fit.length, horizon, allowance, leak, error, rounding)
        rates.check(fit, p, lambda: at(length))
        return Step(length, at, (error + fit.error) * length / fit.length + STEP_ROUNDING, limit, probe, work, hint)

    def _choose_length(self, t: float, length: float, allowance: Allowance) -> tuple[RatePolynomials, float, float]:
        """The fit over the step, its x, and the length for the step after."""
        fastest = self._fastest_constant
        length = min(length, _LARGEST_EXPONENT / max(fastest, 1e-300))
        while True:
            fit = self._rates.fit(t, length, allowance)
            exponent = fit.length * (fastest + fit.sizes[0])
            variation = fit.length * float(fit.sizes[1:] @ (1 / np.arange(2, len(fit.sizes) + 1)))
            excess = max(exponent / _LARGEST_EXPONENT, math.sqrt(variation / _LARGEST_VARIATION))
            if excess <= 1 + 1e-9:
                return fit, exponent, fit.length / max(excess / 0.95, 0.6)
            length = fit.length * max(0.9 / excess, 0.1)


@vector_kernel
def _extend(
    constant: Generator,
    targets: Indices,
    bases: Floats,
    separable: Floats,
    others: Floats,
    sizes: Floats,
    length: float,
    exponent: float,
    terms: Floats,
    sums: Floats,
    norms: Floats,
    last: int,
    stop: int,
    target: float,
) -> tuple[int, float]:
    """Add terms up to `stop`, or until the bound on the rest is within `target`. Returns the last and that bound."""
    n, flow, error = bases.shape[1], np.empty(bases.shape[1]), math.inf
    while last < stop and not error <= target:
        multiply(constant, terms[last], terms[last + 1], 0, len(constant.first) - 1)
        old, new = terms[last, WIDTH : WIDTH + n], terms[last + 1, WIDTH : WIDTH + n]
        for k in range(len(bases)):
            flow[:] = 0.0
            for power in range(min(len(sizes), last + 1)):
                earlier = terms[last - power, WIDTH : WIDTH + n]
                if k < len(separable):
                    factor = separable[k, power]
                    for i in range(n):
                        flow[i] += factor * earlier[i]
                else:
                    factors = others[k - len(separable), power]
                    for i in range(n):
                        flow[i] += factors[i] * earlier[i]
            for i in range(n):
                flow[i] *= bases[k, i]
                new[i] -= flow[i]
            for i in range(n):
                if targets[k, i] != OUTSIDE:
                    new[np.uint32(targets[k, i])] += flow[i]
        last += 1
        total = norm = 0.0
        for i in range(n):
            new[i] = (length * new[i] + exponent * old[i]) / last
            total, norm = total + new[i], norm + abs(new[i])
        sums[last], norms[last] = total, norm
        if last > exponent:
            # What the kept terms leave unbalanced has powers s**last and up, which exp(-x s) cannot hold down.
            defect = exponent * norms[last]
            for power in range(1, len(sizes)):
                defect += 2 * length * sizes[power] * norms[max(last - power, 0) : last + 1].sum()
            error = 2 * defect * math.exp(-exponent) / (last + 1 - exponent)
    return last, error
