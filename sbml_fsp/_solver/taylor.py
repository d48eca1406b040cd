"""The propagator for time-varying rates: uniformization, extended to polynomial rates as a Taylor series.

With the step as the unit of time and x the largest total rate, q(s) = exp(-x s) (u0 + u1 s + u2 s^2 + ...).
For A(s) = A0 + A1 s + ..., the terms follow from (n + 1) u[n+1] = (A0 + x) u[n] + A1 u[n-1] + ...
"""

import math
from collections.abc import Callable

import numpy as np

from .._jit import Floats, Indices, vector_kernel
from .._network.laws import Laws
from .basis import combine
from .faults import Faults
from .fitting import Fit, RateFitter
from .generator import WIDTH, Generator, assemble, multiply, padded_length
from .jumps import Jumps
from .krylov import Workspace
from .propagator import EPSILON, ERROR, HORIZON, STEP_ROUNDING, Allowance, Step, judge
from .states import OUTSIDE, StateSet

MOST_TERMS = 120
_LARGEST_EXPONENT = 40.0  # x, for which those terms suffice
_LARGEST_VARIATION = 3.0  # of the rates over a step; terms cancel by up to e to twice this power
_CALL_WORK = 200_000


class Taylor:
    def __init__(
        self,
        laws: Laws,
        jumps: Jumps,
        states: StateSet,
        workspace: Workspace,
        checkpoint: Callable[[], None],
        faults: Faults,
    ) -> None:
        constant = states.rates.copy()
        constant[laws.varying] = 0.0
        self._generator = assemble(constant, states.targets)
        self._fastest_constant = float(constant.sum(axis=0).max())
        self._targets, self._fitter = (
            states.targets[laws.varying],
            RateFitter(laws, jumps, states, faults.negligible_rate),
        )
        self._workspace, self._checkpoint, self._faults = workspace, checkpoint, faults
        self._jumps, self._counts = jumps, states.counts
        self.expected_length = math.inf

    def step(self, p: Floats, t: float, horizon: float, allowance: Allowance) -> Step:
        length, fit, exponent = self._choose_length(t, horizon, allowance)
        n, fit_error = len(p), 2 * fit.error * length
        terms = self._workspace.vectors(MOST_TERMS + 1, padded_length(n))
        terms[:, :WIDTH] = terms[:, WIDTH + n :] = 0.0
        terms[0, WIDTH : WIDTH + n] = p
        sums, norms = np.zeros(MOST_TERMS + 1), np.zeros(MOST_TERMS + 1)
        sums[0] = norms[0] = p.sum()
        target = (allowance.error + length * allowance.error_rate) / 2
        varying = (self._targets, self._fitter.bases, fit.separable, fit.others)
        last, error = 0, math.inf
        while error > target and last < MOST_TERMS:
            self._checkpoint()
            stop = min(last + max(1, 10_000_000 // n), MOST_TERMS)
            last, error = _extend(
                self._generator, *varying, fit.sizes, length, exponent, terms, sums, norms, last, stop, target
            )

        def weights(offset: float) -> Floats:
            return math.exp(-exponent * offset / length) * (offset / length) ** np.arange(last + 1.0)

        def at(offset: float) -> Floats:
            return combine(terms, weights(offset))[WIDTH : WIDTH + n]

        def verdict(offset: float) -> int:
            leak = sums[0] - weights(offset) @ sums[: last + 1]
            return judge(allowance._replace(error=math.inf), offset, error, leak, rounding)

        work = _CALL_WORK + last * n * (2 + len(self._targets) * (1 + len(fit.sizes) / 4))
        if not error <= target:
            self.expected_length = length / 2
            return Step(0.0, lambda _: p.copy(), 0.0, ERROR, 0.0, work)
        rounding = last * EPSILON * float(weights(length) @ norms[: last + 1])
        reached, probe, limit = length, length, verdict(length)
        if limit != HORIZON:
            reached = 0.0
            while probe - reached > probe / 8:
                middle = (reached + probe) / 2
                reached, probe = (middle, probe) if verdict(middle) == HORIZON else (reached, middle)
        if (invalid := np.isfinite(fit.invalid_at)).any():
            reach = np.maximum(p, at(reached))[invalid]
            self._faults.check_varying(self._jumps, self._counts[invalid], reach, fit.invalid_at[invalid])
        limit = ERROR if limit == HORIZON and length < horizon else limit
        return Step(reached, at, (error + fit_error) * (reached / length) + STEP_ROUNDING, limit, probe, work)

    def _choose_length(self, t: float, horizon: float, allowance: Allowance) -> tuple[float, Fit, float]:
        length = min(horizon, self.expected_length, _LARGEST_EXPONENT / max(self._fastest_constant, 1e-300))
        while True:
            self._checkpoint()
            # At the resolution of floating-point time, rates can only be taken as they are found.
            tolerance = (allowance.error / length + allowance.error_rate) / 4 if t + length > t else math.inf
            fit = self._fitter.fit(t, length, tolerance)
            if fit is None:
                length /= 2
                continue
            exponent = length * (self._fastest_constant + fit.sizes[0])
            variation = length * float(fit.sizes[1:] @ (1 / np.arange(2, len(fit.sizes) + 1)))
            excess = max(exponent / _LARGEST_EXPONENT, math.sqrt(variation / _LARGEST_VARIATION))
            if excess <= 1 + 1e-9:
                self.expected_length = length / max(excess / 0.95, 0.6)
                return length, fit, exponent
            length *= max(0.9 / excess, 0.1)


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
