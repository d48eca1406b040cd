"""Maximum-likelihood estimates and their uncertainty, for a likelihood function and a box."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import FspError, LimitError
from .._kernels.jit import Floats, Mask
from .._relative_solver.accuracy import FINEST_LEVEL, Effort
from .._sets.keys import add_up
from .likelihood_function import Evaluation, LikelihoodFunction
from .search import Box, Climb, Slope, climb

SMOOTH_ERROR = 3  # times tol: that the steps in time may make during a search. It moves the top far less.
_FIRST_DAMPING = 0.01  # for each cell. With less, the first steps run far along flat directions, into poorer tops.
PRECISION = 0.05  # times tol: what may be left to gain
_GROWTH, _FREE_STATES = 6, 30_000  # a trial may need so many times the best point's states, and so many more
_RESCUES = 60  # points that are tried if the start has no likelihood
_FLAT = 1e-9  # of the largest curvature
_LOOSE = math.log(10)  # a standard error, in the coordinates of the search, at which a combination is not fixed


class StoppedError(Exception):
    """The time is up."""


@dataclass
class LikelihoodSurface:
    """The log-likelihood as a function of the coordinates of the search."""

    likelihood: LikelihoodFunction
    fixed: Mapping[str, float]
    box: Box
    effort: Effort
    complaint: str = ""  # the first error that a point has raised
    has_hit_limit: bool = False
    _n_states: float = math.inf  # of the best point so far
    _best: float = -math.inf
    _is_trusting: bool = False  # of the latest point

    def evaluate(self, x: Floats, effort: Effort) -> Evaluation:
        values = self.box.to_values(x)
        return self._evaluate(values, self.box.stretch(values), effort)

    def _evaluate(self, values: Floats, stretch: Floats, effort: Effort) -> Evaluation:
        changed = dict(zip(self.likelihood.varied, values.tolist(), strict=True))
        return self.likelihood.evaluate({**self.fixed, **changed}, effort, stretch)

    def slope(self, x: Floats) -> Slope | None:
        most, values = min(self.effort.most_states, _GROWTH * self._n_states + _FREE_STATES), self.box.to_values(x)
        stretch = self.box.stretch(values)
        try:
            found = self._evaluate(values, stretch, self.effort._replace(most_states=most, verifies=False))
        except FspError as error:
            if not self.complaint:
                self.complaint, self.has_hit_limit = str(error), isinstance(error, LimitError)
            return None
        scores = found.scores * stretch
        gradient = found.weights @ scores
        if not math.isfinite(found.log_likelihood + sum(gradient.tolist())):
            return None
        if found.log_likelihood > self._best:
            self._best, self._n_states = found.log_likelihood, max(terms.n_states for terms in found.terms)
        self._is_trusting = any(terms.is_trusting for terms in found.terms)
        return Slope(found.log_likelihood, gradient, (scores.T * found.weights) @ scores)

    def refined(self, x: Floats, slope: Slope) -> Slope | None:
        """With steps that are halved, and modes that are sought, until that no longer matters. None if it does not.

        The errors of different cells mostly cancel, so a search can do with far longer steps than `evaluate` takes.
        """
        last = None
        while self._is_trusting and (trusted := self.effort).level < FINEST_LEVEL:
            self.effort = trusted._replace(level=trusted.level + 1, seeks_modes=True)
            finer = self.slope(x)
            if finer is None or abs(finer.height - (last or slope).height) <= SMOOTH_ERROR * self.effort.tol:
                self.effort = trusted
                break
            last = finer
        return last


def maximize(surface: LikelihoodSurface, state: Climb, seed: int, refines: bool = True) -> None:
    """Climb with long steps in time first, and go on with shorter ones if they give another height."""
    state.slope = surface.slope(state.x)
    state.damping = _FIRST_DAMPING * sum(group.n_cells for groups in surface.likelihood.groups for group in groups)
    if state.slope is None:
        _rescue(surface, state, np.random.default_rng(seed))
    while state.slope:
        climb(state, surface.slope, surface.box, PRECISION * surface.effort.tol)
        has_converged, state.has_converged = state.has_converged, False
        if not refines or (finer := surface.refined(state.x, state.slope)) is None:
            state.has_converged = has_converged
            return
        state.slope, state.damping = finer, min(state.damping, 1.0)


def _rescue(surface: LikelihoodSurface, state: Climb, random: np.random.Generator) -> None:
    """Look ever further from a start that has no likelihood, and take the best of the first points that have one."""
    start, box, n_found = state.x, surface.box, 0
    for i, far in enumerate(box.scattered(random, _RESCUES)):
        x = start + (far - start) * min(1.0, (i + 3) / 12)
        if found := surface.slope(x):
            n_found += 1
            if state.slope is None or found.height > state.slope.height:
                state.x, state.slope = x, found
        if n_found == 3:
            return


class Uncertainty(NamedTuple):
    at_bound: Mask
    covariance: Floats  # NaN for a parameter on a bound, and infinite on the diagonal for one that is free to move
    loose: list[Floats]  # the directions, in the coordinates of the search, that the data do not fix


def uncertainty(information: Floats, box: Box, values: Floats) -> Uncertainty:
    """From the inverse of the information on the parameters that are not on a bound."""
    x, stretch = box.to_search(values), box.stretch(values)
    at_bound = box.at_bound(x)
    inside, covariance, loose = np.flatnonzero(~at_bound), np.full((len(x),) * 2, np.nan), []
    scaled = (information * np.outer(stretch, stretch))[np.ix_(inside, inside)]
    if len(inside) and np.isfinite(scaled).all():
        curvatures, directions = np.linalg.eigh(scaled)
        is_flat = curvatures <= _FLAT * curvatures.max()
        inverse = (directions[:, ~is_flat] / curvatures[~is_flat]) @ directions[:, ~is_flat].T
        own = inverse * np.outer(stretch[inside], stretch[inside])
        is_adrift = (directions[:, is_flat] ** 2).sum(axis=1) > 1e-6
        own[is_adrift], own[:, is_adrift] = np.nan, np.nan
        own[is_adrift, is_adrift] = np.inf
        covariance[np.ix_(inside, inside)] = own
        for direction in directions.T[is_flat | (curvatures < _LOOSE**-2)]:
            loose.append(add_up(inside, direction / direction[np.abs(direction).argmax()], len(x)))
    return Uncertainty(at_bound, covariance, loose)
