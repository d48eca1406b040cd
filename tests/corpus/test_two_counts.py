"""Published cells with two counts each, and sampled ones with up to three, against their reference values."""

import numpy as np
import pandas as pd
import pytest

from sbml_fsp import Likelihood, fit_genes, load

FREE = {"b": (0.1, 10**4.2), "beta": (10**-1.8, 10**2.5), "gamma_": (10**-1.8, 10**3.5)}


@pytest.fixture(scope="module")
def folder(corpus):
    return corpus.parent / "two_counts"


@pytest.mark.parametrize(
    ("model", "cells", "reference", "slack"),
    [
        ("stl1_nuc_cyt", "stl1_nuc_cyt", -34886.687, 1e-3),
        ("dusp1", "dusp1_nuc_cyt", -98121.83, 0.02),
        ("toggle", "toggle_cells", -12824.5237, 1e-4),
        ("toggle", "toggle_rest", -14191.6876, 1e-4),
        ("ring", "ring_cells", -15643.6114, 1e-4),
        ("ring", "ring_rest", -16402.5528, 1e-4),
    ],
)
def test_the_references(folder, model, cells, reference, slack):
    table, is_real = pd.read_csv(folder / f"{cells}.csv"), "nuc" in cells
    table = table.query("replica == 1") if "stl1" in cells else table
    ds = Likelihood(folder / f"{model}.ant", table, initial="steady" if is_real else None).evaluate()
    assert abs(ds["log_likelihood"] - reference) - slack <= ds["error_estimate"] <= 0.01


def test_the_genes_with_poisson_reads(folder):
    u, s = (pd.read_csv(folder / f"allen_{name}.csv") for name in ("unspliced", "spliced"))
    model, published = load(folder / "splicing.ant"), pd.read_csv(folder / "allen_published.csv", index_col="gene")
    columns = {"b": "b", "beta": "beta", "gamma_": "gamma", "of_u": "lambda_u", "of_s": "lambda_s"}
    values = pd.DataFrame({name: 10 ** published[f"log10_{column}"] for name, column in columns.items()})
    seen, total = {"capture": {"U": "of_u", "S": "of_s"}, "reads": "poisson"}, 0.0
    for gene, own in values.iterrows():
        likelihood = Likelihood(model, pd.DataFrame({"U": u[gene], "S": s[gene]}), tol=1e-4, **seen)
        total += likelihood.evaluate(dict(own))["log_likelihood"].item()
    assert total == pytest.approx(-536836.652, abs=0.025)
    means = dict(values[["of_u", "of_s"]].items())
    ds = fit_genes(model, {"u": u, "s": s}, {"U": "u", "S": "s"}, FREE, parameters=means, **seen)
    assert ds["log_likelihood"].sum(skipna=False) == pytest.approx(-536693.877, abs=0.1)


def test_the_genes(folder):
    u, s, reference = (pd.read_csv(folder / f"allen_{name}.csv") for name in ("unspliced", "spliced", "reference"))
    model, published = load(folder / "splicing.ant"), pd.read_csv(folder / "allen_published.csv", index_col="gene")
    for gene, at_start, at_published in reference[["gene", "ll_at_2_1_1", "ll_published_binomial"]].to_numpy():
        cells, own = pd.DataFrame({"U": u[gene], "S": s[gene]}), 10 ** published.loc[gene].filter(like="log10")
        assert Likelihood(model, cells).evaluate()["log_likelihood"] == pytest.approx(at_start, abs=0.01)
        captured = Likelihood(model, cells, capture={"U": own["log10_lambda_u"], "S": own["log10_lambda_s"]})
        ds = captured.evaluate({"b": own["log10_b"], "beta": own["log10_beta"], "gamma_": own["log10_gamma"]})
        assert ds["log_likelihood"] == pytest.approx(at_published, abs=0.01)
    ds = fit_genes(model, {"u": u, "s": s}, {"U": "u", "S": "s"}, FREE)
    assert np.all(ds["log_likelihood"] >= reference["best_ll"].to_numpy() - 0.01)
