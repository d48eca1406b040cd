import math

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from truth import MODELS, ROUNDING, marginal_error, table

from sbml_fsp import AccuracyWarning, LimitError, ModelError, UnsupportedModelError, open_result, solve, steady_state
from sbml_fsp._solver import stationary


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


def test_a_small_model_goes_straight_to_the_last_horizon(monkeypatch):
    solves, resolvent = [], stationary.Resolvent
    monkeypatch.setattr(stationary, "Resolvent", lambda *arguments: solves.append(1) or resolvent(*arguments))
    assert steady_state(MODELS / "telegraph.ant").attrs["horizon"] >= 1e60
    assert len(solves) <= 6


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
    with pytest.raises(LimitError, match=r"No steady state exists.*X \("):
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


@pytest.fixture
def iterating(monkeypatch):
    """Makes all but the smallest sets take the iterative solve, and forbids a retreat to the direct one."""
    monkeypatch.setattr(stationary, "_ALWAYS_DIRECT", 50)
    monkeypatch.setattr(stationary, "_DEAREST_CUT", 0)
    monkeypatch.setattr(stationary, "costs", lambda fronts: (np.inf if len(fronts.order) > 50 else 0, 0, 0))


def test_three_free_counts():
    ds = steady_state("; ".join(f"=> {x}; 6; {x} => ; {x}; {x} = 0" for x in "ABC"))
    exact = stats.poisson.pmf(ds["counts"], 6).prod(axis=1)
    assert abs(ds["probability"] - exact).sum() + 1 - exact.sum() <= 1e-6


@pytest.mark.parametrize("rate", [1, 1e-6, 1e-13])
def test_iteration_keeps_the_weights_of_slow_modes(iterating, rate):
    text = f"G0 => G1; {rate}*G0; G1 => G0; 3*{rate}*G1; => A; 2 + 20*G1; A => ; A; => B; 3; B => ; B; G0 = 1; G1 = 0"
    ds = steady_state(text + "; A = 0; B = 0", tol=1e-8)
    assert_within_tol(ds, "G1", stats.bernoulli(0.25).pmf)
    assert_within_tol(ds, "B", stats.poisson(3).pmf)


@pytest.mark.parametrize("start", [80, 560])
def test_iteration_crosses_a_barrier(iterating, start):
    a, b, c, d = 0.03 / 6, 1e-4 / 54, 600, 3.52
    text = f"=> X; {c} + {a}*X*(X - 1); X => ; {d}*X + {b}*X*(X - 1)*(X - 2); X = {3 * start}"
    exact = balanced(lambda n: c + a * n * (n - 1), lambda n: d * n + b * n * (n - 1) * (n - 2), 3600)
    assert_within_tol(steady_state(text), "X", exact)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize("volume", [6, 12])
def test_iteration_across_a_high_barrier_knows_its_error(iterating, volume, tol):
    a, b, c, d = 0.015 / volume, 1e-4 / 6 / volume**2, 200 * volume, 3.531
    text = f"=> X; {c} + {a}*X*(X - 1); X => ; {d}*X + {b}*X*(X - 1)*(X - 2); X = {560 * volume}"
    exact = balanced(lambda n: c + a * n * (n - 1), lambda n: d * n + b * n * (n - 1) * (n - 2), 1500 * volume)
    ds = steady_state(text, tol=tol)
    assert marginal_error(ds, "X", exact) <= ds["error_estimate"] <= tol


def test_iteration_with_fast_exchange_and_several_classes(iterating):
    fate = "S => G; S; S => ; 3*S; => A; 4*G; A => ; A; A => B; 1e7*A; B => A; 2e7*B; S = 1; G = 0; A = 0; B = 0"
    assert_within_tol(steady_state(fate), "B", lambda n: 0.25 * stats.poisson.pmf(n, 2) + 0.75 * (n == 0))


def test_the_final_size_of_an_epidemic():
    n, beta = 200, 0.012
    visits = np.zeros((n + 1, n + 4))  # the chance of passing through each (S, I)
    visits[n, 2] = 1
    for s in range(n, -1, -1):
        for i in range(n + 2, 0, -1):
            visits[s, i - 1] += visits[s, i] / (1 + beta * s)
            visits[s - 1, i + 1] += visits[s, i] * beta * s / (1 + beta * s)
    assert_within_tol(steady_state(f"S + I => 2 I; {beta}*S*I; I => ; I; S = {n}; I = 2"), "S", table(visits[:, 0]))


def test_a_rare_way_out_of_a_linear_network_is_found():
    steps = "; ".join(f"G{i} => G{i + 1}; G{i}; G{i + 1} => G{i}; 1e3*G{i + 1}; G{i + 1} = 0" for i in range(4))
    ds = steady_state(f"{steps}; G0 = 1; G4 => End; G4; End = 0; => X; 5; X => ; X; X = 0")
    assert_within_tol(ds, "End", lambda n: 1.0 * (n == 1))


@pytest.mark.parametrize(
    "rate", ["sin(time)", "(time % 2 < 1)", "u; u' = 1; u = 0", "u; u = 0; at time > u: u = u + 1"]
)
def test_an_input_times_zero_is_constant(rate):
    text = f"X = 0; X => ; X; a = 1; => X; 4 + a*{rate}"
    assert_within_tol(steady_state(text, parameters={"a": 0}), "X", stats.poisson(4).pmf)


@pytest.mark.parametrize("text", ["S => X; S; S = 1000000; X = 0", "S => ; 1e-5*S; => X; S; S = 1; X = 0"])
def test_a_large_limit_is_not_taken_for_endless_growth(text):
    with pytest.raises(LimitError, match="stopped by max_states"):
        steady_state(text, max_states=40_000)


@pytest.mark.parametrize(("basal", "most", "half", "start"), [(2, 144, 41, 0), (2, 144, 41, 144), (5, 200, 60, 0)])
def test_modes_that_switch_beyond_the_horizon_keep_their_weights(basal, most, half, start):
    """Y is independent, and makes the set too large to look much further."""
    n = np.arange(600.0)
    logs = np.append(0, np.log((basal + most * n**8 / (half**8 + n**8)) / (n + 1)).cumsum())
    exact = np.exp(logs - logs.max())
    text = f"=> X; {basal} + {most}*X^8/({half}^8 + X^8); X => ; X; X = {start}; => Y; 20; Y => ; Y; Y = 0"
    assert marginal_error(steady_state(text), "X", table(exact / exact.sum())) <= 1e-6


@pytest.mark.parametrize("size", ["floor(exponential(0.2))", "poisson(3)"])
def test_bursts_without_decay_have_no_steady_state(size):
    with pytest.raises(LimitError, match="No steady state exists"):
        steady_state(f"=> n X; 1; X = 0; n := {size}", max_states=2000)


def schloegl(volume, start):
    rates = (
        lambda x: 0.015 / volume * x * (x - 1) + 200 * volume,
        lambda x: x * (x - 1) * (x - 2) / (6e4 * volume**2) + 3.5 * x,
    )
    x = np.arange(800.0 * volume)
    logs = np.append(0, np.log(rates[0](x) / rates[1](x + 1)).cumsum())
    p = np.exp(logs - logs.max())
    text = f"=> X; 0.015/{volume}*X*(X - 1) + {200 * volume}; X => ; X*(X - 1)*(X - 2)/{6e4 * volume**2} + 3.5*X"
    return f"{text}; X = {start * volume}", table(p / p.sum())


@pytest.mark.parametrize("start", [85, 560])
def test_a_switch_that_lies_past_the_usual_horizon(start):
    text, exact = schloegl(20, start)
    ds = steady_state(text)
    assert_within_tol(ds, "X", exact)
    assert "cannot be ruled out" in ds.attrs["notes"]


def test_a_mode_that_the_set_only_touches_is_not_taken_for_weighed():
    """The gene V is the stronger, so its mode outlasts U's by dozens of orders of magnitude."""
    ds = steady_state(
        "=> U; 1 + 300/(1 + (V/50)^4); => V; 1 + 350/(1 + (U/50)^4); U => ; U; V => ; V; U = 300; V = 0", tol=1e-3
    )
    assert ds["means"].sel(species="V") == pytest.approx(351, abs=1)


@pytest.mark.parametrize(
    ("text", "mode"),
    [
        (schloegl(100, 85)[0], r"X=5.669e\+04"),
        ("X => 2 X; 2*X; X => ; X + X^2/10000; X = 5000", "X=0"),
        ("=> X; 10; X => ; X; A => B; piecewise(A, X > 500, 0); X = 0; A = 1; B = 0", "A=0, B=1"),
        ("n := poisson(2); => n X; 10 + 1e4*X^4/(8e3^4 + X^4); X => ; X; X = 20", r"X=1.9\d*e\+04"),
    ],
)
def test_a_mode_beyond_every_horizon_is_named(text, mode):
    with pytest.warns(AccuracyWarning, match=f"also lead to .*{mode}"):
        ds = steady_state(text)
    assert ds["error_estimate"] == 2
    assert "may not be the steady state" in ds.attrs["notes"]
