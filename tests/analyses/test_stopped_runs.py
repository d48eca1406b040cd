"""`ensemble(until=)`."""

import json

import numpy as np
import pytest
from scipy import stats

from sbml_fsp import ensemble, first_passage, solve

TIMES = np.linspace(0, 4, 9)
GENE = "=> M; 4; M => ; M; => P; M; => Z; 1; M = 0; P = 0; Z = 0"


def test_runs_stop_where_the_condition_first_holds():
    ds = ensemble("=> X; 2; => Y; 1; X = 0; Y = 0", [*TIMES, 100], until="X >= 5", runs=4000, seed=1)
    assert np.all(np.abs(ds["cdf"] - stats.gamma(5, scale=0.5).cdf(ds["time"])) < ds["cdf_error"])
    assert ds["cdf"].values == pytest.approx(ds.fsp.probability("X == 5").values)
    stopped = ds["marginal_Y"].isel(time=-1).cumsum()
    assert np.abs(stopped - stats.nbinom(5, 2 / 3).cdf(ds["count_Y"])).max() < ds["cdf_error"][-1]


def test_the_hidden_count_shows_nowhere():
    ds, plain = (ensemble(GENE, TIMES, until=until, runs=100, seed=1) for until in ("P > 3", None))
    assert set(ds.variables) == {*plain.variables, "cdf"}
    assert ds["counted"].equals(plain["counted"])
    assert "condition met" not in str(ds.attrs)
    assert ds.attrs["condition"] == json.loads(ds.attrs["settings"])["until"] == "P > 3"


def test_species_keeps_what_the_condition_needs():
    assert ensemble(GENE, 1, until="P > 3", species="M", runs=10)["counted"].values.tolist() == ["M", "P"]


@pytest.mark.parametrize(
    ("model", "condition", "options"),
    [
        ("=> X; 3 + 2*sin(3*time); X => ; X; X = poisson(3); at (time >= 2): X = X + 2", "X >= 6", {}),
        ("n := poisson(2); => n X; 2; X => ; X; X = 0; at (X >= 8): X = 0", "X >= 6 && time > 1", {}),
        ("=> X; 3; X => ; X; X = 0", "X >= 5", {"initial": "steady"}),
        ("=> X; 3; X => ; X; X = 0", "X >= 5", {"initial": {"X": stats.poisson(4)}}),
        ("=> X; k; X = 0; k = 1; at (time >= 0.5): k = 2", "X >= 3 || time < 0.7", {"t0": 1}),
    ],
)
def test_it_agrees_with_the_solver(model, condition, options):
    ds = ensemble(model, TIMES + 1, until=condition, runs=4000, seed=2, **options)
    assert np.all(np.abs(ds["cdf"] - first_passage(model, condition, TIMES + 1, **options)["cdf"]) < ds["cdf_error"])


def test_a_resumed_run_may_stop_at_once():
    ds = ensemble("=> X; 3; X = 0", [1, 2], until="X >= 4", initial=solve("=> X; 3; X = 0", 1), runs=4000, seed=3)
    assert np.all(np.abs(ds["cdf"] - stats.poisson([3, 6]).sf(3)) < ds["cdf_error"])
