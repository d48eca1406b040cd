"""The forms of `fit_genes`' arguments, against Poisson counts, whose estimates have closed forms."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from saving import write_h5ad
from scipy import sparse, stats
from truth import MODELS

from sbml_fsp import fit_genes, open_result
from sbml_fsp._analyses.fitting import gene_search
from sbml_fsp._cli import main

MODEL, FREE = "=> X; k; X => ; d*X; => Y; 1; Y => ; Y; k = 1; d = 1; X = 0; Y = 0", {"k": (0.01, 1000)}
TABLE = pd.DataFrame(np.random.default_rng(0).poisson([9, 2, 5], (80, 3)), columns=["Actb", "Myc", "Sox2"]).rename(str)
MEANS = TABLE.mean().to_numpy()


def assert_rates(ds, expected):
    assert ds["failure"].values.tolist() == [""] * len(expected)
    np.testing.assert_allclose(ds["estimate"].sel(parameter="k"), expected, rtol=5e-3)


@pytest.fixture
def adata():
    made = anndata.AnnData(TABLE / 3, layers={"umis": sparse.csr_matrix(TABLE)})
    made.obs["depth"] = np.resize([0.2, 0.6], 80)
    return made


def test_a_layer_is_named_by_the_species(adata):
    ds = fit_genes(MODEL, adata, {"X": "umis"}, FREE)
    assert_rates(ds, MEANS)
    said = "Read 80 cells and 3 genes ('Actb', 'Myc', 'Sox2') in the steady state, in 1 condition. The counts of X are"
    assert f"{said} the layer 'umis' of the AnnData. Layers not used: 'X'." in json.loads(ds.attrs["notes"])
    xr.testing.assert_equal(fit_genes(MODEL, {"a": 2 * TABLE, "b": TABLE}, {"X": "b"}, FREE), ds)
    xr.testing.assert_equal(fit_genes(MODEL, {"a": TABLE}, "X", FREE), ds)


def test_capture_in_each_of_its_forms(adata):
    depth = adata.obs["depth"]
    for capture in ("depth", depth[::-1], list(depth), 0.4, "eta"):
        ds = fit_genes(MODEL + "; eta = 0.4", adata, {"X": "umis"}, FREE, capture={"X": capture})
        assert_rates(ds, MEANS / 0.4)


def test_a_parameter_for_each_gene_and_a_time(tmp_path):
    decay = pd.Series({"Sox2": 0.3, "other": 9, "Actb": 2, "Myc": 1})
    d = decay[TABLE.columns].to_numpy()
    assert_rates(fit_genes(MODEL, TABLE, "X", FREE, parameters={"d": decay}), MEANS * d)
    ds = fit_genes(MODEL, TABLE, "X", FREE, parameters={"d": decay}, time=0.5)
    assert_rates(ds, MEANS * d / -np.expm1(-0.5 * d))
    np.testing.assert_allclose(ds["log_likelihood"], stats.poisson.logpmf(TABLE, MEANS).sum(axis=0), atol=0.01)
    assert ds["given_d"].values.tolist() == d.tolist()
    assert [json.loads(ds.attrs["settings"])[key] for key in ("time", "parameters")] == [0.5, {}]
    ds.to_netcdf(tmp_path / "genes.nc")
    xr.testing.assert_identical(open_result(tmp_path / "genes.nc"), ds)


def test_each_gene_has_its_own_switching_time_and_capture():
    own = {"T": pd.Series([1.0, 5, 2], TABLE.columns), "eta": pd.Series([0.5, 1, 0.25], TABLE.columns)}
    ds = fit_genes(MODEL + "; T = 1; at time > T: d = 3", TABLE, "X", FREE, parameters=own, capture="eta")
    assert_rates(ds, 3 * MEANS / own["eta"])


@pytest.mark.parametrize("lower", [0, 0.01])
def test_silent_genes_are_no_failure_and_are_fitted_once(monkeypatch, lower):
    calls, fit_gene = [], gene_search._fit_gene
    monkeypatch.setattr(gene_search, "_fit_gene", lambda *arguments: calls.append(1) or fit_gene(*arguments))
    free = dict.fromkeys(["k_on", "k_off", "k_tx"], (lower, 1000))
    ds = fit_genes(MODELS / "telegraph.ant", pd.DataFrame(np.zeros((500, 30))), "mRNA", free)
    assert (ds["failure"] == "").all()
    assert (ds["log_likelihood"] > -0.01).all()
    assert len(calls) == 1
    assert "0 in every cell: 30 genes" in ds.attrs["notes"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species": {"X": "a", "Y": "a"}}, "a layer of its own"),
        ({"species": {"X": "umis"}}, "no layer 'umis'"),
        ({"species": ["X"]}, "species must be an id"),
        ({"table": {"a": TABLE, "b": TABLE}}, "layers 'a', 'b'. Name one"),
        ({"table": TABLE.to_numpy()}, "table must be"),
        ({"time": -1}, "time must be"),
        ({"time": [1, 2]}, "time must have a number for each"),
        ({"capture": {"Y": 0.5}}, "not observed"),
        ({"capture": [0.5, 0.5]}, "each of the 80 cells"),
        ({"capture": np.full(80, 1.5)}, "1.5 for the cell '0'"),
        ({"parameters": {"d": pd.Series({"Actb": 1, "Myc": np.nan})}}, "no number for 2 genes: 'Myc', 'Sox2'"),
        ({"parameters": {"d": pd.Series(1, ["Actb", "Myc", "Myc", "Sox2"])}}, "several values for the gene 'Myc'"),
        ({"parameters": {"dd": TABLE.mean()}}, "Unknown parameter 'dd'"),
    ],
)
def test_wrong_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_genes(**{"model": MODEL, "table": TABLE, "species": "X", "free": FREE} | changes)


def test_the_command(adata, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_h5ad(adata, "cells.h5ad")
    command = ["fit-genes", MODEL, "cells.h5ad", "--free", "k=0.01:1000", "--csv", "rates.csv", "--species"]
    assert main([*command, "X=umis", "--time", "2", "--capture", "depth"]) == 0
    assert capsys.readouterr().out.startswith("Read 80 cells and 3 genes ('Actb', 'Myc', 'Sox2') at 1 time (2)")
    np.testing.assert_allclose(pd.read_csv("rates.csv")["k"], MEANS / 0.4 / -np.expm1(-2), rtol=5e-3)
    assert main([*command, "X*(X >= 0)=umis"]) == 0
    assert main([*command, "X"]) == main([*command, "X=umis", "--species", "Y=umis"]) == 2
    assert "--species ID=umis" in capsys.readouterr().err
