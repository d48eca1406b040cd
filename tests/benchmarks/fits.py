"""Fits to published single-cell counts, and to sampled ones."""

import numpy as np
import pandas as pd
from problems import MODELS, baseline, public
from report import heading, row, timed

import sbml_fsp


def genes():
    scipy, model = baseline(), sbml_fsp.load(public("inference/telegraph.ant"))
    path, free = public("inference/data/umi.csv"), scipy.TELEGRAPH_BOUNDS
    heading("measure", "value")
    seconds, ds = timed(sbml_fsp.fit_genes, model, path, "mRNA", free, progress=False)
    row(f"all {ds.sizes['gene']:,} genes from their file, on all cores, s", seconds)
    row("those without a fit", np.count_nonzero(ds["failure"] != ""))
    rates = pd.read_csv(public("inference/data/umi_published.csv"), index_col=0)
    estimates, rates = ds["estimate"].to_pandas().align(rates, join="inner")
    for own in (estimates, rates):
        own["ksyn/koff"] = own["ksyn"] / own["koff"]
    for name, ratios in (estimates / rates).items():
        row(f"{name}: of {len(rates):,} published values, within 10%", f"{ratios.between(1 / 1.1, 1.1).mean():.1%}")


def coverage(n_sets=400, n_cells=1000):
    """The telegraph gene at rest. Cells come from its closed form, a Poisson count with a beta-distributed mean."""
    model, random = sbml_fsp.load(MODELS / "telegraph.ant"), np.random.default_rng(0)
    truth = {name: model.parameters[name] for name in ("k_on", "k_off", "k_tx")}
    estimates, covered = [], []
    for _ in range(n_sets):
        counts = random.poisson(truth["k_tx"] * random.beta(truth["k_on"], truth["k_off"], n_cells))
        likelihood = sbml_fsp.Likelihood(model, pd.DataFrame({"mRNA": counts}))
        fit = likelihood.fit(dict.fromkeys(truth, (0.01, 1000)), progress=False)
        intervals = {name: likelihood.profile(fit, name, progress=False) for name in truth}
        estimates.append(fit["estimate"].values)
        covered.append([bool(own["lower"] < truth[name] < own["upper"]) for name, own in intervals.items()])
    information = sbml_fsp.fisher_information(model, None, list(truth), observe="mRNA")["information"].values
    expected = np.linalg.inv(n_cells * information).diagonal() ** 0.5
    heading("parameter", "95% intervals that cover it", "spread of the estimates", "by the Fisher information")
    for name, share, *spreads in zip(truth, np.mean(covered, axis=0), np.std(estimates, axis=0), expected, strict=True):
        row(name, f"{share:.1%}", *spreads)
