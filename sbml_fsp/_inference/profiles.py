"""The profile likelihood of a quantity: the highest log-likelihood at each of its values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats
from .estimates import PRECISION, LikelihoodSurface
from .search import Climb, Slope, climb


class ProfilePoint(NamedTuple):
    value: float
    log_likelihood: float
    x: Floats


def walk_profile(
    surface: LikelihoodSurface,
    top: Floats,
    quantity: Callable[[Floats], tuple[float, Floats]],
    side: int,
    drop: float,
    points: list[ProfilePoint],
) -> float:
    """Where the profile has fallen by `drop` on one side of the top; infinite if the bounds come first.

    `quantity` gives its value and its gradient at a point. A stiff spring pulls it to each target, and wherever the
    search then ends is a point of the profile. That keeps the bounds simple for any formula.
    """
    best = surface.slope(top)
    if best is None:
        return math.nan
    best = surface.refined(top, best) or best
    centre, gradient = quantity(top)
    variance = float(gradient @ np.linalg.solve(best.curvature + np.eye(len(top)) / 4, gradient))
    unit, goal = math.sqrt(variance) or 1.0, math.sqrt(2 * drop)
    points.append(ProfilePoint(centre, best.height, top))
    inside, outside = (0.0, 0.0, top), None  # the distance from the centre, the root of twice the fall, and the point
    for _ in range(40):
        near, depth, start = inside
        if outside is None:
            target = min(near * 1.03 * goal / max(depth, 1e-9), 2 * near + unit) if near else unit * goal / 2
            target = max(target, near + 0.03 * unit)
        else:
            unit = min(unit, outside[0] - near)  # the spring has to be stiff enough to land between the two
            target = near + (outside[0] - near) * min(max((goal - depth) / (outside[1] - depth), 0.1), 0.9)
        spring = 300 / max(target - near, unit / 3) ** 2
        x, height = _pulled(surface, start, quantity, centre + side * target, spring)
        value = quantity(x)[0]
        points.append(ProfilePoint(value, height, x))
        reached = side * (value - centre), math.sqrt(2 * max(best.height - height, 0.0)), x
        if reached[1] < goal and outside is None and reached[0] - near < 0.02 * (target - near):
            return side * math.inf
        inside, outside = (reached, outside) if reached[1] < goal else (inside, reached)
        if outside and min(goal - inside[1], outside[1] - goal) < 0.02:
            break
    if outside is None:
        return side * math.inf
    return centre + side * (inside[0] + (outside[0] - inside[0]) * (goal - inside[1]) / (outside[1] - inside[1]))


def _pulled(
    surface: LikelihoodSurface,
    start: Floats,
    quantity: Callable[[Floats], tuple[float, Floats]],
    target: float,
    spring: float,
) -> tuple[Floats, float]:
    def measure(x: Floats) -> Slope | None:
        found, (value, gradient) = surface.slope(x), quantity(x)
        if found is None or not math.isfinite(value):
            return None
        return Slope(
            found.height - spring / 2 * (value - target) ** 2,
            found.gradient - spring * (value - target) * gradient,
            found.curvature + spring * np.outer(gradient, gradient),
        )

    state = Climb(start, measure(start))
    assert state.slope
    climb(state, measure, surface.box, surface.effort.tol * PRECISION)
    return state.x, state.slope.height + spring / 2 * (quantity(state.x)[0] - target) ** 2
