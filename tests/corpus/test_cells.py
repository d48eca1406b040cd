"""Published single-cell counts, against reference values from a plain SciPy solver."""

import runpy

import numpy as np
import pandas as pd
import pytest

from sbml_fsp import Likelihood, fit_genes, read_cells


@pytest.fixture(scope="module")
def folder(corpus):
    return corpus.parent / "inference"


@pytest.fixture(scope="module")
def baseline(folder):
    return runpy.run_path(str(folder / "baseline.py"))


def differences(function, point):
    """Central ones, by the logarithm of each parameter."""
    steps = [[point | {name: value * factor} for factor in (1.001, 1 / 1.001)] for name, value in point.items()]
    return np.array([function(up) - function(down) for up, down in steps]) / (2 * np.log(1.001))


def test_the_yeast_gene(folder, baseline):
    cells = read_cells(folder / "data/stl1.csv").query("Replica == 1")
    likelihood = Likelihood(folder / "stl1.ant", cells, {"mRNA": "RNA_STL1_total_TS3Full"}, initial="steady")
    assert likelihood.evaluate()["log_likelihood"] == pytest.approx(-24777.448, abs=0.01)
    point = {name: baseline["STL1_START"][name] for name in ("t0", "k12", "k21i", "k32", "dr", "kr3")}
    others = baseline["STL1_START"] | point
    exact = differences(lambda q: baseline["stl1_terms"](cells, others | q, box=400, rtol=1e-9).sum(), point)
    gradient = likelihood.evaluate(others, wrt=list(point))["gradient"].values
    np.testing.assert_allclose(gradient * list(point.values()), exact, rtol=1e-3, atol=0.02)


def test_the_cytokine(folder, baseline):
    cells = read_cells(folder / "data/cytokines.csv").query("condition == 'NoInhibitors'")
    constants = baseline["constants"]("tnf")
    point = {name: constants[name] for name in ("k01b", "deg")}
    ds = Likelihood(folder / "tnf.ant", cells, {"RNA": "tnfa"}, t0=-86400).evaluate(wrt=list(point))
    assert ds["log_likelihood"] == pytest.approx(-60818.213, abs=0.01)

    def reference(changes):
        return baseline["cell_terms"](baseline["tnf"](constants | changes, rtol=1e-8), cells, "tnfa").sum()

    np.testing.assert_allclose(ds["gradient"] * list(point.values()), differences(reference, point), atol=0.05)


def test_genes(folder, baseline, tmp_path):
    lines = (folder / "data/umi.csv").read_text().splitlines(keepends=True)
    (tmp_path / "some.csv").write_text("".join(lines[:41]))
    ds = fit_genes(folder / "telegraph.ant", tmp_path / "some.csv", "mRNA", baseline["TELEGRAPH_BOUNDS"])
    assert ds["log_likelihood"].sel(gene="0610009B22Rik") == pytest.approx(-208.690149, abs=0.01)
    for gene, counts in pd.read_csv(tmp_path / "some.csv", index_col=0).iterrows():
        assert ds["log_likelihood"].sel(gene=gene) >= baseline["fit_telegraph"](counts.dropna().to_numpy(int)) - 0.01


def test_tables_as_they_were_saved(folder):
    wide, long = pd.read_csv(folder / "data/stl1_wide.csv"), read_cells(folder / "data/stl1_wide.csv")
    assert (len(long), long["count"].sum()) == (wide.count().sum(), wide.sum().sum())
    assert long.query("time == 0")["count"].tolist() == wide["0min"].dropna().tolist()
    with pytest.raises(ValueError, match="has no header"):
        read_cells(folder / "data/npas4_t5.txt")
