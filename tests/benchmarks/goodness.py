"""How `p_value` is distributed, on cells that are drawn from closed forms, and beside Monod's test."""

import time
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from problems import public
from report import heading, row
from scipy import stats

import sbml_fsp
from sbml_fsp._analyses.fitting import gene_search
from sbml_fsp._inference.goodness import Goodness

ALONE = {"threads": 1, "progress": False}
POISSON = "-> mRNA; k; mRNA -> ; mRNA; mRNA = 0; k = 5"
FEEDBACK = "-> X; k/(1 + X/K); X -> ; X; X = 0; k = 30; K = 20"
RATE = {"k": (1, 1000)}
BURSTS = {"k_burst": (0.001, 1000), "b": (0.001, 1000)}
SWITCH = {"k_on": (0.01, 100), "k_off": (0.01, 100), "k_tx": (1, 1000)}
SPLICING = BURSTS | {"k_splice": (0.01, 100)}


def _spliced(random, shape, b):
    """Each burst of the last 20 lifetimes leaves each of its molecules unspliced, spliced or gone."""
    n_bursts = random.poisson(1.5 * 20, shape).ravel()
    cells = np.arange(len(n_bursts)).repeat(n_bursts)
    ages, sizes = random.uniform(0, 20, len(cells)), random.geometric(1 / (1 + b), len(cells)) - 1
    young, old = np.exp(-2.5 * ages), 2.5 / 1.5 * (np.exp(-ages) - np.exp(-2.5 * ages))
    unspliced = random.binomial(sizes, young)
    spliced = random.binomial(sizes - unspliced, (old / (1 - young)).clip(0, 1))
    counts = {"unspliced": unspliced, "spliced": spliced}
    return {name: np.bincount(cells, own, len(n_bursts)).reshape(shape) for name, own in counts.items()}


def _cases(random, n_genes):
    def bursty(n_cells, k, b):
        return {"mRNA": random.negative_binomial(k, 1 / (1 + b), (n_cells, n_genes))}

    def poisson(n_cells, mean):
        return {"mRNA": random.poisson(mean, (n_cells, n_genes))}

    def switched(n_cells):
        return poisson(n_cells, 40 * random.beta(0.4, 0.6, (n_cells, n_genes)))

    gene, splicing, seen = "models/bursty_gene.ant", "models/splicing.ant", random.beta(4, 12, 300)
    for n_cells in (20, 100, 5000):
        yield f"bursts, {n_cells:,} cells", gene, bursty(n_cells, 2, 10), BURSTS, None
    yield "bursts, 500 cells with a mean of 0.2", gene, bursty(500, 0.2, 1), BURSTS, None
    yield "bursts, with b at its bound", gene, bursty(200, 2, 10), BURSTS | {"b": (0.1, 10)}, None
    yield "bursts, for Poisson counts", gene, poisson(200, 5), BURSTS, None
    yield "bursts, a capture for each of 300 cells", gene, bursty(300, 2, 40 * seen[:, None]), BURSTS, seen
    yield "Poisson, a capture for each cell", POISSON, poisson(300, 200 * seen[:, None]), {"k": (1, 1000)}, seen
    for n_cells in (40, 500):
        yield f"telegraph, {n_cells} cells", "models/telegraph.ant", switched(n_cells), SWITCH, None
    levels = np.arange(200)
    law = np.append(1, np.cumprod(40 / (1 + levels[:-1] / 10) / levels[1:]))
    counts = {"X": random.choice(levels, (200, n_genes), p=law / law.sum())}
    yield "feedback, on a state set", FEEDBACK, counts, {"k": (1, 1000), "K": (0.1, 1000)}, None
    for n_cells, b in ((50, 10), (500, 10), (300, 0.3)):
        yield f"two counts, {n_cells} cells, b = {b}", splicing, _spliced(random, (n_cells, n_genes), b), SPLICING, None
    for n_cells, k, b in ((20, 2, 10), (200, 5, 1), (500, 0.05, 2)):
        name = f"WRONG: Poisson for {n_cells} cells with {k} bursts of {b}"
        yield name, POISSON, bursty(n_cells, k, b), {"k": (0.001, 1000)}, None


def calibration(n_genes=1000):
    heading(f"{n_genes:,} data sets", "tested", "on a bound", "under 0.01", "0.05", "0.5", "distance from uniform")
    for name, model, counts, free, capture in _cases(np.random.default_rng(0), n_genes):
        tables = {species: pd.DataFrame(own).add_prefix("g") for species, own in counts.items()}
        ds = sbml_fsp.fit_genes(model, tables, {own: own for own in tables}, free, capture=capture, **ALONE)
        _row(name, ds)
    for name, model, counts, options in _experiments(np.random.default_rng(2), n_genes):
        _row(name, sbml_fsp.fit_genes(model, pd.DataFrame(counts).add_prefix("g"), "X", RATE, **options, **ALONE))
    for n_cells in (8, 100):
        _row(f"5 times and 2 conditions, {n_cells} cells in each", _courses(np.random.default_rng(1), n_cells, n_genes))


def _experiments(random, n_genes):
    model, shape, sizes = "-> X; k*s; X -> ; X; X = 0; k = 15; s = {}", (200, n_genes), random.lognormal(0, 0.4, 200)
    reads = random.poisson(2.5 * random.poisson(20, shape))
    yield "Poisson reads", model.format(1), reads, {"capture": 2.5, "reads": "poisson"}
    yield "a covariate", model.format(1), random.poisson(20 * sizes[:, None], shape), {"covariates": {"s": sizes}}
    seen = (0.3 * sizes * random.uniform(0.7, 1.3, 200)).clip(max=1)
    options = {"covariates": {"s": sizes}, "capture": seen}
    yield "a covariate and a capture", model.format(1), random.poisson(20 * (sizes * seen)[:, None], shape), options
    yield "a drawn rate", model.format("lognormal(0, 0.3)"), random.poisson(random.lognormal(3, 0.3, shape)), {}


def _courses(random, n_cells, n_fits):
    model, fits = sbml_fsp.load("-> X; k; X -> ; g*X; X = 0; k = 5; g = 1"), []
    cells = pd.DataFrame({"time": [0.2, 0.5, 1, 2, 4] * 2 * n_cells, "condition": np.repeat(["a", "b"], 5 * n_cells)})
    means = np.where(cells["condition"] == "a", 10, 30) * -np.expm1(-cells["time"])
    for _ in range(n_fits):
        likelihood = sbml_fsp.Likelihood(model, cells.assign(X=random.poisson(means)), conditions={"b": {"k": "k_b"}})
        fits.append(likelihood.fit(dict.fromkeys(["k", "k_b", "g"], (0.01, 1000)), **ALONE)[["p_value", "at_bound"]])
    return xr.concat(fits, "gene")


def _row(name, ds):
    p, n_bound = ds["p_value"].dropna("gene").values, int(ds["at_bound"].any("parameter").sum())
    shares = [float((p < level).mean()) for level in (0.01, 0.05, 0.5)]
    row(name, len(p), n_bound, *shares, float(stats.kstest(p, "uniform").statistic))


def monod():
    u, s, theirs = (pd.read_csv(public(f"two_counts/allen_{own}.csv")) for own in ("unspliced", "spliced", "published"))
    model, theirs = public("two_counts/splicing.ant"), theirs.set_index("gene").loc[u.columns]
    free = {"b": (0.1, 10**4.2), "beta": (10**-1.8, 10**2.5), "gamma_": (10**-1.8, 10**3.5)}
    means = {"seen_u": 10 ** theirs["log10_lambda_u"], "seen_s": 10 ** theirs["log10_lambda_s"]}
    options = {"capture": {"U": "seen_u", "S": "seen_s"}, "parameters": means, "reads": "poisson"}

    def both():
        return sbml_fsp.fit_genes(model, {"u": u, "s": s}, {"U": "u", "S": "s"}, free, **options, **ALONE)

    def spliced():
        return sbml_fsp.fit_genes("models/bursty_gene.ant", s, "mRNA", BURSTS, **ALONE)

    heading("250 genes", "CPU s", "of which the test")
    for name, fit in (("one count", spliced), ("two counts", both)):
        spent = []

        def timed(*arguments, test=gene_search.goodness, spent=spent) -> Goodness:
            start, verdict = time.process_time(), test(*arguments)
            spent.append(time.process_time() - start)
            return verdict

        with mock.patch.object(gene_search, "goodness", timed):
            start, p = time.process_time(), fit()["p_value"].values
        row(name, time.process_time() - start, sum(spent))
    rejected = theirs["rejected"].to_numpy()
    heading("p_value under", f"of Monod's {rejected.sum()} rejected", f"of its {(~rejected).sum()} kept")
    for level in (0.05, 0.01, 0.05 / len(p), 1e-10):
        row(level, np.count_nonzero(p[rejected] < level), np.count_nonzero(p[~rejected] < level))
    print(f"\nRank correlation with its p-values: {stats.spearmanr(p, theirs['chi2_p'], nan_policy='omit')[0]:.2f}")
