"""Runs a fit's searches, checks the best end point, and makes the result."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._errors import AccuracyWarning, LimitError, ModelError, warn
from ..._host.interrupts import interrupts_held
from ..._inference.estimates import LikelihoodSurface, StoppedError, maximize, uncertainty
from ..._inference.goodness import Goodness, goodness
from ..._inference.search import Box, Climb
from ..._kernels.jit import Floats
from ..._relative_solver.accuracy import Effort
from ..._result.fit_summary import summarize
from ..._result.histograms import histograms
from ..._workers.pool import Stop, run_all
from ..arguments import Settings
from .design import checkpoint_for
from .experiment import Experiment, Free, read_free

_DISAGREEMENT = 10  # times tol, between the search's value and the fresh one


@dataclass(frozen=True)
class Search:
    """What a worker is sent, to search from one start or to follow one side of a profile."""

    experiment: Experiment
    names: list[str]
    box: Box
    max_states: int | None
    stop: Stop

    @property
    def most_states(self) -> float:
        """By default it follows from the memory of the process that asks, which may be a worker."""
        return self.experiment.design.most_states(self.max_states)

    def starting_points(self, n: int, seed: int) -> list[Floats]:
        """The given start, and others that are scattered within the bounds."""
        return [self.box.to_search(self.box.start), *self.box.scattered(np.random.default_rng(seed), n - 1)]

    def surface(self) -> LikelihoodSurface:
        experiment = self.experiment
        effort = Effort(experiment.tol, checkpoint_for(self.stop.is_late, StoppedError), self.most_states)
        return LikelihoodSurface(
            experiment.likelihood_function(self.names, self.names), experiment.design.values, self.box, effort
        )


class End(NamedTuple):
    x: Floats
    height: float = -math.inf
    has_converged: bool = False
    complaint: str = ""
    has_hit_limit: bool = False


@interrupts_held()
def search_from(search: Search, start: tuple[int, Floats]) -> End:
    surface, state = search.surface(), Climb(start[1])
    with search.stop.catching(StoppedError):
        maximize(surface, state, start[0])
    height = state.slope.height if state.slope else -math.inf
    return End(state.x, height, state.has_converged, surface.complaint, surface.has_hit_limit)


def check_whole(*arguments: tuple[str, Any, int]) -> None:
    for name, value, least in arguments:
        if isinstance(value, bool) or not (isinstance(value, Integral) and int(value) >= least):
            raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def fit(experiment: Experiment, free: Free, starts: int, seed: int, client: Any, limits: Settings) -> xr.Dataset:
    check_whole(("starts", starts, 1), ("seed", seed, 0))
    (names, box), began = read_free(experiment.design, free), time.monotonic()
    search = Search(experiment, names, box, limits.max_states, Stop(limits.timeout))
    points = search.starting_points(starts, seed)
    found = run_all(partial(search_from, search), list(enumerate(points)), client, limits, "starts", search.stop)
    ends = [end or End(x) for end, x in zip(found, points, strict=True)]
    best, ds = max(ends, key=lambda end: end.height), None
    if best.height > -math.inf:
        ds = _result(search, ends, best, seed)
    search.stop.raise_with(ds, f"the fit at the best point so far, after {time.monotonic() - began:.2g} s")
    if ds is None:
        raise hopeless(search, ends[0], client)
    if not ds["converged"]:
        warn("The fit has not converged. See its summary, and try more starts or narrower bounds.", AccuracyWarning)
    return ds


def hopeless(search: Search, first: End, client: Any) -> Exception:
    """The error for a fit in which no point had a likelihood. It explains what goes wrong at the start."""
    if client is not None and first.has_hit_limit:  # what a worker had no room for is not tried here
        return LimitError(f"No search could start on the workers. {first.complaint}")
    surface, measured = search.surface(), search.experiment.measured
    effort = Effort(1.0, surface.effort.checkpoint, search.most_states)
    cells = np.empty(0, np.int64)
    with interrupts_held(), suppress(StoppedError):
        logs = surface.evaluate(search.box.to_search(search.box.start), effort).logs
        cells = np.flatnonzero(np.isneginf(np.append(logs, 0.0)[search.experiment.rows]))
    if not len(cells):
        return LimitError(f"No search could start. {first.complaint or 'Its worker died each time.'}")
    return ModelError(
        f"No point that was tried gives all cells a probability. At the start, the model cannot produce "
        f"{measured.named(cells)}. Check those counts, the initial state and the bounds, or give a better start."
    )


@interrupts_held()
def _result(search: Search, ends: list[End], best: End, seed: int) -> xr.Dataset:
    """The end point is evaluated afresh, so that the states and steps which the search reused cannot bias it."""
    experiment, box, surface = search.experiment, search.box, search.surface()
    found = surface.evaluate(best.x, Effort(experiment.tol, lambda: None, 2 * search.most_states, trusts_scores=True))
    (variables, notes), values = experiment.judge(found), box.to_values(best.x)
    is_hurried = search.stop.interrupt is not None or search.stop.has_cut_short
    information = surface.likelihood.information(found, is_hurried and len(experiment.design.quantities) > 1)
    spread, n_cells = uncertainty(information, box, values), round(float(found.weights.sum()))
    is_confirmed = abs(found.log_likelihood - best.height) <= _DISAGREEMENT * experiment.tol
    verdict = (
        Goodness(obstacle="the fit was stopped") if is_hurried else goodness(surface.likelihood, found, spread.at_bound)
    )
    variables |= {
        "estimate": ("parameter", values),
        "standard_error": ("parameter", np.sqrt(spread.covariance.diagonal())),
        "at_bound": ("parameter", spread.at_bound),
        "lower_bound": ("parameter", box.lower),
        "upper_bound": ("parameter", box.upper),
        "covariance": (("parameter", "parameter_2"), spread.covariance),
        "aic": 2 * len(values) - 2 * found.log_likelihood,
        "bic": math.log(n_cells) * len(values) - 2 * found.log_likelihood,
        "p_value": verdict.p_value,
        "converged": best.has_converged and is_confirmed,
        "start_estimate": (("start", "parameter"), [box.to_values(end.x) for end in ends]),
        "start_log_likelihood": ("start", [end.height for end in ends]),
        "start_converged": ("start", [end.has_converged for end in ends]),
    }
    names = np.array(search.names, np.str_)
    ds = xr.Dataset(
        variables | histograms(experiment.measured, surface.likelihood, found),
        {"parameter": names, "parameter_2": names},
    )
    ds = experiment.label(ds, "fit", dict(zip(search.names, values.tolist(), strict=True)), notes, seed=int(seed))
    return ds.assign_attrs(cells=n_cells, summary=summarize(ds, experiment.measured, spread.loose, box, verdict))
