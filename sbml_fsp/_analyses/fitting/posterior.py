"""Finds the posterior's peaks from a fit, runs its chains, and makes the result."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import AccuracyWarning, LimitError, ModelError, warn
from ..._host.interrupts import interrupts_held
from ..._inference.estimates import StoppedError
from ..._inference.posterior.agreement import agreement
from ..._inference.posterior.chain import Chain
from ..._inference.posterior.density import Density
from ..._inference.posterior.libraries import library
from ..._inference.posterior.peaks import Peak, distinct, find_peak
from ..._inference.posterior.prior import Prior
from ..._kernels.jit import Floats
from ..._workers.pool import Stop, run_all
from ..arguments import Settings
from .chains import Plan, run_chains
from .experiment import Experiment, Free, read_free
from .fit import End, Search, check_whole, hopeless, search_from
from .posterior_summary import doubts_about, summarize_posterior
from .priors import read_priors


def sample(
    experiment: Experiment,
    free: Free,
    priors: Any,
    draws: int,
    chains: int,
    starts: int,
    seed: int | None,
    client: Any,
    limits: Settings,
) -> xr.Dataset:
    seed = int(np.random.default_rng().integers(2**53)) if seed is None else seed
    check_whole(("draws", draws, 1), ("chains", chains, 1), ("starts", starts, 1), ("seed", seed, 0))
    names, box = read_free(experiment.design, free)
    prior, words = read_priors(experiment.design, names, box, priors)
    library("nutpie")  # before any work is done, or timed
    library("arviz")
    search = Search(experiment, names, prior.box, limits.max_states, Stop(limits.timeout))
    plan = Plan(search, prior, _peaks(search, prior, starts, seed, client, limits), int(draws), int(seed))
    found = run_chains(plan, int(chains), client, limits)
    ds, doubts = _result(plan, found, words) if any(chain.draws for chain in found) else (None, [])
    n_short = sum(len(chain.draws) < draws for chain in found)
    search.stop.has_cut_short &= n_short > 0
    search.stop.raise_with(ds, "the draws so far")
    if ds is None or n_short:
        raise LimitError(
            f"The workers of {n_short} of the {chains} chains kept dying, perhaps for lack of memory. Try fewer "
            "`threads`, or a smaller max_states." + " Its `partial` has the draws so far." * (ds is not None),
            ds,
        )
    for doubt in doubts:
        warn(doubt, AccuracyWarning)
    return ds


def _peaks(search: Search, prior: Prior, starts: int, seed: int, client: Any, limits: Settings) -> list[Peak]:
    box, task = search.box, partial(_peak_from, search, prior)
    points = search.starting_points(starts, seed)
    quiet = limits if starts > 1 else Settings(timeout=limits.timeout, progress=False)
    found = run_all(task, list(enumerate(points)), client, quiet, "starts", search.stop)
    search.stop.raise_with(None, "")
    ends = [own or (End(x), None) for own, x in zip(found, points, strict=True)]
    if peaks := distinct([peak for _, peak in ends if peak]):
        return peaks
    best = max((end for end, _ in ends), key=lambda end: end.height)
    if best.height == -np.inf:
        raise hopeless(search, ends[0][0], client)
    place = ", ".join(f"{name} = {value:g}" for name, value in zip(search.names, box.to_values(best.x), strict=True))
    raise ModelError(
        f"No chain can start at the fit, {place}: a prior is 0 there, or the model fails right beside it. Narrow the "
        "bounds to where neither is so."
    )


@interrupts_held()
def _peak_from(search: Search, prior: Prior, start: tuple[int, Floats]) -> tuple[End, Peak | None]:
    end, peak = search_from(search, start), None
    if end.height > -np.inf and not search.stop.interrupt:
        with search.stop.catching(StoppedError):
            peak = find_peak(Density(search.surface, prior), end.x)
    return end, peak


@interrupts_held(to_the_end=True)
def _result(plan: Plan, chains: list[Chain], priors: dict[str, str]) -> tuple[xr.Dataset, list[str]]:
    """The result, and what speaks against trusting it."""
    names, box, experiment = plan.search.names, plan.search.box, plan.search.experiment
    begun = {index: chain.draws for index, chain in enumerate(chains) if chain.draws}
    table = np.full((len(begun), max(map(len, begun.values())), len(names) + 1), np.nan)
    for row, draws in zip(table, begun.values(), strict=True):
        row[: len(draws)] = draws
    samples, found = table[..., :-1], agreement(table[..., :-1])
    ds = xr.Dataset(
        {
            "samples": (("chain", "draw", "parameter"), samples),
            "log_likelihood": (("chain", "draw"), table[..., -1]),
            "error_estimate": max(chain.error for chain in chains),
            "r_hat": ("parameter", found.r_hat),
            "ess": ("parameter", found.ess),
            "lower_bound": ("parameter", box.lower),
            "upper_bound": ("parameter", box.upper),
        },
        {"chain": list(begun), "draw": np.arange(table.shape[1]), "parameter": np.array(names, np.str_)},
    )
    medians = dict(zip(names, np.nanmedian(samples, axis=(0, 1)).tolist(), strict=True))
    doubts = doubts_about(plan, chains, found, ds["error_estimate"].item())
    ds = experiment.label(ds, "posterior", medians, doubts, seed=plan.seed, priors=priors, draws=plan.n_draws)
    ds.attrs["failed_points"] = sum(chain.n_failed + chain.n_failed_in_tuning for chain in chains)
    return ds.assign_attrs(summary=summarize_posterior(ds, plan, chains, priors, doubts)), doubts
