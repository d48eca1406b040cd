"""Intervals for small probabilities, against closed forms."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from campaign.cases import capped_work
from campaign.exact import mp
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import AccuracyWarning, FixedStep, LimitError, first_passage, open_result, probability, solve
from sbml_fsp._solver import tightening

BURSTS = "n := floor(exponential(ln(2))); => n X; 3; X => ; X; X = 0"
WALK = "=> X; 1; X => ; 2*(X > 0); X = 5"


def poisson_tail(mean, level):
    return float(mp.gammainc(level, 0, mean, regularized=True))


def assert_narrow(ds, truth, rtol=1e-3):
    lower, upper = ds["lower"].values, ds["upper"].values
    assert np.all((lower <= np.multiply(truth, 1 + 1e-13)) & (np.multiply(truth, 1 - 1e-13) <= upper))
    assert upper[-1] - lower[-1] <= rtol * lower[-1]


TAILS = {
    "constant": (IMMIGRATION_DEATH, 2, 140, 10 * -math.expm1(-2), 20),
    "near the least": (IMMIGRATION_DEATH, 2, 260, 10 * -math.expm1(-2), 20),
    "stiff": ("=> X; 1e10; X => ; 1e9*X; X = 0", 2, 140, 10, 300),
    "a wave": ("=> X; 10*sin(time)^2; X = 0", 3, 300, 15 - 2.5 * math.sin(6), 200),
    "a pulse": ("=> X; 10*exp(-((time - 1)/0.1)^2); X = 0", 3, 60, math.sqrt(math.pi), 500),
    "a late ramp": ("=> X; 10*max(0, time - 1); X = 0", 2, 100, 5, 100),
    "stiff and driven": (
        "=> X; 5e6*(1 + sin(time)); X => ; 1e6*X; X = 0",
        3,
        100,
        5 + 5e6 * (1e6 * math.sin(3) - math.cos(3)) / (1e12 + 1),
        1000,
    ),
    "draws": ("=> X; 10; X = poisson(4); at (time > 1): X = binomial(X, 0.5)", 2, 140, 17, 40),
}


@pytest.mark.parametrize("name", TAILS)
def test_poisson_tails(name):
    text, t, level, mean, most_steps = TAILS[name]
    with capped_work(most_steps):
        assert_narrow(probability(text, f"X >= {level}", t), poisson_tail(mean, level))


def test_negative_binomial_tails():
    assert_narrow(probability("X => 2 X; X; X = 3", "X >= 550", 1), stats.nbinom.sf(546, 3, math.exp(-1)))
    assert_narrow(probability("=> X; 2*time + X*time; X = 0", "X >= 260", 1), stats.nbinom.sf(259, 2, math.exp(-0.5)))
    assert_narrow(probability(BURSTS, "X >= 350", 40), stats.nbinom.sf(349, 3, 0.5))


def test_each_time_gets_its_own_accuracy():
    times = np.array([0, 0.01, 1, 30])
    ds = probability(IMMIGRATION_DEATH, "X >= 30", times, rtol=1e-5)
    assert_narrow(ds, [poisson_tail(10 * -math.expm1(-t), 30) for t in times], 1e-5)
    assert np.all(ds["upper"] - ds["lower"] <= 1e-5 * ds["lower"])
    assert np.all((ds["lower"] <= ds["estimate"]) & (ds["estimate"] <= ds["upper"]))


@pytest.mark.parametrize(
    ("text", "level", "truth"),
    [(IMMIGRATION_DEATH, 140, poisson_tail(10, 140)), (BURSTS, 350, stats.nbinom.sf(349, 3, 0.5))],
)
def test_in_the_steady_state_and_from_it(text, level, truth):
    ds = probability(text, f"X >= {level}", None)
    assert abs(ds["estimate"] / truth - 1) <= ds["error_estimate"] <= 1e-3
    later = probability(text, f"X >= {level}", 0.1, initial="steady")
    assert_narrow(later, truth)
    assert "steady state" in later.attrs["notes"]


def test_starts_that_are_given_as_distributions_or_as_results():
    assert_narrow(
        probability(IMMIGRATION_DEATH, "X >= 120", 1, initial={"X": stats.poisson(10)}), poisson_tail(10, 120)
    )
    truth = poisson_tail(10 * -math.expm1(-2), 40)
    for method in (None, FixedStep(0.1, 1e-9, 6)):
        earlier = solve(IMMIGRATION_DEATH, 1, method=method, tol=1e-2 if method else 1e-6)
        with pytest.warns(AccuracyWarning, match="the start brought"):
            ds = probability(IMMIGRATION_DEATH, "X >= 40", 2, initial=earlier)
        assert ds["lower"] <= truth <= ds["upper"]


@pytest.mark.parametrize("top", [12, 300])
def test_the_gamblers_ruin(top):
    ds = first_passage(WALK, f"X >= {top}", [1e4, 1e5], unless="X == 0", rtol=1e-4)
    assert_narrow(ds, (2**5 - 1) / (2.0**top - 1), 1e-4)
    assert np.all(np.maximum(ds["upper"] - ds["cdf"], ds["cdf"] - ds["lower"]) <= ds["error_bound"])


def test_a_path_that_meets_both_conditions_at_once_counts():
    assert first_passage("=> X; 1; X = 0", "X >= 2", 50, unless="X >= 2")["cdf"] == pytest.approx(1, abs=1e-6)
    assert first_passage("=> X; 1; X = 0", "X >= 2", 50, unless="X == 0")["upper"] < 1e-12
    timed = first_passage("=> X; 1; X = 0", "X >= 1", 50, unless="time > 2")
    assert timed["lower"] <= -math.expm1(-2) <= timed["upper"]


def test_a_switch_whose_mean_time_is_1e103():
    weights = stats.poisson.pmf(np.arange(140), 10)
    with capped_work(400):
        ds = first_passage(IMMIGRATION_DEATH, "X >= 140", 1e20, rtol=1e-3)
    assert_narrow(ds, 1e20 / (weights.cumsum() / (10 * weights)).sum())


@pytest.mark.parametrize("condition", ["X < 0", "X >= 400"])
def test_what_cannot_be_resolved_ends_with_a_note(condition):
    for ds in (probability(IMMIGRATION_DEATH, condition, 2), first_passage(IMMIGRATION_DEATH, condition, 2, rtol=0.1)):
        assert ds["lower"] == 0
        assert ds["upper"] < 1e-280
        assert "too small to resolve" in ds.attrs["notes"]


def test_a_large_search_that_meets_nothing_is_given_up(monkeypatch):
    monkeypatch.setattr(tightening, "_UNSEEN_STATES", 50)
    with pytest.warns(AccuracyWarning, match="may be 0"):
        ds = probability(IMMIGRATION_DEATH, "X < 0", 2)
    assert ds["lower"] == 0 < ds["upper"] < 1e-10


def test_a_limit_leaves_the_best_interval_so_far():
    with pytest.raises(LimitError, match="max_states") as stop:
        probability(IMMIGRATION_DEATH, "X >= 140", 2, max_states=90)
    partial = stop.value.partial
    assert partial["lower"] <= poisson_tail(10 * -math.expm1(-2), 140) <= partial["upper"] < 1e-30


def test_a_cdf_that_drowns_in_its_bound_gets_a_hint():
    with pytest.warns(UserWarning, match="Pass rtol"):
        ds = first_passage(IMMIGRATION_DEATH, "X >= 37", 5)
    narrow = first_passage(IMMIGRATION_DEATH, "X >= 37", 5, rtol=1e-3, tol=0.5)
    assert "rtol" in ds.attrs["notes"]
    assert ds["lower"] <= narrow["lower"] <= narrow["upper"] <= ds["upper"]


def test_the_file(tmp_path):
    ds = probability(IMMIGRATION_DEATH, "X >= 60", [1, 2], rtol=0.01)
    ds.to_netcdf(tmp_path / "rare.nc")
    xr.testing.assert_identical(open_result(tmp_path / "rare.nc"), ds)
    assert (ds.attrs["kind"], json.loads(ds.attrs["settings"])["rtol"]) == ("probability", 0.01)


@pytest.mark.parametrize(
    ("rtol", "error"), [(0, ValueError), (1, ValueError), (math.nan, ValueError), ("0.1", TypeError)]
)
def test_a_bad_rtol(rtol, error):
    with pytest.raises(error, match="rtol"):
        probability(IMMIGRATION_DEATH, "X > 3", 1, rtol=rtol)
