"""The profile likelihood of a quantity: the highest log-likelihood at each of its values."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats
from .._network.formulas.expressions import Expr, number, parameter
from .._network.formulas.signs import POSITIVE, sign_of
from .._network.network import Network
from .estimates import PRECISION, LikelihoodSurface
from .initial_values import InitialValues
from .search import Box, Climb, Slope, climb

_QUANTITY = "profiled quantity"


class ProfiledQuantity:
    """A formula of the free parameters, on a log scale where it is a product of positive ones."""

    def __init__(self, formula: Expr, values: Mapping[str, float], free: list[str], box: Box) -> None:
        parameters = {name: number(value) for name, value in values.items()} | {_QUANTITY: formula}
        self._values, self._box = InitialValues(Network("", {}, parameters, ()), free, free), box
        positive = {name for name, value in values.items() if value > 0} - set(free)
        positive |= {name for name, is_log in zip(free, box.is_log, strict=True) if is_log}
        self.is_log = sign_of(formula, dict.fromkeys(map(parameter, positive), POSITIVE)) == POSITIVE

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Its value and its gradient at a point of the search."""
        values = self._box.to_values(x)
        results, slopes = self._values(values.tolist())
        gradient = slopes[-1] * self._box.stretch(values)
        return (float(np.log(results[-1])), gradient / results[-1]) if self.is_log else (float(results[-1]), gradient)


class ProfilePoint(NamedTuple):
    value: float
    log_likelihood: float
    x: Floats


def walk_profile(
    surface: LikelihoodSurface,
    top: Floats,
    quantity: ProfiledQuantity,
    side: int,
    drop: float,
    points: list[ProfilePoint],
) -> float:
    """Where the profile has fallen by `drop` on one side of the top; infinite if the bounds come first.

    A stiff spring pulls the quantity to each target, and wherever the search then ends is a point of the profile.
    That keeps the bounds simple for any formula.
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
    quantity: ProfiledQuantity,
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
