"""The one door between a propagator and the ledger. It trusts no claim that the vector itself contradicts."""

import numpy as np

from .._kernels.jit import Floats
from .headway import StuckError
from .propagators.contract import Step


class FalseClaimError(StuckError):
    """A step's solution is further from the truth than its `error` says."""


def audited(step: Step, offset: float, mass: float, most_lost: float = np.inf) -> Floats:
    """The step's solution at an offset, without its negative part. `mass` is the sum of the vector at its start.

    The exact solution has no negative entry and gains no mass. Either is error, of which half of `step.error` may
    lie on each side. What is lost is measured, and the ledger is charged for it.
    """
    with np.errstate(all="ignore"):
        p = step.at(offset)
        total = float(p.sum())
        negative = float(np.maximum(p, 0.0, out=p).sum()) - total
    slack = step.error / 2 + step.relative * mass
    if not (negative <= slack < np.inf and -slack <= mass - total <= most_lost + slack):  # NaN fails too
        raise FalseClaimError("a step has failed its check")
    return p
