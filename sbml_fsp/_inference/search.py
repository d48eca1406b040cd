"""The search for a maximum within bounds: scoring steps, damped as by Levenberg and Marquardt.

The curvature is the outer product of the cells' scores, as in Berndt, Hall, Hall and Hausman (1974). It costs nothing,
and it is right in the flat directions that these models always have. L-BFGS-B has to learn those, and takes many times
as long.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Mask, inner_kernel, kernel

_LONGEST_STEP = 2.5  # in any coordinate
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e13
_MOST_STEPS = 400
_WALL_MEMORY = 0.5  # the share that is kept after each step forward
_PATIENCE = 4  # steps that together must gain something


class Box:
    """The coordinates of the search: logarithms where the lower bound is positive, and else arcsinh."""

    def __init__(self, lower: Floats, start: Floats, upper: Floats) -> None:
        self.lower, self.start, self.upper, self.is_log = lower, start, upper, lower > 0
        self._units = np.where(start != 0, np.abs(start), np.minimum((upper - lower) / 10, 1.0))
        self._is_all_log = bool(self.is_log.all())
        self.low, self.high = self.to_search(lower), self.to_search(upper)

    def to_search(self, values: Floats) -> Floats:
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1.0)), np.arcsinh(values / self._units))

    def to_values(self, x: Floats) -> Floats:
        values = np.exp(x) if self._is_all_log else np.where(self.is_log, np.exp(x), self._units * np.sinh(x))
        np.copyto(values, self.lower, where=x <= self.low)
        np.copyto(values, self.upper, where=x >= self.high)
        return values

    def at_bound(self, x: Floats) -> Mask:
        return (x - self.low < 1e-6) | (self.high - x < 1e-6)

    def stretch(self, values: Floats) -> Floats:
        """The derivative of each value by its coordinate."""
        return values if self._is_all_log else np.where(self.is_log, values, np.hypot(values, self._units))

    def scattered(self, random: np.random.Generator, n: int) -> Floats:
        """A Latin hypercube. Where a bound is infinite, it reaches a factor of about 100 from the start."""
        centre = self.to_search(self.start)
        low = np.where(np.isinf(self.low), centre - 5, self.low)
        high = np.where(np.isinf(self.high), centre + 5, self.high)
        cells = random.permuted(np.tile(np.arange(n)[:, None], len(low)), axis=0)
        return np.asarray(low + (high - low) * (cells + random.random(cells.shape)) / max(n, 1))


class Slope(NamedTuple):
    """What is known at a point, in the coordinates of the search."""

    height: float
    gradient: Floats
    curvature: Floats  # positive semi-definite


@dataclass
class Climb:
    """The best point so far, which is there to be read whenever the search is stopped."""

    x: Floats
    slope: Slope | None = None
    has_converged: bool = False
    damping: float = 1.0


def climb(state: Climb, measure: Callable[[Floats], Slope | None], box: Box, precision: float) -> None:
    """Go on until less than `precision` is to be gained. `measure` gives None where it has no value."""
    assert state.slope
    gains: list[float] = []
    curvature, trust, state.has_converged = state.slope.curvature, 1.0, False
    walls = np.zeros_like(curvature)  # what failed steps have met, and the scores do not show
    for _ in range(_MOST_STEPS):
        height, gradient, _ = state.slope
        x, expected = _step(state.x, gradient, curvature + walls, state.damping, box, _LONGEST_STEP)
        if expected < precision and _step(state.x, gradient, curvature, _LEAST_DAMPING, box, math.inf)[1] < precision:
            state.has_converged = True
            return
        found = measure(x)
        gain = found.height - height if found else -math.inf
        ratio = gain / expected if expected > 0 else -1.0
        wall = _wall(curvature + walls, x - state.x, gradient - found.gradient) if found and ratio < 0.25 else None
        walls = walls * (_WALL_MEMORY if gain > 0 else 1.0) + (0.0 if wall is None else wall)
        if found and gain > 0:
            # Far from the top the scores overstate the curvature, and each step gains twice what was expected.
            trust = trust / 4 if ratio > 1.7 and gain > 1 else trust if ratio > 1 and gain > 1 else min(4 * trust, 1.0)
            curvature = trust * found.curvature
            curvature = _corrected(curvature, x - state.x, gradient - found.gradient) if gain < 1 else curvature
            state.x, state.slope = x, found
            gains.append(gain)
        change = 1 / 5 if ratio > 0.5 else 1 / 2 if ratio > 0.25 else 1.0 if ratio > 0.1 else 4.0
        state.damping = max(state.damping * (change if wall is None else min(change, 2.0)), _LEAST_DAMPING)
        if gain <= 0 and wall is None:  # the damping has to reach the curvature along the step before it shortens it
            step = x - state.x
            state.damping = max(state.damping, float(step @ curvature @ step / (step @ step + 1e-300)))
        is_creeping = len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < precision and state.damping < 1
        if is_creeping or (gain <= 0 and found and expected < precision / 10) or state.damping > _MOST_DAMPING:
            state.has_converged = found is not None and state.damping <= _MOST_DAMPING
            return


def _step(
    x: Floats, gradient: Floats, curvature: Floats, damping: float, box: Box, longest: float
) -> tuple[Floats, float]:
    """Where the damped quadratic model is highest within the bounds, and what it expects to gain there."""
    moved, room = np.empty(len(x)), np.empty((len(x) + 2, len(x) + 1))
    return moved, _find_step(x, gradient, curvature, float(damping), box.low, box.high, longest, moved, room)


@kernel
def _find_step(
    x: Floats,
    gradient: Floats,
    curvature: Floats,
    damping: float,
    low: Floats,
    high: Floats,
    longest: float,
    moved: Floats,
    room: Floats,
) -> float:
    """An active-set method: go up to the first bound, hold that coordinate there, and go on with the others."""
    n = len(x)
    step, is_free = room[n], room[n + 1]
    while True:
        for i in range(n):
            step[i], is_free[i] = (
                0.0,
                not ((x[i] <= low[i] and gradient[i] < 0) or (x[i] >= high[i] and gradient[i] > 0)),
            )
            moved[i] = x[i]
        for _ in range(n):
            _solve_for_free(gradient, curvature, damping, room)
            share, first = 1.0, -1
            for i in range(n):
                direction = room[i, n]
                if direction and ((high[i] if direction > 0 else low[i]) - moved[i]) / direction < share:
                    share, first = ((high[i] if direction > 0 else low[i]) - moved[i]) / direction, i
            for i in range(n):
                moved[i] = moved[i] + share * room[i, n] if i != first else high[i] if room[i, n] > 0 else low[i]
                step[i] = moved[i] - x[i]
            if first < 0:
                break
            is_free[first] = False
        size, expected = 0.0, 0.0
        for i in range(n):
            size, expected = max(size, abs(step[i])), expected + step[i] * gradient[i]
            for j in range(n):
                expected -= step[i] * curvature[i, j] * step[j] / 2
        if not size > longest:
            return expected
        damping = max(3 * damping, 1e-5 * size)


@inner_kernel
def _solve_for_free(gradient: Floats, curvature: Floats, damping: float, room: Floats) -> None:
    """Leaves the rest of the way to the top in the last column. The matrix is positive definite."""
    n = len(gradient)
    step, is_free = room[n], room[n + 1]
    for i in range(n):
        room[i, n] = gradient[i] * is_free[i]
        for j in range(n):
            damped = curvature[i, j] + (damping + 1e-13 * curvature[i, i] if i == j else 0.0)
            room[i, j] = damped if i == j or (is_free[i] and is_free[j]) else 0.0
            room[i, n] -= damped * step[j] * is_free[i]
    for k in range(n):
        for i in range(n):
            share = room[i, k] / room[k, k] if i != k else 0.0
            for j in range(k, n + 1):
                room[i, j] -= share * room[k, j]
    for i in range(n):
        room[i, n] /= room[i, i]


def _wall(curvature: Floats, step: Floats, fall: Floats) -> Floats | None:
    """The curvature of rank one that is missing, if the gradient fell by much more than was expected.

    Damping would shorten the next step in all directions, and this does in only one.
    """
    missing = fall - curvature @ step
    along = float(step @ missing)
    is_clear = along > 0.5 * float(step @ curvature @ step) and along**2 > 1e-6 * (step @ step) * (missing @ missing)
    return missing[:, None] * (missing / along) if is_clear else None


def _corrected(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update, which makes it agree with how the gradient fell along the last step.

    Near the top that matters, since the scores give the true curvature only if the model is true.
    """
    image, seen = curvature @ step, float(step @ fall)
    assumed = float(step @ image)
    if not (assumed > 0 and seen > 0.05 * assumed):
        return curvature
    return np.asarray(curvature + fall[:, None] * (fall / seen) - image[:, None] * (image / assumed))
