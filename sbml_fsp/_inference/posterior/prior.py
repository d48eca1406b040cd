"""The prior, in coordinates that have no bounds.

The coordinates of the search, x, are stretched so that each bound lies at infinity. The new ones are called u.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._kernels.jit import Floats
from ..search import Box, Slope

_STEP = 1e-4  # in u, for differences. An error in a gradient costs a chain time, and does not bias it.
_OFF_THE_BOUND = 1e-9  # in x


class Prior:
    """Each parameter has a distribution of SciPy's, or None: flat, on a log scale where its lower bound is positive."""

    def __init__(self, box: Box, distributions: Sequence[Any]) -> None:
        self.box, self.distributions = box, list(distributions)
        self._has_low, self._has_high = np.isfinite(box.low), np.isfinite(box.high)
        self._has_both = self._has_low & self._has_high
        self._is_flat_in_x = box.is_log & [own is None for own in distributions]

    @np.errstate(all="ignore")
    def to_unbounded(self, x: Floats) -> Floats:
        above, below = (np.maximum(gap, _OFF_THE_BOUND) for gap in (x - self.box.low, self.box.high - x))
        from_low, from_high = (gap + np.log(-np.expm1(-gap)) for gap in (above, below))
        return np.select(
            [self._has_both, self._has_low, self._has_high], [np.log(above / below), from_low, -from_high], x
        )

    @np.errstate(all="ignore")
    def to_search(self, u: Floats) -> tuple[Floats, Floats]:
        """x, and the logarithm of its derivative. It is logistic between two bounds, and a softplus beside one."""
        low, high, up, down = self.box.low, self.box.high, np.logaddexp(0, u), np.logaddexp(0, -u)
        x = np.where(self._has_low, low + up, np.where(self._has_high, high - down, u))
        between = np.where(u < 0, low + (high - low) * np.exp(-down), high - (high - low) * np.exp(-up))
        log_stretch = np.where(self._has_both, np.log(high - low), 0.0) - self._has_low * down - self._has_high * up
        return np.where(self._has_both, between, x), log_stretch

    @np.errstate(all="ignore")
    def slope(self, u: Floats) -> Slope | None:
        """Of the log density of u, but for a constant. None where the density is 0."""
        x, logs = self.to_search(u + np.array([[-_STEP], [0.0], [_STEP]]))
        values = self.box.to_values(x)
        logs += np.where(self._is_flat_in_x, 0.0, np.log(self.box.stretch(values)))
        for j, distribution in enumerate(self.distributions):
            if distribution is not None:
                logs[:, j] += distribution.logpdf(values[:, j])
        before, here, after = logs
        if not np.isfinite(here).all():
            return None
        gradient, bend = (after - before) / (2 * _STEP), (2 * here - before - after) / _STEP**2
        is_smooth = np.isfinite(gradient)
        return Slope(float(here.sum()), np.where(is_smooth, gradient, 0), np.diag(np.where(is_smooth, bend, 0).clip(0)))
