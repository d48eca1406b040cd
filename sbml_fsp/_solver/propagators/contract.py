"""The contract between the solver's loop and whatever advances the probabilities on a fixed set.

Work is counted in about nanoseconds of one core. It is never timed, so that runs repeat exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels.jit import Floats, also_in_kernels
from ..._kernels.team import Team
from ..._linear.basis import Workspace
from .generators import Generators
from .rounding import EPSILON

EARLIER = 0.7  # of a step's probe: the growth of the set compares the solution there with that at the probe

# The length of an explicit step, times the fastest rate. With more, fewer products are wasted at its ends, but it is
# dearer to repeat, and more rounding has been made before an implicit step can take over.
MOST_JUMPS = 1000.0

# Why a step is no longer than it is.
HORIZON, ERROR, LEAK, PRECISION = range(4)


class Allowance(NamedTuple):
    """A step of length h may make the error `error + h*error_rate`, and lose `leak + h*leak_rate`."""

    error: float
    error_rate: float
    leak: float
    leak_rate: float
    unspent: float = 0.0  # of the tolerance
    overdraft: float = 0.0  # a further loss, for a propagator that can measure it only when the step is over
    relative: float = 0.0  # a further error of each probability, as a share of itself; 0 unless rare events are sought


@also_in_kernels
def judge(allowance: Allowance, length: float, error: float, leak: float) -> int:
    """`HORIZON` if a step is within its allowance, or else what it exceeds."""
    if not error <= allowance.error + length * allowance.error_rate:
        return ERROR
    # The measured loss holds some of the error too, which no larger set would cure.
    return HORIZON if leak <= allowance.leak + length * allowance.leak_rate + error / 2 else LEAK


class Request(NamedTuple):
    """Advance `p` from the time `t` by as much of `horizon` as the allowance permits, which may be nothing."""

    p: Floats
    t: float
    horizon: float
    allowance: Allowance
    hint: float = math.inf  # the length to aim at, from this propagator's last step
    lifetime: float = math.inf  # how much longer the set is expected to hold the distribution
    outputs: Floats = np.empty(0)  # the increasing offsets at which the solution will be asked for


@dataclass(frozen=True)
class Step:
    """The solution over the offsets 0 to `length`. It is valid until the propagator's next step."""

    length: float
    at: Callable[[float], Floats]  # gives a new array
    # At least twice the positive part, and twice the negative part, in L1, of the difference from the exact solution
    # on the set. It holds at every offset.
    error: float
    rounding: float  # the part of `error` that no choice of steps would have spared
    limit: int
    # An offset at or past `length`. If the limit is `LEAK`, the leak can be seen there.
    probe: float
    work: float
    hint: float = math.inf  # the length that the next step should aim at
    overrun: float = 0.0  # how far `length` lies beyond where the leak reached its allowance; negative if before
    # For rare events: beside `error`, each probability may be off by this share of itself. A loss that the sum of the
    # solution would not show is then bounded apart.
    relative: float = 0.0
    lost: float | None = None

    @classmethod
    def failed(cls, p: Floats, tried: float, work: float, hint: float) -> Step:
        return cls(0.0, lambda _: p.copy(), 0.0, 0.0, ERROR, tried, work, hint)


class Tools(NamedTuple):
    workspace: Workspace
    team: Team
    checkpoint: Callable[[], None]  # raises if the run has to stop


class Cost(NamedTuple):
    memory: float  # in bytes, beyond what every set is given
    work: float | None  # to advance by the length that was asked about; None if only trying can tell


class Propagator(Protocol):
    def __init__(self, generators: Generators, tools: Tools) -> None: ...

    def cost(self, length: float, rival: float = math.inf) -> Cost:
        """For an implicit propagator, `length` is the time in which the distribution changes altogether.

        One that is sure to take more work than `rival` may answer with a rough figure, and is then not used.
        """

    def step(self, request: Request) -> Step: ...


def ended_by_leak(whole: Step, request: Request, leak: Callable[[float], float]) -> Step:
    """As much of a step, whose error is acceptable all the way, as does not lose too much."""
    allowance, length = request.allowance._replace(error=math.inf), whole.length

    def holds(offset: float) -> bool:
        return judge(allowance, offset, whole.error, leak(offset)) == HORIZON

    if holds(length):
        return whole if length < request.horizon else replace(whole, limit=HORIZON)
    reached, probe = 0.0, length
    while probe - reached > probe / 8 and probe > EPSILON * length:
        middle = (reached + probe) / 2
        reached, probe = (middle, probe) if holds(middle) else (reached, middle)
    return replace(whole, length=reached, limit=LEAK, probe=probe)
