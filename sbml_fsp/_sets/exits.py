"""The flows that leave a set, as a histogram: a large set has more exits than states, too many to list and sort."""

import numpy as np

from .._kernels.jit import Floats, Indices, Ints, kernel, unsigned
from .._kernels.team import ALONE, Team
from .states import OUTSIDE, StateSet

_BINS, _BINS_BELOW = 128, 96  # two for each factor of 2; so many lie below the unit
_FIRST_BIN = 2 * 1023 - _BINS_BELOW  # in the top bits of a double: its biased exponent, and one more
_FLOORS = 2.0 ** ((np.arange(_BINS) - _BINS_BELOW) // 2) * np.where(np.arange(_BINS) % 2, 1.5, 1.0)


class ExitFlows:
    def __init__(self, states: StateSet, p: Floats, unit: float, team: Team = ALONE) -> None:
        """Flows are resolved from 1e-14 to 1e4 times `unit`."""

        def of_part(start: int, stop: int) -> Ints:
            counts = np.zeros(_BINS, np.int64)
            _count(states.rates, states.targets, p, 1 / unit, counts, start, stop)
            return counts

        counts = np.add.reduce(team.map(of_part, len(states), states.rates.size))
        self._unit, self._cumulative = unit, (1.2 * _FLOORS * counts).cumsum()
        self.count, self.total = int(counts.sum()), unit * float(self._cumulative[-1])

    def cutoff(self, flow: float) -> float:
        """The exits that are weaker than this carry at most about `flow` together."""
        first_too_large = np.searchsorted(self._cumulative, flow / self._unit, side="right")
        return self._unit * float(_FLOORS[first_too_large]) if first_too_large < _BINS else np.inf


@kernel
def _count(rates: Floats, targets: Indices, p: Floats, scale: float, counts: Ints, start: int, stop: int) -> None:
    for k in range(len(rates)):
        for i in range(unsigned(start), unsigned(stop)):
            if targets[k, i] == OUTSIDE and rates[k, i] > 0:
                top_bits = np.float64(scale * rates[k, i] * p[i]).view(np.int64) >> 51
                counts[unsigned(min(max(top_bits - _FIRST_BIN, 0), _BINS - 1))] += 1
