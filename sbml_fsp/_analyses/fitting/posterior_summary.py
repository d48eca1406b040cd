"""A posterior in plain words."""

import numpy as np
import xarray as xr

from ..._host.writing import printable
from ..._inference.posterior.agreement import Agreement
from ..._inference.posterior.chain import Chain
from ..._result.observables import title_of
from .chains import Plan

_AGREE, _DISAGREE = 1.01, 1.05  # r_hat. Short chains pass the first by chance.
_FEW = 100  # effective draws
_MANY_DIVERGENT = 0.01  # of the draws
_NEAR = 0.1  # of an interval's width, between it and a bound


def doubts_about(plan: Plan, chains: list[Chain], found: Agreement, error: float) -> list[str]:
    """Each reason not to trust the draws, with the way out."""
    names, tol, doubts = np.array(plan.search.names), plan.search.experiment.tol, []
    n_failed, n_divergent = sum(chain.n_failed for chain in chains), sum(chain.n_divergent for chain in chains)
    if (is_apart := found.r_hat > _DISAGREE).any():
        doubts.append(
            f"The {'chains' if len(chains) > 1 else 'halves of the chain'} disagree about "
            f"{', '.join(names[is_apart])}: r_hat is up to {np.nanmax(found.r_hat):.3g}. Do not use these draws. Take "
            "more; or if the plot shows several peaks, set the bounds around one."
        )
    elif (is_short := ~(np.minimum(found.ess, found.tail_ess) >= _FEW) | np.isnan(found.r_hat)).any():
        doubts.append(
            f"The draws of {', '.join(names[is_short])} are worth fewer than {_FEW} independent ones, in the middle or "
            "in the tails, so the intervals are rough. Take more draws."
        )
    if n_failed:
        doubts.append(
            f"The model failed at {n_failed:,} of the {sum(chain.n_points for chain in chains):,} points that were "
            "tried after tuning. The posterior is taken to be 0 there; if that is meant, set the bounds to leave them "
            f"out. At the last of them: {next(chain.complaint for chain in chains if chain.n_failed)}"
        )
    if n_divergent - n_failed > _MANY_DIVERGENT * sum(len(chain.draws) for chain in chains):
        doubts.append(
            f"The paths to {n_divergent:,} draws diverged, so the chains may miss a narrow part of the posterior. Give "
            "narrower bounds or priors to what the data do not fix."
        )
    if not error <= tol:
        doubts.append(
            f"At some draws the log-likelihood is off by {error:.2g}, which is above tol = {tol:g}. A smaller tol "
            "makes the chains take more care."
        )
    return doubts


def summarize_posterior(
    ds: xr.Dataset, plan: Plan, chains: list[Chain], priors: dict[str, str], doubts: list[str]
) -> str:
    names, box, r_hat = [title_of(ds, name) for name in priors], plan.search.box, ds["r_hat"].values
    n_drawn, n_wanted = sum(len(chain.draws) for chain in chains), len(chains) * plan.n_draws
    width, quantiles = max(9, *map(len, names)), np.nanquantile(ds["samples"], [0.5, 0.025, 0.975], axis=(0, 1))
    count = f"{n_drawn:,} draws" if n_drawn == n_wanted else f"STOPPED at {n_drawn:,} of {n_wanted:,} draws"
    subject = "The chains" if ds.sizes["chain"] > 1 else "Its halves"
    verdict = f" {subject} agree{' roughly' * bool(r_hat.max() > _AGREE)}." * bool(r_hat.max() <= _DISAGREE)
    lines = [
        f"{count} from {ds.sizes['chain']} chain{'s' * (ds.sizes['chain'] > 1)}, with seed {plan.seed}.{verdict}"
        + " The cells were taken to be in the steady state." * (plan.search.experiment.measured.times is None),
        f"  {'parameter':{width}} {'median':>11} {'2.5%':>11} {'97.5%':>11} {'r_hat':>6} {'ess':>7}  prior",
    ]
    for name, own, r, ess, prior in zip(names, quantiles.T, r_hat, ds["ess"].values, priors.values(), strict=True):
        lines.append(f"  {name:{width}} {' '.join(f'{q:11.5g}' for q in own)} {r:6.3f} {ess:7,.0f}  {prior}")
    low, high = box.to_search(quantiles[1]), box.to_search(quantiles[2])
    for side, gaps in (("lower", low - box.low), ("upper", box.high - high)):
        near = [name for name, is_near in zip(names, gaps < _NEAR * (high - low), strict=True) if is_near]
        lines += [f"The interval of {name} reaches its {side} bound, and depends on it." for name in near]
    if len(plan.peaks) > 1:
        lines.append(f"The starts found {len(plan.peaks)} peaks, and the chains began at them in turn.")
    if n_early := sum(chain.n_failed_in_tuning for chain in chains):
        lines.append(f"The model failed at {n_early:,} points during tuning, whose draws are not used.")
    if not ds.attrs["failed_points"]:
        lines.append("The model failed at no point.")
    if n_divergent := sum(chain.n_divergent for chain in chains):
        lines.append(f"Paths that diverged: {n_divergent:,}.")
    return printable("\n".join([*lines, *doubts]))
