"""Which tolerance to try next, for an interval of a given relative width. It sees only numbers."""

import math

import numpy as np

from .._kernels.jit import Floats, Mask

SMALLEST_PROBABILITY = 1e-280
_FIRST_TOL = 1e-3
SMALLEST_PLAIN_TOL = 1e-9  # under it, the rounding of a plain run would count
_SHARE_OF_RTOL = 0.1  # for the relative error of a run, which widens the interval at both ends
# While nothing is known, the logarithm of the tolerance grows by a factor. More makes fewer runs, and overshoots.
_BOLD, _CAUTIOUS, _FEW_STATES = 3.5, 1.7, 3000
_UNSEEN_STATES = 1_000_000  # a search that has taken so many, and has not met the event, is given up


class Tightening:
    """Keeps the best interval for each time."""

    def __init__(self, n_times: int, rtol: float, is_limited: bool) -> None:
        """`is_limited` says that the user's own limit, and not ours, is to end a search that finds nothing."""
        self.lower, self.upper, self.estimate = np.zeros(n_times), np.ones(n_times), np.zeros(n_times)
        self.tol, self.run_rtol = _FIRST_TOL, 0.0  # for the next run
        self.is_unseen = False  # whether the search was given up for that
        self._rtol, self._is_limited, self._widths = rtol, is_limited, np.full(n_times, np.inf)

    @property
    def is_open(self) -> Mask:
        """The times whose interval is too wide."""
        return (self.upper - self.lower > self._rtol * self.lower) & (self.upper >= SMALLEST_PROBABILITY)

    def enter(self, estimate: Floats, lower: Floats, upper: Floats) -> None:
        """What a run has found for the first times."""
        found = slice(len(estimate))
        is_better = upper - lower <= (self.upper - self.lower)[found]
        self.lower[found] = np.maximum(self.lower[found], lower)
        self.upper[found] = np.minimum(self.upper[found], upper)
        self.lower[self.upper < SMALLEST_PROBABILITY] = 0.0
        self.estimate[found] = np.where(is_better, estimate, self.estimate[found])
        self.estimate = self.estimate.clip(self.lower, self.upper)

    def tighten(self, wanted: Mask, n_states: int) -> bool:
        """Choose the tolerances of the next run. False if the `wanted` times are done, or no run would help them."""
        todo, widths = wanted & self.is_open, self.upper - self.lower
        self.is_unseen = not self.estimate[todo].any() and n_states > _UNSEEN_STATES and not self._is_limited
        is_stuck = self.run_rtol > 0 and not np.any(widths[todo] < 0.9 * self._widths[todo])
        smallest = self._rtol * SMALLEST_PROBABILITY
        if not todo.any() or self.is_unseen or is_stuck or self.tol <= smallest:
            return False
        # An estimate lacks what was lost, and so is too low if anything. The width is about half of the tolerance.
        enough = 1.3 * self._rtol * float(self.estimate[todo].min())
        furthest = math.exp(max(math.log(self.tol) * (_BOLD if n_states < _FEW_STATES else _CAUTIOUS), -700))
        has_missed = bool(np.any(widths[todo] > self.tol))  # as rounding may make a plain run do
        self.tol = max(min(max(enough, furthest), self.tol / 3), smallest)
        self._widths = widths if self.run_rtol else self._widths
        self.run_rtol = _SHARE_OF_RTOL * self._rtol if self.tol < SMALLEST_PLAIN_TOL or has_missed else self.run_rtol
        return True
