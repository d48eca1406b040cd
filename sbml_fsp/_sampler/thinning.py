"""Upper bounds on rates that vary, over windows of time, for the thinning method of Lewis and Shedler (1979)."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, kernel
from .._network.formulas.enclosure import extend_ranges, set_leaves
from .._network.formulas.program import Program

_JUMPS_PER_WINDOW = 6.0  # a longer window is seldom used up, and has a looser bound
_WASTE = 0.25  # rejections for each jump, beyond one for each window


class Envelope(NamedTuple):
    program: Program  # the rates that vary
    channels: Ints
    inputs: Floats  # its registers, and their ranges
    low: Floats
    high: Floats
    shortest: float  # a window is not halved below this,
    searched: float  # nor below this to find out whether a rate is really negative


@kernel
def bound_rates(
    envelope: Envelope, t: float, window: float, end: float, total: float, varying: float
) -> tuple[float, float]:
    """A bound on the total rate over a window from `t` on, and that window's length. The counts are in `inputs`.

    `total` is the rate at `t`, of which `varying` varies. The bound is infinite if no window has one.
    """
    program, _, inputs, low, high, shortest, searched = envelope
    shortest = max(shortest, 4 * (np.nextafter(abs(t), math.inf) - abs(t)))
    window = max(min(window, _JUMPS_PER_WINDOW / total, end - t), shortest)
    while True:
        set_leaves(program, inputs, t, min(t + window, end), low, high)
        extend_ranges(program, low, high)
        most, least = 0.0, 0.0
        for register in program.outputs:
            most, least = most + max(high[register], 0.0), min(least, low[register])
        is_tight = (most - varying) * window <= 1 + _WASTE * total * window
        if (is_tight and (least == 0 or window <= searched)) or window <= shortest:
            return max(total - varying + most, total) if most < math.inf else math.inf, window
        window /= 2
