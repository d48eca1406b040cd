"""Cuts a segment into pieces in which no pulse can hide between the times at which a step looks at the rates."""

import math

import numpy as np

from .._host.interrupts import deliver_interrupt
from .._kernels.jit import Floats, Ints
from .._network.formulas.enclosure import enclose
from .._network.formulas.program import Program, evaluate_at

NEGLIGIBLE_JUMPS = 1e-10
_PROBES = np.linspace(0, 1, 6)  # of a piece
_DISC = 0.6  # its radius in the complex plane, over the length of the piece
_TAME, _FLAT = 100, 1e-8  # times a formula's size: how far it may move on that disc; or else, within the piece
_SHORTEST = 1e-9  # of the span, and of the time itself: the shortest piece


def smooth_pieces(
    program: Program, counts: Ints, values: Floats, sizes: Floats, start: float, stop: float, last: float
) -> list[float]:
    """Their ends. Each output times its entry of `sizes` is a rate. `last` is the last time of the segment."""
    t, length, ends, weights = start, stop - start, [], np.reshape(sizes, (-1, 1))
    whole = np.abs(evaluate_at(program, counts, start + (min(stop, last) - start) * _PROBES, values)).max(axis=(0, 2))
    with np.errstate(all="ignore"):
        negligible = NEGLIGIBLE_JUMPS * np.fmin(whole[:, None] * weights * length, 1.0).clip(1e-10)
        while t < stop:
            deliver_interrupt()
            end = stop if t + 1.2 * length >= stop else max(t + length, math.nextafter(t, stop))
            first, final = min(t, last), min(end, last)
            variation, (reach,) = enclose(program, counts, values, first, final, np.array([_DISC * (end - t)]))
            seen = np.abs(evaluate_at(program, counts, first + (final - first) * _PROBES, values))
            size = np.fmax.reduce(seen, axis=(0, 2))[:, None]
            is_plain = (reach <= _TAME * size) | (variation <= _FLAT * size) | ~np.isfinite(size)
            is_shortest = length <= _SHORTEST * min(stop - start, abs(t) + 1e-30 * (stop - start))
            if is_shortest or (is_plain | (weights * length * variation <= negligible) | (weights == 0)).all():
                ends.append(end)
                t, length = end, 6 * (end - t)
            else:
                length = (end - t) / 2.5
    return ends
