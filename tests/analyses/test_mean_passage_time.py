import json
import math
import signal

import numpy as np
import pytest
import xarray as xr
from campaign.mean_passage import (
    FAILED,
    PASSED,
    assert_within_estimate,
    birth_death,
    check_mean,
    draw_mean_case,
    mp,
    truth,
)
from scipy import stats
from scipy.integrate import quad

from sbml_fsp import (
    AccuracyWarning,
    LimitError,
    ModelError,
    UnsupportedModelError,
    mean_passage_time,
    open_result,
    solve,
)
from sbml_fsp._solver.mean_passage import late

GENE = "=> X; 10; X => ; X; X = 0"


def gene_to(level):
    return birth_death(lambda x: 10, lambda x: x, [level])


def notes(ds):
    return " ".join(json.loads(ds.attrs["notes"]))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_case(seed):
    check_mean(draw_mean_case(seed))


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("level", [5, 100, 250])
def test_the_birth_death_sum_in_any_unit_of_time(level, unit):
    ds = mean_passage_time(f"=> X; 10*{unit}; X => ; {unit}*X; X = 0", f"X >= {level}", rtol=1e-9)
    step = total = 0
    for x in range(level):
        step = (1 + x * step) / mp.mpf(10)  # the mean time from x to x + 1
        total += step
    chance, mean, deviation = truth(0, gene_to(level))
    assert mean == pytest.approx(float(total), rel=1e-14)
    assert_within_estimate(ds, (chance, mean / unit, deviation / unit))


def test_the_gamblers_ruin():
    ds = mean_passage_time("=> X; 1; X => ; 2; X = 1", "X == 400", unless="X == 0")
    assert ds["chance"].item() == pytest.approx(1 / (2**400 - 1), rel=1e-10, abs=0)
    assert_within_estimate(ds, truth(1, birth_death(lambda x: 1, lambda x: 2, [400], [0])))


@pytest.mark.parametrize(("start", "up"), [(10, 2), (300, 2), (3, 1.01)])
def test_the_ruin_with_an_open_end(start, up):
    ds = mean_passage_time(f"=> X; {up}; X => ; 1; X = {start}", "X == 0")
    assert_within_estimate(ds, (up**-start, start / (up - 1), math.sqrt(start * (up + 1) / (up - 1) ** 3)))
    assert "drift off" in notes(ds)


@pytest.mark.parametrize("law", ["1", "X"])
def test_a_critical_walk_has_an_infinite_mean(law):
    ds = mean_passage_time(f"=> X; {law}; X => ; {law}; X = 3", "X == 0")
    assert_within_estimate(ds, (1.0, math.inf, math.inf))
    assert "The mean is infinite" in notes(ds)


def test_a_population_with_drawn_offspring_may_escape():
    ds = mean_passage_time("n := 2*bernoulli(0.75); X => n X; X; X = 2", "X == 0")
    assert_within_estimate(ds, truth(2, birth_death(lambda x: 0.75 * x, lambda x: 0.25 * x, [0], [70])))


def test_a_nearly_critical_walk_has_a_finite_mean():
    ds = mean_passage_time("=> X; 1; X => ; 1.002; X = 3", "X == 0")
    assert_within_estimate(ds, (1.0, 3 / 0.002, math.sqrt(3 * 2.002 / 0.002**3)))


def test_growth_that_stops_far_away_is_not_taken_for_an_escape():
    with pytest.warns(AccuracyWarning, match="too long for a number"):
        ds = mean_passage_time("=> X; 2*X; X => ; X + X^2/20000; X = 3", "X == 0")
    assert (ds["chance"], ds["mean"], ds["error_estimate"]) == (1, math.inf, math.inf)
    assert mean_passage_time("=> X; 2*X; X => ; X; X = 3", "X == 0 || X == 20000")["chance"] == pytest.approx(1)


def test_a_rare_path_that_waits_for_long_sets_the_mean():
    model = "=> X; 10*(1 - D); X => ; X; => D; 1e-40*(1 - D); D => ; 1e-100*D; X = 0; D = 0"

    def jumps(state):
        x, d = state
        yield PASSED if x == 14 else (x + 1, d), 10 * (1 - d)
        yield (x - 1, d), x
        yield (x, 1 - d), 1e-100 if d else 1e-40

    assert truth((0, 0), jumps)[1] > 1e60
    assert_within_estimate(mean_passage_time(model, "X >= 15"), truth((0, 0), jumps))


def test_an_outbreak_that_dies_out_while_the_hosts_go_on():
    model = "=> S; 5; S => ; S; S + I => 2 I; 0.8*S*I/(S + I); I => ; I; S = 5; I = 1"

    def jumps(state):
        s, i = state
        yield (s + 1, i), 5 * (s < 45)
        yield (s - 1, i), s
        yield PASSED if i == 4 else (s - 1, i + 1), mp.mpf(0.8) * s * i / (s + i)
        yield (s, i - 1) if i > 1 else FAILED, i

    assert_within_estimate(mean_passage_time(model, "I >= 5"), truth((5, 1), jumps))


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        (GENE, "X < 0"),
        ("=> X; 1; X = 5", "X == 2"),
        ("A => B; A; A = 3; B = 0", "B > 3"),
        ("X => ; 0; X = 1", "X == 0"),
    ],
)
def test_a_condition_that_cannot_be_reached(model, condition):
    ds = mean_passage_time(model, condition)
    assert_within_estimate(ds, (0.0, math.nan, math.nan))
    assert "cannot be reached." in notes(ds)


def test_what_cannot_be_decided_is_not_vouched_for():
    with pytest.warns(AccuracyWarning, match="no way to the condition was found"):
        ds = mean_passage_time("=> 2 X; 1; 2 X => ; X; X = 0", "X == 3")
    assert (ds["chance"], ds["mean"].isnull(), ds["error_estimate"]) == (0, True, math.inf)
    ds = mean_passage_time("=> X; 2; X => ; 1; X = 2000", "X == 0")
    assert (ds["chance"], ds["error_estimate"]) == (0, 1)
    assert "under 1e-280" in notes(ds)


def test_a_condition_that_holds_at_the_start_or_at_a_fixed_time():
    assert_within_estimate(mean_passage_time(GENE, "X == 0"), (1.0, 0.0, 0.0))
    assert_within_estimate(mean_passage_time(GENE, "X >= 0 && time >= 3", t0=1), (1.0, 2.0, 0.0))


@pytest.mark.parametrize("rtol", [1e-2, 1e-7])
def test_a_rate_that_varies_before_it_ends_up_constant(rtol):
    def waiting(t):
        return math.exp(-(min(t, 2) ** 2) / 2 - 2 * max(t - 2, 0))

    mean, square = (quad(lambda t, k=k: k * t ** (k - 1) * waiting(t), 0, 40, points=[2])[0] for k in (1, 2))
    ds = mean_passage_time("X => ; min(time, 2)*X; X = 1", "X == 0", rtol=rtol)
    assert_within_estimate(ds, (1.0, mean, math.sqrt(square - mean**2)))


def test_the_few_that_outlast_a_pulse_set_the_mean():
    ds, left = mean_passage_time("X => ; k*X; X = 1; k = 1; at (time >= 100): k = 1e-60", "X == 0"), math.exp(-100)
    assert_within_estimate(ds, (1.0, 1 + left * 1e60, math.sqrt(2 * left) * 1e60))


def test_the_few_that_outlast_a_pulse_may_make_the_mean_infinite():
    ds = mean_passage_time("=> X; 1; X => ; k; X = 1; k = 10; at (time >= 10): k = 1", "X == 0")
    assert_within_estimate(ds, (1.0, math.inf, math.inf))


@pytest.mark.parametrize(("rates", "mean"), [((1, 2), 1), ((0, 1), 1e9 + 1)])
def test_an_event_that_is_late_beside_the_spread(rates, mean):
    ds = mean_passage_time("X => ; k*X; X = 1; k = {}; at (time >= 1e9): k = {}".format(*rates), "X == 0")
    assert_within_estimate(ds, (1.0, mean, 1.0))


def test_the_tail_of_a_random_start_sets_a_tiny_chance():
    ds = mean_passage_time("=> X; 3; X => ; 1; X = 0", "X == 0", initial={"X": stats.poisson(60)})
    assert_within_estimate(ds, (math.exp(-40), 10.0, math.sqrt(20 * 4 / 8 + 20 / 4)))


def test_the_tail_of_a_random_start_sets_a_tiny_mean():
    ds, waiting = mean_passage_time("=> X; 1; X = poisson(60)", "X >= 1"), math.exp(-60)
    assert_within_estimate(ds, (1.0, waiting, math.sqrt(2 * waiting)))


def test_steady_and_resumed_starts():
    def from_poisson(mean):
        start = {x: mp.exp(-mean) * mean**x / mp.factorial(x) for x in range(60)}
        return truth(start, gene_to(60))

    assert_within_estimate(mean_passage_time(GENE, "X >= 60", initial="steady"), from_poisson(mp.mpf(10)))
    earlier = solve(GENE, 1, tol=1e-9)
    assert_within_estimate(mean_passage_time(GENE, "X >= 60", initial=earlier), from_poisson(-10 * mp.expm1(-1)))
    with pytest.warns(AccuracyWarning, match="the start brought"):
        mean_passage_time(GENE, "X >= 60", initial=solve(GENE, 1, tol=1e-2), rtol=1e-8)
    swift = "=> X; 1000; X = 0"  # the chance that X is still 0 underflows
    with pytest.warns(AccuracyWarning, match="they may set the mean"):
        ds = mean_passage_time(swift, "X >= 1", initial=solve(swift, 1))
    assert ds["error_estimate"] == math.inf


def test_the_result_is_saved_with_its_provenance(tmp_path):
    ds = mean_passage_time(GENE, "X >= 20", unless="X == 3 && time > 1")
    ds.to_netcdf(tmp_path / "mean.nc")
    xr.testing.assert_identical(open_result(tmp_path / "mean.nc"), ds)
    assert list(ds.data_vars) == ["chance", "mean", "standard_deviation", "error_estimate"]
    assert (ds.attrs["kind"], ds.attrs["condition"], ds.attrs["rtol"]) == ("mean_passage_time", "X >= 20", 1e-3)
    assert json.loads(ds.attrs["settings"])["unless"] == "X == 3 && time > 1"


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("=> X; 2 + sin(time); X = 0", {}, UnsupportedModelError, "A mean passage time needs rates that stop"),
        ("=> X; 10.5 - X; X = 0", {}, ModelError, "has the rate -0.5"),
        (GENE, {"rtol": 0}, ValueError, "rtol must be"),
        (GENE, {"unless": "Y > 1"}, ValueError, "'Y'"),
        (GENE, {"max_states": 20}, LimitError, "stopped by max_states = 20"),
        (GENE, {"timeout": 1e-9}, LimitError, "stopped by the timeout"),
    ],
)
def test_refusals_and_limits(model, options, error, message):
    with pytest.raises(error, match=message):
        mean_passage_time(model, "X >= 50", **options)


def test_a_lack_of_memory_before_the_first_run_is_named(monkeypatch):
    def too_large(*arguments):
        raise MemoryError

    monkeypatch.setattr("sbml_fsp._analyses.mean_passage_time.tightened", too_large)
    with pytest.raises(MemoryError):
        mean_passage_time(GENE, "X >= 50")


def test_ctrl_c_ends_the_search(monkeypatch):
    grow, calls = late.grow, []

    def interrupted(*arguments, **keywords):
        calls.append(signal.raise_signal(signal.SIGINT))
        return grow(*arguments, **keywords)

    monkeypatch.setattr(late, "grow", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mean_passage_time(GENE, "X >= 200")
    assert np.size(calls) == 1
