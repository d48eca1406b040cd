"""The tops of the posterior and their shapes, from which the chains start."""

import time
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Floats
from ..search import Box, Climb, Slope, climb
from .density import Density
from .frame import Frame

_PRECISION = 0.01  # what may be left to gain
_LEAST_CURVATURE = 0.25  # about that of a flat prior between two bounds
_MOST_WIDENING = 3.0  # of what the scores say, by what the gradients show
_NEGLIGIBLE = 7.0  # in the logarithm of a peak's mass, below the largest


class Peak(NamedTuple):
    """Around `top`, the posterior is about that of `top + axes @ z`, with z standard normal."""

    top: Floats
    axes: Floats
    height: float
    seconds: float  # for each evaluation

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.axes)[1])


def find_peak(density: Density, x: Floats) -> Peak | None:
    """Climb on from a top of the likelihood. None if the posterior is 0 there."""

    def measure(u: Floats) -> Slope | None:
        return point.slope if (point := density(u)) else None

    state, everywhere = Climb(density.prior.to_unbounded(x)), np.full(len(x), np.inf)
    density.refine(state.x)
    state.slope = measure(state.x)
    if state.slope is None:
        return None
    climb(state, measure, Box(-everywhere, np.zeros(len(x)), everywhere), _PRECISION)
    frame, began = Frame(density.prior.box, state.x, _axes(state.slope.curvature, _LEAST_CURVATURE)), time.monotonic()

    def gradient(z: Floats) -> Floats:
        u, by_z = frame.place(z)
        return by_z(slope.gradient) if (slope := measure(u)) else np.full(len(z), np.nan)

    # The scores give the curvature only if the model is true, and no bound is near.
    falls = np.array([(gradient(-z) - gradient(z)) / 2 for z in np.eye(len(x))])
    seconds = (time.monotonic() - began) / (2 * len(x))
    axes = frame.axes @ _axes(falls, _MOST_WIDENING**-2) if np.isfinite(falls).all() else frame.axes
    return Peak(state.x, axes, state.slope.height, seconds)


def _axes(curvature: Floats, least: float) -> Floats:
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray(directions / np.sqrt(np.maximum(curvatures, least)))


def distinct(peaks: list[Peak]) -> list[Peak]:
    """Those that matter, each once, with the weightiest first."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.log_mass):
        is_new = all(np.linalg.norm(np.linalg.solve(other.axes, peak.top - other.top)) > 1 for other in kept)
        if is_new and (not kept or peak.log_mass > kept[0].log_mass - _NEGLIGIBLE):
            kept.append(peak)
    return kept
