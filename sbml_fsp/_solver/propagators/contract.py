"""The contract between the solver's loop and whatever advances the probabilities on a fixed set."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels.jit import Floats, also_in_kernels

EPSILON = float(np.finfo(np.float64).eps)

STEP_ROUNDING = 8 * EPSILON  # entered with each step, so that no bound claims to be exact

# Why a step is no longer than it is.
HORIZON, ERROR, LEAK = 0, 1, 2


class Allowance(NamedTuple):
    """A step of length h may make the error `error + h*error_rate`, and lose `leak + h*leak_rate`."""

    error: float
    error_rate: float
    leak: float
    leak_rate: float
    unspent: float = 0.0  # the error that all further steps together may make


@also_in_kernels
def judge(allowance: Allowance, length: float, error: float, leak: float, rounding: float) -> int:
    """`HORIZON` if a step is within its allowance, or else what it exceeds."""
    if not error <= allowance.error + length * allowance.error_rate:
        return ERROR
    # The measured loss holds some of the error too, which no larger set would cure.
    return HORIZON if leak <= allowance.leak + length * allowance.leak_rate + error / 2 + rounding else LEAK


@dataclass(frozen=True)
class Step:
    """The solution over the offsets 0 to `length`. It is valid until the propagator's next step."""

    length: float
    at: Callable[[float], Floats]
    # At least twice the positive part, in L1, of the difference from the exact solution on the set.
    error: float
    limit: int
    # An offset at or a little past `length`. If the limit is `LEAK`, the leak can be seen there.
    probe: float
    work: float  # in units of one product with one state
    hint: float = math.inf  # the length that the next step should aim at

    @classmethod
    def failed(cls, p: Floats, work: float, hint: float) -> Step:
        return cls(0.0, lambda _: p.copy(), 0.0, ERROR, 0.0, work, hint)


class Propagator(Protocol):
    def step(self, p: Floats, t: float, horizon: float, allowance: Allowance, hint: float) -> Step:
        """Advance `p` from `t` by as much of `horizon` as the allowance permits, which may be nothing."""


class Implicit(Propagator, Protocol):
    """A propagator that factorizes a matrix, and knows beforehand what that takes."""

    memory: float  # in bytes
    typical_work: float  # to follow the distribution until it has changed altogether


def end_by_leak(
    length: float, horizon: float, allowance: Allowance, leak: Callable[[float], float], error: float, rounding: float
) -> tuple[float, int, float]:
    """The length, limit and probe of a step whose error is acceptable all the way to `length`."""

    def holds(offset: float) -> bool:
        return judge(allowance._replace(error=math.inf), offset, error, leak(offset), rounding) == HORIZON

    if holds(length):
        return length, ERROR if length < horizon else HORIZON, length
    reached, probe = 0.0, length
    while probe - reached > probe / 8 and probe > EPSILON * length:
        middle = (reached + probe) / 2
        reached, probe = (middle, probe) if holds(middle) else (reached, middle)
    return reached, LEAK, probe
