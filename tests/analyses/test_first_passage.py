import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from truth import Chain

from sbml_fsp import LimitError, first_passage, open_result, solve

TIMES = np.linspace(0, 6, 13)


def assert_cdf(ds, exact):
    assert np.all(np.abs(ds["cdf"] - exact) <= ds["error_bound"] + 1e-14)
    assert ds["error_bound"].max() <= ds.attrs["tol"]


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_a_birth_process_gives_the_erlang_law(tol):
    ds, exact = first_passage("=> X; 10; X = 0", "X >= 30", TIMES, tol=tol), stats.erlang(30, scale=0.1)
    assert_cdf(ds, exact.cdf(TIMES))
    np.testing.assert_allclose(ds["density"], exact.pdf(TIMES), atol=10 * tol)


def test_extinction_of_a_linear_birth_death_process():
    fading = np.exp(-0.5 * TIMES)
    ds = first_passage("I => 2 I; I; I => ; 1.5*I; I = 5", "I == 0", TIMES)
    assert_cdf(ds, (1.5 * (1 - fading) / (1.5 - fading)) ** 5)


def test_a_probability_near_one_in_a_billion():
    def jumps(state, _):
        return [] if state[0] == 37 else [((state[0] + 1,), 10.0), ((max(state[0] - 1, 0),), state[0])]

    chain = Chain([0], jumps)
    ds = first_passage("=> X; 10; X => ; X; X = 0", "X >= 37", 5.0, tol=1e-11)
    assert_cdf(ds, chain.at(5.0)[chain.index[(37,)]])
    assert 1e-10 < ds["cdf"] < 1e-8
    assert ds["error_bound"] < 0.01 * ds["cdf"]


def test_a_varying_rate():
    ds = first_passage("=> X; 2*time; X = 0", "X > 9", TIMES, tol=1e-8)
    assert_cdf(ds, stats.poisson.sf(9, TIMES**2))
    np.testing.assert_allclose(ds["density"], 2 * TIMES * stats.poisson.pmf(9, TIMES**2), atol=1e-6)


def test_events_can_meet_the_condition_and_cannot_undo_it():
    dose = first_passage("=> X; 1; X = 0; at (time >= 2): X = X + 3", "X >= 5", TIMES)
    assert_cdf(dose, stats.poisson.sf(np.where(TIMES < 2, 4, 1), TIMES))
    wash = first_passage("=> X; 1; X = 0; at (time >= 2): X = 0", "X >= 2", TIMES)
    assert_cdf(wash, 1 - stats.poisson.cdf(1, np.minimum(TIMES, 2)) * stats.poisson.cdf(1, np.maximum(TIMES - 2, 0)))


def test_what_has_passed_is_left_alone():
    ds = first_passage("=> X; 50; X = 0; at (time >= 2): X = X - 20", "X >= 110", [1.0, 2.0])
    assert_cdf(ds, stats.poisson.sf(109, [50, 100]))
    ds = first_passage("=> X; 1/(X + k); X = 0; k = 1; at (time >= 1): k = 0, X = X + 1", "X >= 2", [1.0, 2.0])
    assert_cdf(ds, -np.expm1([-1, -2]))


def test_a_condition_may_have_a_window_in_time():
    assert_cdf(first_passage("X => ; X; X = 1", "X == 1 && time >= 1", TIMES), (TIMES >= 1) * math.exp(-1))


def test_a_condition_that_holds_at_the_start():
    ds = first_passage("X => ; X; X = 3", "X > 2", TIMES)
    assert_cdf(ds, 1.0)
    assert not ds["density"].any()


def test_from_an_earlier_result():
    earlier = solve("=> X; 1; X = 0", 2.0)
    assert_cdf(first_passage("=> X; 1; X = 0", "X >= 3", [2.0, 4.0], initial=earlier), stats.poisson.sf(2, [2, 4]))


@pytest.mark.parametrize(
    ("condition", "message"), [("X > time", "continuously"), ("Y > 1", "Unknown id"), ("X", "not a condition")]
)
def test_a_wrong_condition(condition, message):
    with pytest.raises(ValueError, match=message):
        first_passage("=> X; 1; X = 0", condition, 1.0)


def test_a_limit_keeps_the_finished_times():
    with pytest.raises(LimitError) as stop:
        first_passage("X => 2 X; X; X = 1", "X > 1e9", np.arange(30.0), max_states=1000)
    assert 1 < len(stop.value.partial["cdf"]) < 30


def test_file_and_plot(tmp_path):
    ds = first_passage("=> X; 10; X = 0", "X >= 30", TIMES)
    assert "cdf" in ds["error_bound"].attrs["long_name"]
    ds.to_netcdf(tmp_path / "passage.nc")
    xr.testing.assert_identical(reopened := open_result(tmp_path / "passage.nc"), ds)
    np.testing.assert_array_equal(reopened.fsp.plot().lines[0].get_ydata(), ds["cdf"])
