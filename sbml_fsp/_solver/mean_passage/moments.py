"""What is known of a passage, and the limit of that over ever larger sets. It sees only numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NEEDED_DOUBLINGS = 5
_NO_DECLINE, _STEADY = 0.995, 0.02  # for the ratio of one increase to the one before, and for the change of that ratio


class Moments(NamedTuple):
    """The mean and the deviation are of the paths that pass, and NaN if none does."""

    chance: float
    mean: float = math.nan
    deviation: float = math.nan
    error: float = 0.0  # relative, of each of the three that is finite
    note: str = ""

    def distance(self, other: "Moments") -> float:
        """The largest relative difference."""
        return max(abs(b / a - 1) if a > 0 and b > 0 else math.inf for a, b in zip(self[:3], other[:3], strict=True))


def never(most: float) -> Moments:
    """No passage was found, and its chance is at most `most`."""
    if most == 0:
        return Moments(0.0, note="The condition cannot be reached.")
    return Moments(0.0, error=1.0, note=f"The condition cannot be reached, or has a chance under {most:.2g}.")


def extrapolate(history: Sequence[Moments], rounding: float, may_diverge: bool) -> Moments:
    """The limit of the answers on sets that have doubled each time."""
    chances, means, deviations = np.array([moments[:3] for moments in history[-NEEDED_DOUBLINGS:]]).T
    unit = float(means[-1])
    chance, chance_error = _limit(chances.tolist(), rounding, may_diverge=False)
    mean, mean_error = _limit((means / unit).tolist(), rounding, may_diverge)
    square, square_error = _limit((np.hypot(means / unit, deviations / unit) ** 2).tolist(), rounding, may_diverge)
    if math.inf in (mean, square):
        return Moments(chance, mean * unit, math.inf, max(chance_error, mean_error))
    if not (variance := square - mean * mean) > 0:
        return history[-1]._replace(error=math.inf)
    error = max(chance_error, (square_error + 2 * mean_error) * square / variance)
    return Moments(chance, mean * unit, math.sqrt(variance) * unit, error)


def _limit(values: list[float], rounding: float, may_diverge: bool) -> tuple[float, float]:
    """By Aitken's method, which is exact for an error that is a power of the size. Also gives the relative error."""
    last, steps = values[-1], np.diff(values)
    if values[-3] > 0 and abs(steps[-1]) <= rounding * last:
        return last, float(np.abs(steps[-2:]).sum()) / last + rounding
    if not (steps.all() and all(value > 0 for value in values)):
        return last, math.inf
    ratios = steps[1:] / steps[:-1]
    if may_diverge and steps[-1] > 0 and ratios.min() > _NO_DECLINE and np.ptp(ratios) < _STEADY * ratios[-1]:
        return math.inf, 0.0
    if np.abs(ratios).max() > _NO_DECLINE:
        return last, math.inf
    limits = values[2:] + steps[1:] * ratios / (1 - ratios)
    return float(limits[-1]), float(np.abs(np.diff(limits)).sum() / last + rounding / (1 - ratios[-1]) ** 2)
