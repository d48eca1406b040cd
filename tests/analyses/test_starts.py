"""Random and steady starts."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import IMMIGRATION_DEATH, assert_certified, marginal_error, table

from sbml_fsp import first_passage, open_result, solve, steady_state, sweep

DECAYS = "X => ; X; Y => ; Y; Z => ; 0*Z; X = 0; Y = 0; Z = 0"


def test_independent_initial_distributions():
    ds = solve(DECAYS, 1, initial={"X": stats.binom(40, 0.5), "Y": [0.5, 0.5], "Z": 3}, tol=1e-9)
    assert_certified(ds, "X", stats.binom(40, 0.5 / math.e).pmf)
    assert_certified(ds, "Y", stats.bernoulli(0.5 / math.e).pmf)
    assert ds["means"].sel(species="Z") == 3
    assert abs(ds["covariances"][0, 0, 1]) < 1e-7


def test_a_tail_that_is_cut_off_is_in_the_bound():
    assert_certified(
        solve(DECAYS, 0, initial={"X": stats.poisson(5000)}, tol=1e-3), "X", stats.poisson(5000).pmf, 1e-11
    )


def test_labelled_probabilities_go_by_their_labels():
    marginal = solve(DECAYS, 0, initial={"X": {100: 0.25, 102: 0.75}}).isel(time=0).fsp.marginal("X")
    for given in (marginal, pd.Series([0.25, 0.75], [100, 102])):
        assert solve(DECAYS, 0, initial={"Y": given})["means"].sel(species="Y") == 101.5


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([0.5, 0.6], ValueError, "must sum to 1, not to 1.1"),
        ([], ValueError, "must sum to 1"),
        ([1.5, -0.5], ValueError, "must not be negative"),
        ([np.nan, 1], ValueError, "negative or NaN"),
        ([[0.5, 0.5]], TypeError, "flat sequence"),
        ("3", TypeError, "must be a number"),
        (stats.norm(3), TypeError, "discrete distribution"),
        (stats.poisson(-1), ValueError, "valid parameters"),
        (stats.randint(-2, 3), ValueError, "from 0 up, not -2"),
    ],
)
def test_wrong_distributions(given, error, message):
    with pytest.raises(error, match=message):
        solve(DECAYS, 1, initial={"X": given})


@pytest.mark.parametrize(
    "stimulus",
    [
        "k := piecewise(30, time > 5, 10)",
        "k = 10; at time >= 5: k = 30",
        "k = 1; at time > 2: k = 10; at time > 5: k = 30",
        "k := 2*u + 20*(time > 5); u' = piecewise(1, time < 5, 0); u = 0",
    ],
)
def test_cells_rest_and_are_then_stimulated(stimulus):
    ds = solve(f"=> X; k; X => ; X; X = 0; {stimulus}", [5, 6], t0=5, initial="steady", tol=1e-8)
    assert_certified(ds.sel(time=5), "X", stats.poisson(10).pmf)
    assert_certified(ds, "X", stats.poisson(30 - 20 / math.e).pmf)


def test_a_steady_start_says_that_it_is_an_estimate(tmp_path):
    solve(IMMIGRATION_DEATH, 1, initial="steady").to_netcdf(tmp_path / "run.nc")
    ds = open_result(tmp_path / "run.nc")
    for result in (ds, solve(IMMIGRATION_DEATH, 2, initial=ds)):
        assert "estimate" in result["error_bound"].attrs["long_name"]
        assert "estimate" in json.loads(result.attrs["notes"])[-1]
    assert "estimate" not in solve(IMMIGRATION_DEATH, 1)["error_bound"].attrs["long_name"]
    with pytest.raises(ValueError, match="'steady'"):
        solve(IMMIGRATION_DEATH, 1, initial="stationary")


def test_a_passage_from_the_steady_state():
    ds = first_passage(IMMIGRATION_DEATH, "X > 15", 0, initial="steady")
    assert ds["cdf"] == pytest.approx(stats.poisson.sf(15, 10), abs=1e-6)


def test_a_sweep_of_initial_counts():
    grid = sweep(IMMIGRATION_DEATH, 1, {"X": [0, 20], "k": [0, 3]}, threads=1, tol=1e-9)
    assert_certified(grid.sel(X=20, k=0), "X", stats.binom(20, 1 / math.e).pmf)
    assert grid.fsp.expectation("k*X").sel(X=0, k=3) == pytest.approx(9 * -math.expm1(-1))
    with pytest.raises(ValueError, match="whole numbers"):
        sweep(IMMIGRATION_DEATH, 1, {"X": [0.5]})


def test_a_dose_response(tmp_path):
    sweep(IMMIGRATION_DEATH, None, {"d": [0, 0.5, 2]}, threads=1).to_netcdf(tmp_path / "doses.nc")
    grid = open_result(tmp_path / "doses.nc")
    assert "time" not in grid.coords
    assert "No steady state" in grid["failure"].sel(d=0).item()
    assert marginal_error(grid.sel(d=0.5), "X", stats.poisson(20).pmf) <= grid["error_estimate"].sel(d=0.5) <= 1e-6
    np.testing.assert_allclose(grid.fsp.probability("X == 0"), [np.nan, math.exp(-20), math.exp(-5)], atol=1e-6)
    assert grid.fsp.plot().get_title().endswith("steady state")


def test_a_steady_state_from_a_random_start():
    ds = steady_state("A -> B; A - B; A = 0; B = 0", initial={"A": [0, 0.5, 0.5]})
    assert marginal_error(ds, "B", table([0.375, 0.5, 0.125])) < 1e-12
