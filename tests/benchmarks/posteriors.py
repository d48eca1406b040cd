"""Draws from posteriors: their speed beside emcee's, and their calibration."""

import time
import warnings

import numpy as np
import pandas as pd
from problems import MODELS
from report import heading, row
from scipy import stats

import sbml_fsp

FREE = {"k_on": (0.01, 100), "k_off": (0.01, 100), "k_tx": (1, 1000)}


def posterior(n_walkers=12, n_steps=1500, n_dropped=100):
    """emcee is given the fit for nothing, and starts from its normal approximation, on a log scale."""
    import arviz
    import emcee

    likelihood = sbml_fsp.Likelihood(MODELS / "telegraph.ant", MODELS / "telegraph_cells.csv")
    fit, objective = likelihood.fit(FREE, progress=False), likelihood.objective(list(FREE))
    (low, high), estimate = np.log(list(FREE.values())).T, fit["estimate"].values
    objective(estimate)

    def log_density(x):
        return -objective(np.exp(x))[0] if np.all((low < x) & (x < high)) else -np.inf

    def report(name, seconds, draws):
        ess = min(arviz.ess(own) for own in np.moveaxis(draws, -1, 0))
        medians = ", ".join(f"{median:.3g}" for median in np.median(draws, axis=(0, 1)))
        row(name, seconds, float(ess), float(ess / seconds), medians)

    heading("sampler", "CPU s", "effective draws", "in each second", "medians")
    began = time.process_time()
    ds = likelihood.sample(FREE, seed=0, threads=1, progress=False)
    report("`sample`", time.process_time() - began, ds["samples"].values)
    spread = fit["covariance"].values / np.outer(estimate, estimate)
    walkers = np.random.default_rng(0).multivariate_normal(np.log(estimate), spread, n_walkers)
    peer, began = emcee.EnsembleSampler(n_walkers, len(FREE), log_density), time.process_time()
    peer.run_mcmc(emcee.State(walkers, random_state=np.random.RandomState(0).get_state()), n_steps)
    report("emcee", time.process_time() - began, np.exp(peer.get_chain(discard=n_dropped)).swapaxes(0, 1))


def ranks(n_sets=200, n_cells=100, n_kept=19, thinning=5):
    """Rates from the prior, and cells at rest from the closed form. The truth should rank anywhere among the draws."""
    model, random = sbml_fsp.load(MODELS / "telegraph.ant"), np.random.default_rng(0)
    free = {"k_on": (0.2, 2), "k_off": (0.2, 5), "k_tx": (5, 100)}
    prior, found = stats.lognorm(0.4, scale=25), []
    for seed in range(n_sets):
        truth = [stats.loguniform(*free[name]).rvs(random_state=random) for name in ("k_on", "k_off")]
        truth.append(prior.ppf(random.uniform(*prior.cdf(free["k_tx"]))))
        counts = random.poisson(truth[2] * random.beta(truth[0], truth[1], n_cells))
        likelihood = sbml_fsp.Likelihood(model, pd.DataFrame({"mRNA": counts}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sbml_fsp.AccuracyWarning)  # that one short chain is rough
            ds = likelihood.sample(
                free, priors={"k_tx": prior}, draws=n_kept * thinning, chains=1, seed=seed, progress=False
            )
        # The rank of the log-likelihood shows errors that those of single parameters hide.
        truth.append(likelihood.evaluate(dict(zip(free, truth, strict=True)))["log_likelihood"].item())
        draws = np.column_stack([ds["samples"][0], ds["log_likelihood"][0]])
        found.append((draws[::thinning] < truth).sum(axis=0))
    heading("quantity", "ranks in each fifth", "within the central 90%", "p of a chi-squared test on all 20 ranks")
    for name, own in zip([*free, "log-likelihood"], np.transpose(found), strict=True):
        tally = np.bincount(own, minlength=n_kept + 1)
        fifths = ", ".join(map(str, tally.reshape(5, -1).sum(axis=1)))
        row(name, fifths, f"{tally[1:-1].sum() / n_sets:.1%}", float(stats.chisquare(tally).pvalue))
