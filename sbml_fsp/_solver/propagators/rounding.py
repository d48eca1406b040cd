"""What floating-point arithmetic adds to a step's error. docs/method.md derives these charges."""

import math

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)  # two roundings

STEP_ROUNDING = 8 * EPSILON  # of summing and rescaling a distribution


def solve_rounding(n_states: int) -> float:
    """In L1, of an elimination without subtraction, over the norm of what it is given.

    It does not grow with the rates. Its sums grow longer with the set, and a test measures that.
    """
    return (2 + math.cbrt(n_states)) * EPSILON


def jump_rounding(n_rows: int) -> float:
    """For each jump that explicit products resolve, where a state has so many ways out."""
    return (2 * n_rows + 4) * EPSILON


def shift_rounding(shift: float, change: float, length: float, fastest: float) -> float:
    """Of a distribution that is taken at a time which is off by `shift`, and has changed so much in the last `length`.

    No change is above 2, however far the distribution has travelled. Nor does it travel further than the root of the
    number of jumps.
    """
    travelled = min(change / (1.03 - min(change, 2.0) / 2), max(change, math.sqrt(fastest * length)))
    return 2 * travelled * min(shift / length, 1.0) if length else 0.0
