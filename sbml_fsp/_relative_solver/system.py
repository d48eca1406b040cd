"""The dual rates of a state set, as the kernels take them."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, kernel
from .duals import DualFormulas, evaluate_duals, product, to_plain


class System(NamedTuple):
    """The rate of row k in state i is bases[:, i, k] times factors[:, case_of[i], factor_of[k]], if it has one."""

    targets: Indices  # (states, rows); a jump that is blocked has its own state
    bases: Floats
    factors: Floats
    factor_of: Ints  # -1 for a constant rate, and -2 for the further outcomes of its draw
    case_of: Ints
    # (6, states): the rate of leaving the set; the largest total rate; the time spent in each state; what has left
    # the set from there; a time at which it had an invalid rate; and scratch.
    accounts: Floats
    negligible: float  # a rate may be so far below 0


EXIT_RATES, TOTAL_RATES, STAYS, LEAKS, INVALID_AT, PEAKS = range(6)


class Clock(NamedTuple):
    """Computes the `factors`."""

    duals: DualFormulas
    registers: Floats
    cases: Ints
    seeds: Floats
    start: float  # the steps count their time from here, so that a fast transient late in a run is resolved
    last: float  # the last time of the segment


@kernel
def wind(clock: Clock, system: System, t: float) -> None:
    """Sets the factors to those of the time `t`."""
    for lane in range(clock.registers.shape[1]):
        clock.registers[clock.cases.shape[1], lane] = min(t, clock.last)
    evaluate_duals(clock.duals, clock.registers, clock.cases, clock.seeds, system.factors)


def rates_at(system: System, n_derivatives: int) -> Floats:
    """(lanes, rows, states), with the present factors. A jump that is blocked has 0."""
    rates = to_plain(system.bases, n_derivatives).transpose(2, 1, 0).copy()
    for row in np.flatnonzero(system.factor_of >= 0):
        factors = to_plain(system.factors[:, :, system.factor_of[row]], n_derivatives)[system.case_of]
        with np.errstate(invalid="ignore"):
            rates[:, row] = product(rates[:, row].T, factors).T
    np.copyto(rates, 0.0, where=np.arange(len(system.targets)) == system.targets.T)
    return rates
