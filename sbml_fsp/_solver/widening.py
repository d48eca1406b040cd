"""Growth without a forecast: every state that one more jump can reach."""

import numpy as np

from .._kernels.jit import Ints
from .._network.binding import possible_jumps
from .._sets.jumps import describe
from .._sets.landings import list_landings
from .._sets.states import OUTSIDE, gather_states
from .run import Run


def widen(run: Run, channels: Ints, sources: Ints) -> None:
    """Add the states in which these jumps land."""
    counts = run.states.counts
    rates, _ = describe(run.jumps, counts) if run.jumps.has_draws else (run.states.rates, None)
    landings = list_landings(run.jumps, counts, rates, channels, sources).counts
    p = np.concatenate([run.p, np.zeros(len(landings))])
    run.states, run.p = gather_states(run.jumps, np.concatenate([counts, landings]), p)
    run.monitor.require(len(run.states))


def possible_exits(run: Run) -> tuple[Ints, Ints]:
    """The channels and sources of the jumps that may ever leave the set. A varying rate may be anything."""
    states, jumps = run.states, run.jumps
    can_fire = states.rates[: len(jumps.stoichiometry.changes)] > 0
    can_fire[jumps.varying] = possible_jumps(states.counts, jumps.stoichiometry.changes[jumps.varying])
    can_fire[:, states.traps] = False
    channels, sources = np.nonzero(can_fire & (states.targets[: len(can_fire)] == OUTSIDE))
    return channels, sources
