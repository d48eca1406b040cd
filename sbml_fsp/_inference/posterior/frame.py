"""The coordinates z of a chain, in which the posterior near a peak is about standard normal.

Cells often fix only a ratio or a product of rates. That ridge is straight in the logarithms, and the prior's
coordinates bend it near a bound. So each u is measured from where the logarithms of the earlier ones put it. That is a
shear, which keeps volumes: a frame that fits badly costs time, and biases nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.jit import Floats
from ..search import Box


class Frame:
    """At first order, u is `top + self.axes @ z`, and spreads as it does with the `axes` that were given."""

    def __init__(self, box: Box, top: Floats, axes: Floats) -> None:
        order = np.argsort(-(axes**2).sum(axis=1), kind="stable")  # the loosest leads, since it is the most bent
        lower, back = np.linalg.qr(axes[order].T).R.T, np.argsort(order)
        self.top, self.axes, self._order = top, lower[back][:, back], order.tolist()
        self._spreads = self.axes.diagonal()
        self._links = np.tril(-lower.diagonal()[:, None] * np.linalg.inv(lower), -1)[back][:, back]
        self._is_bent = box.is_log & np.isfinite(box.high)

    def place(self, z: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """u, and the function that turns a gradient by u into one by z."""
        u, moved, led, leading = self.top + self._spreads * z, np.zeros(len(z)), np.ones(len(z)), np.ones(len(z))
        for j in self._order:
            shift = float(self._links[j] @ moved)
            if self._is_bent[j]:
                shift, led[j] = _bent(self.top[j], shift, abs(self._spreads[j]))
            u[j] += shift
            moved[j], leading[j] = _straight(self.top[j], u[j]) if self._is_bent[j] else (u[j] - self.top[j], 1.0)
        chained = np.eye(len(z)) - led[:, None] * self._links * leading
        return u, lambda gradient: self._spreads * np.linalg.solve(chained.T, gradient)


def _shares(u: float) -> tuple[float, float]:
    """Of the way between the bounds: what lies below the point, and what above it."""
    odds = math.exp(min(max(u, -300.0), 300.0))
    return odds / (1 + odds), 1 / (1 + odds)


def _straight(top: float, u: float) -> tuple[float, float]:
    """How far the logarithm is from the top's, in the unit that u has there, and the derivative of that by u."""
    (below, above), (new_below, new_above) = _shares(top), _shares(u)
    return (new_below * above - new_above * below) / (below * above), new_below * new_above / (below * above)


def _bent(top: float, shift: float, spread: float) -> tuple[float, float]:
    """The inverse of `_straight`, as a change of u, with its derivative. Near a bound it eases off."""
    below, above = _shares(top)
    from_low, to_high = (1 / above + shift) / spread, (1 / below - shift) / spread
    at_top = math.asinh(1 / (above * spread)) - math.asinh(1 / (below * spread))
    slope = (1 / math.hypot(1, from_low) + 1 / math.hypot(1, to_high)) / spread
    return math.asinh(from_low) - math.asinh(to_high) - at_top, slope
