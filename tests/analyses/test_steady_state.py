import math

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from truth import MODELS, ROUNDING, marginal_error

from sbml_fsp import AccuracyWarning, LimitError, ModelError, UnsupportedModelError, open_result, solve, steady_state


def assert_within_tol(ds, species, pmf):
    assert marginal_error(ds, species, pmf) <= ds.attrs["tol"]
    assert ds["error_estimate"] <= ds.attrs["tol"]


def balanced(birth, death, top):
    """The stationary law of a birth-death chain, from detailed balance."""
    n = np.arange(top, dtype=float)
    logs = np.concatenate([[0], np.cumsum(np.log(birth(n)) - np.log(death(n + 1)))])
    p = np.exp(logs - special.logsumexp(logs))
    return lambda counts: np.append(p, 0.0)[np.minimum(counts, top + 1)]


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_poisson(tol):
    assert_within_tol(steady_state("=> X; 300; X => ; X; X = 0", tol=tol), "X", stats.poisson(300).pmf)


def test_the_telegraph_gene_is_poisson_beta():
    nodes, weights = special.roots_sh_jacobi(120, 0.4 + 0.6 - 1, 0.4)
    ds = steady_state(MODELS / "telegraph.ant", tol=1e-9)
    assert_within_tol(ds, "mRNA", lambda n: stats.poisson.pmf(n[:, None], 40 * nodes) @ weights / weights.sum())
    assert ds.fsp.probability("On + Off == 1") == pytest.approx(1, abs=ROUNDING)


@pytest.mark.parametrize("start", [80, 560])
@pytest.mark.parametrize("volume", [1, 12])
def test_schloegl_weighs_both_modes_from_either(volume, start):
    a, b, c, d = 0.03 / volume / 2, 1e-4 / volume**2 / 6, 200 * volume, 3.531 if volume > 1 else 3.5
    text = f"=> X; {c} + {a}*X*(X - 1); X => ; {d}*X + {b}*X*(X - 1)*(X - 2); X = {volume * start}"
    exact = balanced(lambda n: c + a * n * (n - 1), lambda n: d * n + b * n * (n - 1) * (n - 2), 1200 * volume)
    p = exact(np.arange(1200 * volume))
    assert 1e-3 < p[: 250 * volume].sum() < 1 - 1e-3
    assert volume == 1 or p[200 * volume : 300 * volume].min() < 1e-20  # far over 1e9 lifetimes to switch
    assert_within_tol(steady_state(text, tol=1e-8), "X", exact)


def test_the_toggle_switch(toggle):
    ds = steady_state(MODELS / "toggle_switch.ant", tol=1e-4)
    other = steady_state(MODELS / "toggle_switch.ant", tol=1e-4, initial={"U": 20, "V": 400})
    assert abs(ds.fsp.probability("V > U") - other.fsp.probability("V > U")) <= 1e-4
    assert ds.fsp.probability("V > U") > 0.5 > toggle.fsp.probability("V > U")[-1]
    later = solve(MODELS / "toggle_switch.ant", 0.3, initial=ds, tol=1e-3)
    np.testing.assert_allclose(later["means"][0], ds["means"], rtol=1e-3)


def test_a_conservation_law_keeps_its_total():
    assert_within_tol(steady_state("A -> B; 3*A - B; A = 1; B = 0", initial={"A": 40}), "B", stats.binom(40, 0.75).pmf)


def test_each_absorbing_class_gets_the_chance_of_ending_there():
    moran = "A + B => 2 A; 1.1*A*B; A + B => 2 B; A*B; A = 3; B = 27"
    fixation = (1 - 1.1**-3) / (1 - 1.1**-30)
    assert_within_tol(steady_state(moran), "A", lambda n: stats.bernoulli.pmf(n / 30, fixation))
    fate = "S => G; S; S => ; 3*S; => X; 20*G; X => ; X; S = 1; G = 0; X = 0"
    assert_within_tol(steady_state(fate), "X", lambda n: 0.25 * stats.poisson.pmf(n, 20) + 0.75 * (n == 0))


def test_a_population_that_must_die_out():
    assert_within_tol(steady_state("X => 2 X; 2*X; X => ; X + X^2/100; X = 50"), "X", lambda n: 1.0 * (n == 0))


def test_one_way_reactions_make_no_false_absorbing_state():
    assert_within_tol(steady_state("=> A; 4; A => B; 2*A; B => ; B; A = 0; B = 0"), "B", stats.poisson(4).pmf)
    ring = steady_state("A => B; A; B => C; 2*B; C => A; 2*C; A = 200; B = 0; C = 0")
    assert_within_tol(ring, "A", stats.binom(200, 0.5).pmf)


def test_a_long_way_to_the_limit():
    ds = steady_state("=> X; piecewise(1, X < 3000, 0); => Y; 5*(X == 3000); Y => ; Y; X = 0; Y = 0")
    assert_within_tol(ds, "Y", stats.poisson(5).pmf)


def test_an_error_that_the_start_brings_is_owned_up_to():
    model = "=> X; 50; X => ; X; X = 0"
    with pytest.warns(AccuracyWarning, match="initial"):
        steady_state(model, initial=solve(model, 3, tol=1e-3), tol=1e-9)


def test_timed_events_come_first():
    ds = steady_state("X => Y; k*X; X = 9; Y = 0; k = 1; at (time > 1): k = 0")
    assert_within_tol(ds, "X", stats.binom(9, math.exp(-1)).pmf)


@pytest.mark.parametrize(
    "text",
    [
        "=> X; 1; X = 0",
        "=> X; 2; X => ; X/(1 + X); X = 0",
        "X => 2 X; 1.1*X; X => ; X; X = 100",
        "X => 2 X; 2*X; X => ; X; X = 1",
    ],
)
def test_a_model_without_a_steady_state(text):
    with pytest.raises(LimitError, match=r"No steady state.*X \("):
        steady_state(text, max_states=50_000)


@pytest.mark.parametrize("rate", ["2 + sin(time)", "piecewise(1, time % 2 < 1, 0)", "k; k' = 1; k = 0"])
def test_rates_that_keep_changing(rate):
    with pytest.raises(UnsupportedModelError, match="rates that stop changing"):
        steady_state(f"X = 0; X => ; X; => X; {rate}")


def test_a_wrong_rate_is_named():
    with pytest.raises(ModelError, match="Reaction Make"):
        steady_state("Make: => X; 3.5 - X; X => ; X; X = 0")


def test_schema_file_and_plots(tmp_path):
    ds = steady_state(MODELS / "telegraph.ant")
    assert "time" not in ds.coords
    assert "error_bound" not in ds
    ds.to_netcdf(tmp_path / "steady.nc")
    xr.testing.assert_identical(reopened := open_result(tmp_path / "steady.nc"), ds)
    assert reopened.fsp.expectation("mRNA/k_tx") == pytest.approx(0.4)
    assert reopened.fsp.plot().get_title() == reopened.fsp.plot_joint("mRNA", "On").get_title() == "steady state"
