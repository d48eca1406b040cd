"""Fits to published single-cell counts, and to sampled ones."""

import numpy as np
import pandas as pd
from problems import MODELS, baseline, public
from report import heading, row, timed

import sbml_fsp


def yeast():
    scipy = baseline()
    cells, free = scipy.stl1_cells(), {name: (x / 1e4, x, x * 1e4) for name, x in scipy.STL1_START.items()}
    observe = {"mRNA": "RNA_STL1_total_TS3Full"}
    likelihood = sbml_fsp.Likelihood(public("inference/stl1.ant"), cells, observe, initial="steady")
    heading("STL1", "s", "log-likelihood")
    for name, wrt in {"one evaluation": [], "with 13 derivatives": list(free)}.items():
        seconds, ds = timed(likelihood.evaluate, wrt=wrt, repeats=3)
        row(name, seconds, f"{ds['log_likelihood'].item():.3f}")
    seconds, ds = timed(likelihood.fit, free, progress=False)
    row("fit of 13 parameters", seconds, f"{ds['log_likelihood'].item():.3f}")
    seconds, best = timed(scipy.fit_by_scoring, lambda q: scipy.stl1_terms(cells, q, rtol=1e-6), scipy.STL1_START)
    row("the same with SciPy", seconds, f"{best:.3f}")


def genes():
    scipy, model = baseline(), sbml_fsp.load(public("inference/telegraph.ant"))
    counts, path = scipy.gene_counts(0, 200), public("inference/data/umi.csv")
    table, free = pd.read_csv(path, index_col=0).loc[list(counts)].T, scipy.TELEGRAPH_BOUNDS
    ours, ds = timed(sbml_fsp.fit_genes, model, table, "mRNA", free, threads=1, progress=False, repeats=2)
    theirs, tops = timed(lambda: [scipy.fit_telegraph(own) for own in counts.values()])
    gains = ds["log_likelihood"].values - tops
    heading("measure", "value")
    row("200 genes, s", ours)
    row("the same with SciPy, s", theirs)
    row("fits that are better than SciPy's by over 0.01", np.count_nonzero(gains > 0.01))
    row("fits that are worse by over 0.01", np.count_nonzero(~(gains >= -0.01)))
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
