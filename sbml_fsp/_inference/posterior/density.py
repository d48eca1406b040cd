"""The posterior's density in the prior's coordinates, with a count of the points at which the model fails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import FspError
from ..._kernels.jit import Floats
from ..estimates import LikelihoodSurface
from ..search import Slope
from .prior import Prior

_SHARE = 0.1  # of tol. A surface allows its steps in time several times its own, and checks them only when asked.
_IMPOSSIBLE = "Some cell had no probability there."


class Point(NamedTuple):
    slope: Slope  # of the log posterior, but for a constant
    log_likelihood: float


class Density:
    """It remembers states and steps, so each chain needs one of its own to be repeatable."""

    def __init__(self, make_surface: Callable[[], LikelihoodSurface], prior: Prior) -> None:
        self.prior, self._surface, self._referee = prior, make_surface(), make_surface()
        for surface in (self._surface, self._referee):
            surface.effort = surface.effort._replace(tol=_SHARE * surface.effort.tol)
        self.n_points, self.n_failed, self.complaint = 0, 0, ""

    @np.errstate(over="ignore", invalid="ignore")  # tuning tries points that are extremely near a bound
    def __call__(self, u: Floats) -> Point | None:
        """None where the density is 0, or the model fails."""
        self._surface.effort.checkpoint()
        if (prior := self.prior.slope(u)) is None:
            return None
        x, log_stretch = self.prior.to_search(u)
        self._surface.complaint, self.n_points = "", self.n_points + 1
        if (found := self._surface.slope(x)) is None:
            self.n_failed, self.complaint = self.n_failed + 1, self._surface.complaint or _IMPOSSIBLE
            return None
        stretch = np.exp(log_stretch)
        slope = Slope(
            found.height + prior.height,
            found.gradient * stretch + prior.gradient,
            found.curvature * np.outer(stretch, stretch) + prior.curvature,
        )
        return Point(slope, found.height)

    def values(self, u: Floats) -> Floats:
        return self.prior.box.to_values(self.prior.to_search(u)[0])

    def refine(self, u: Floats) -> None:
        """From now on, take steps in time that are short enough here."""
        x = self.prior.to_search(u)[0]
        if slope := self._surface.slope(x):
            self._surface.refined(x, slope)

    def error(self, u: Floats, log_likelihood: float) -> float:
        """Of a log-likelihood that was found here, judged by an evaluation that checks its own accuracy."""
        try:
            found = self._referee.evaluate(self.prior.to_search(u)[0], self._referee.effort)
        except FspError:
            return math.inf
        return abs(found.log_likelihood - log_likelihood) + float(found.errors.sum())
