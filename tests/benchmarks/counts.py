"""Likelihoods of several counts, against the peers in the corpus. All times are CPU seconds on one thread."""

import importlib
import math
import sys
import time

import numpy as np
import pandas as pd
from problems import baseline, public
from report import heading, row

import sbml_fsp

ALONE = {"threads": 1, "progress": False}


def _peer(name):
    sys.path.append(str(public("two_counts")))
    sys.dont_write_bytecode = True
    return importlib.import_module(name)


def _table(name):
    return pd.read_csv(public(f"two_counts/{name}.csv"))


def _in_turns(*functions, turns):
    """For each, its shortest time and its result."""
    found = [(math.inf, None)] * len(functions)
    for _ in range(turns):
        for i, function in enumerate(functions):
            start, result = time.process_time(), function()
            found[i] = min(found[i][0], time.process_time() - start), result
    return found


def _value(ds):
    return f"{ds['log_likelihood'].sum().item():.3f}"


def _fresh(model, cells, wrt=(), **options):
    """An evaluation that can reuse nothing from an earlier one."""
    model = sbml_fsp.load(public(f"two_counts/{model}.ant"))
    return lambda: sbml_fsp.Likelihood(model, cells, **options).evaluate(wrt=wrt)


def layers():
    fft, model = _peer("fft_peer"), sbml_fsp.load(public("two_counts/splicing.ant"))
    u, s, best = _table("allen_unspliced"), _table("allen_spliced"), _table("allen_reference")["best_ll"].to_numpy()
    free = dict(zip(("b", "beta", "gamma_"), zip(10.0**fft.LOWER, 10.0**fft.UPPER, strict=True), strict=True))

    def ours(capture=None):
        return sbml_fsp.fit_genes(model, {"u": u, "s": s}, {"U": "u", "S": "s"}, free, capture=capture, **ALONE)

    def theirs():
        return np.array([fft.fit_gene(u[gene].to_numpy(), s[gene].to_numpy())[1] for gene in u])

    (plain, ds), (captured, _), (peer, tops) = _in_turns(ours, lambda: ours(0.1), theirs, turns=2)
    heading("250 genes", "s", "within 0.01 of the reference fit")
    row("fit_genes", plain, np.count_nonzero(abs(ds["log_likelihood"].values - best) < 0.01))
    row("with a capture of 0.1", captured, "")
    row("FFT", peer, np.count_nonzero(abs(tops - best) < 0.01))


def exported():
    fft, yeast, human = _peer("fft_peer"), _table("stl1_nuc_cyt").query("replica == 1"), _table("dusp1_nuc_cyt")
    heading("one evaluation", "s", "log-likelihood", "FFT, s", "its log-likelihood")
    for name, model, cells, arguments, turns in [
        ("STL1", "stl1_nuc_cyt", yeast, (fft.stl1, fft.STL1), 2),
        ("DUSP1", "dusp1", human, (fft.dusp1, fft.DUSP1, 2), 1),
    ]:
        ours, theirs = _fresh(model, cells, initial="steady"), lambda own=(cells, *arguments): fft.exported(*own)
        (seconds, ds), (peer, value) = _in_turns(ours, theirs, turns=turns)
        row(name, seconds, _value(ds), peer, f"{value:.3f}")


def exported_fit():
    fft, cells = _peer("fft_peer"), _table("stl1_nuc_cyt").query("replica == 1")
    likelihood = sbml_fsp.Likelihood(public("two_counts/stl1_nuc_cyt.ant"), cells, initial="steady")
    free = {name: (x / 1e4, 1000 if name == "kr3" else x * 1e4) for name, x in fft.STL1.items()}
    (seconds, ds), (peer, _) = _in_turns(
        lambda: likelihood.fit(free, **ALONE), lambda: fft.exported(cells, fft.stl1, fft.STL1), turns=1
    )
    heading("STL1, two counts", "s", "in evaluations by FFT", "log-likelihood")
    row("fit of 14 parameters", seconds, seconds / peer, _value(ds))


def feedback():
    heading("network", "first evaluation, s", "with 3 derivatives", "prototype, s", "log-likelihood")
    for name in ("toggle", "ring"):
        peer = _peer("prototype_general").timed(name)
        for kind, title in (("cells", "in time"), ("rest", "at rest")):
            cells = _table(f"{name}_{kind}")
            calls = _fresh(name, cells), _fresh(name, cells, ["k0", "K", "d"])
            (plain, ds), (dual, _) = _in_turns(*calls, turns=3 if name == "toggle" else 1)
            row(f"{name} {title}", plain, dual, peer[kind][1], _value(ds))


def one_count():
    scipy = baseline()
    counts, model = scipy.gene_counts(0, 200), sbml_fsp.load(public("inference/telegraph.ant"))
    table = pd.read_csv(public("inference/data/umi.csv"), index_col=0).loc[list(counts)].T
    heading("fit", "s", "log-likelihood", "SciPy, s", "its log-likelihood")
    (seconds, ds), (peer, top) = _in_turns(
        lambda: sbml_fsp.fit_genes(model, table, "mRNA", scipy.TELEGRAPH_BOUNDS, **ALONE),
        lambda: sum(map(scipy.fit_telegraph, counts.values())),
        turns=2,
    )
    row("200 genes", seconds, _value(ds), peer, f"{top:.3f}")
    cells, free = scipy.stl1_cells(), {name: (x / 1e4, x, x * 1e4) for name, x in scipy.STL1_START.items()}
    observe = {"mRNA": "RNA_STL1_total_TS3Full"}
    likelihood = sbml_fsp.Likelihood(public("inference/stl1.ant"), cells, observe, initial="steady")
    (seconds, ds), (peer, top) = _in_turns(
        lambda: likelihood.fit(free, **ALONE),
        lambda: scipy.fit_by_scoring(lambda q: scipy.stl1_terms(cells, q, rtol=1e-6), scipy.STL1_START),
        turns=1,
    )
    row("STL1, 13 parameters", seconds, _value(ds), peer, f"{top:.3f}")
