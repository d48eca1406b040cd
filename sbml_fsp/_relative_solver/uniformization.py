"""Constant rates that are not stiff: a Poisson mixture of the powers of a matrix without negative entries.

It needs no factors and makes no error but for the tail of the sum, which counts as lost.
"""

import math
from collections.abc import Callable

import numpy as np

from .._kernels.intrinsics import WIDTH, add, load, splat, store, times_plus
from .._kernels.jit import Floats, Indices, kernel, signed
from .._linear.generator import Generator, Terms, assemble, block_product, padded_length
from .duals import aligned_zeros

_UNIT = 1e-200  # of the vectors. The trace that each product adds then lies below every double.
_KEPT = 16  # powers of the values, which each derivative then goes through
_HEADROOM = 1.02  # of the pace over the largest total rate


class Uniformization:
    def __init__(self, targets: Indices, rates: Floats, fastest: float) -> None:
        """`targets` is (rows, states), and `rates` are plain dual numbers with their lanes first."""
        self._pace = _HEADROOM * fastest + 1e-200
        self._generators = []
        for lane in rates:
            rows = np.flatnonzero(lane.any(axis=1))
            self._generators.append(assemble(Terms(rows, 0 * rows, lane[rows] / self._pace), targets))

    def advance(self, p: Floats, span: float, cut: float, checkpoint: Callable[[], None]) -> tuple[Floats, float]:
        """Moves the (states, lanes) `p` in place. Returns the time spent in each state, and a loss under `cut`."""
        weights, lost = _poisson(self._pace * span, cut)
        later = np.append(weights[:0:-1].cumsum()[::-1], 0.0)  # times the pace: how long each power is held
        (n, n_lanes), size = p.shape, padded_length(len(p))
        values = aligned_zeros(2 if n_lanes == 1 else _KEPT + 1, size)
        powers, sums, stays = (
            [values, *aligned_zeros(n_lanes - 1, 2, size)],
            aligned_zeros(n_lanes, size),
            np.zeros(size),
        )
        for own, start in zip(powers, p.T, strict=True):
            own[0, WIDTH : WIDTH + n] = start / _UNIT
        chunk = _KEPT if n_lanes > 1 else _KEPT + 2_000_000 // size
        for first in range(0, len(weights), chunk):
            checkpoint()
            for lane, (own, generator) in enumerate(zip(powers, self._generators, strict=True)):
                terms = first, weights[first : first + chunk], sums[lane], later[first : first + chunk * (lane == 0)]
                _add_powers(self._generators[0], own, generator, values, *terms, stays)
        p[:] = sums[:, WIDTH : WIDTH + n].T * _UNIT
        return stays[WIDTH : WIDTH + n] * _UNIT / self._pace, lost


def _poisson(mean: float, cut: float) -> tuple[Floats, float]:
    """The probabilities from 0 up, and a bound on those that are left out."""
    exponent, mode = -math.log(max(cut, 1e-320)), int(mean)
    counts = np.arange(1, mean + math.sqrt(2 * mean * exponent) + exponent + 2)  # Bernstein's bound
    p = np.concatenate([(counts[:mode] / mean)[::-1].cumprod()[::-1], [1.0], (mean / counts[mode:]).cumprod()])
    p /= p.sum()
    tails = p[::-1].cumsum()[::-1]
    n = int(np.count_nonzero(tails > cut))
    return p[:n], 2 * float(tails[n:].max(initial=0.0))


@kernel
def _add_powers(
    generator: Generator,
    powers: Floats,
    derivative: Generator,
    values: Floats,
    first: int,
    weights: Floats,
    sums: Floats,
    later: Floats,
    stays: Floats,
) -> None:
    """`powers` and `values` are rings of vectors. The lane of the values has `later`, and the others a `derivative`."""
    size, (starts, entries, coefficients) = len(sums), generator
    for k in range(len(weights)):
        here, ahead = (first + k) % len(powers) * size, (first + k + 1) % len(powers) * size
        source = (first + k) % len(values) * size
        for block in range(len(starts) - 1):
            at = WIDTH * (block + 1)
            power = load(powers, here + at)
            store(sums, at, times_plus(splat(weights[k]), power, load(sums, at)))
            if len(later):
                store(stays, at, times_plus(splat(later[k]), power, load(stays, at)))
            else:
                power = add(
                    power, block_product(derivative[0], derivative[1], derivative[2], values, source, signed(block))
                )
            store(
                powers,
                ahead + at,
                add(power, block_product(starts, entries, coefficients, powers, here, signed(block))),
            )
