"""Rates that change with time."""

import math

import numpy as np
import pytest
from examples import BIRTH_RATES
from scipy import stats
from scipy.integrate import quad, solve_ivp
from truth import ROUNDING, Chain, assert_certified, marginal_error

from sbml_fsp import FixedStep, ModelError, ModelWarning, UnsupportedModelError, load, solve


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize(("rate", "t", "mean"), BIRTH_RATES)
def test_inhomogeneous_poisson_process(rate, t, mean, tol, work_done):
    # A condition that only grazes its threshold holds for the root of a rounding, and an equality for 64 of them.
    # A rate rule is integrated.
    rounding = 1e-7 if ">= 1" in rate else 1e-10 if "==" in rate or "'" in rate else ROUNDING
    assert_certified(solve(f"X = 0; => X; {rate}", t, tol=tol), "X", stats.poisson(mean).pmf, rounding)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_a_driven_gene_at_every_output_time(tol):
    ds = solve("=> X; 30*(1 + cos(2*time)); X => ; X; X = 0", np.linspace(0, 6, 25), tol=tol)
    for t in ds["time"].values:
        mean = quad(lambda s, t=t: 30 * (1 + math.cos(2 * s)) * math.exp(s - t), 0, t, epsabs=1e-13)[0]
        assert_certified(ds.sel(time=t), "X", stats.poisson(mean).pmf)


@pytest.mark.parametrize(
    ("law", "rate", "breaks"),
    [
        ("A*time/(1 + A*time)", lambda a, t: a * t / (1 + a * t), [0, 3]),
        ("A*(1.5 + sin(time + A))", lambda a, t: a * (1.5 + math.sin(t + a)), [0, 3]),
        ("A*max(0, time - A/4)", lambda a, t: a * max(0, t - a / 4), [*np.arange(9) / 4, 3]),
        ("A*exp(-time)/(2 + A)", lambda a, t: a * math.exp(-t) / (2 + a), [0, 3]),
    ],
)
def test_rates_that_mix_time_and_counts(law, rate, breaks):
    chain = Chain(
        [8], lambda s, t: [((s[0] - 1,), rate(s[0], t))] * (s[0] > 0) + [((s[0] + 1,), 8 - s[0])] * (s[0] < 8)
    )
    ds = solve(f"A => B; {law}; B => A; B; A = 8; B = 0", 3.0, tol=1e-7).isel(time=0)
    assert chain.distance(ds, chain.driven(breaks), ["A"]) <= ds["error_bound"] + 1e-11
    assert ds["error_bound"] <= 1e-7


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
@pytest.mark.parametrize("binding", ["1e5", "1e4*(2 + sin(time))"])
def test_stiff_and_varying_at_once(binding, tol, work_done):
    """Molecules do not interact, so the counts are Poisson with the means of the rate equations."""

    def matrix(t, _=None):
        on = 1e5 if binding == "1e5" else 1e4 * (2 + math.sin(t))
        return np.array([[-on, 1e5], [on, -1e5 - 1]])

    def drift(t, means):
        return matrix(t) @ means + [3 * (1 + math.cos(2 * t)), 0]

    times = [0.7, 3.0]
    means = solve_ivp(drift, (0, 3), [0, 0], "Radau", times, jac=matrix, rtol=1e-12, atol=1e-13).y[0]
    text = f"=> A; 3*(1 + cos(2*time)); A => B; {binding}*A; B => A; 1e5*B; B => ; B; A = 0; B = 0"
    ds = solve(text, times, tol=tol)
    for t, mean in zip(times, means, strict=True):
        assert_certified(ds.sel(time=t), "A", stats.poisson(mean).pmf, rounding=1e-10)
    assert work_done["steps"] < 1000  # explicit ones would be over 50,000


def test_fixed_step_with_a_varying_rate():
    ds = solve("=> X; 2*time; X = 0", 2.0, tol=1e-4, method=FixedStep(0.1, 1e-8, 8))
    assert_certified(ds, "X", stats.poisson(4).pmf)


def test_a_later_start_keeps_the_models_clock():
    assert_certified(solve("=> X; 2*time; X = 0", 3.0, t0=1.0), "X", stats.poisson(8).pmf)
    assert_certified(solve("=> X; k; k = 0; X = 0; at (time > 1): k = 3", 4.0, t0=2.0), "X", stats.poisson(6).pmf)
    assert_certified(solve("=> X; 2; X = 0", 0.0, t0=-2.0), "X", stats.poisson(4).pmf)


def test_propensities_follow_the_timeline():
    model = load("=> X; k + g*time; X = 0; k' = 2; k = 0; g = 0; at (time >= 2): g = 10")
    assert [model.propensities([[0]], t).item() for t in (0, 1, 2)] == pytest.approx([0, 2, 24])


@pytest.mark.parametrize("law", ["2 - time", "(2 - time)*(1 + X)", "2 - time*(1 + X)", "sqrt(2 - time)"])
def test_a_rate_that_goes_wrong_in_time_is_named(law, work_done):
    with pytest.raises(ModelError, match="Reaction Fading has the rate"):
        solve(f"Fading: => X; {law}; X = 0", 3.0)


@pytest.mark.parametrize("law", ["1/sqrt(time)", "1/sqrt(abs(time - 1))"])
def test_an_unbounded_rate_is_named(law, work_done):
    with pytest.raises(ModelError, match="Reaction Spike"):
        solve(f"Spike: => X; {law}; X = 0", 3.0)


@pytest.mark.filterwarnings("ignore::sbml_fsp.AccuracyWarning")
@pytest.mark.parametrize("t0", [1e7, 1e9])
def test_the_rounding_of_a_late_time_is_in_the_bound(t0, work_done):
    ds = solve("=> X; 1 + sin(time); X = 0", t0 + 5, t0=t0, tol=1e-10)
    exact = stats.poisson(5 + math.cos(t0) - math.cos(t0 + 5))
    assert marginal_error(ds, "X", exact.pmf) <= ds["error_bound"].item() < 1e-13 * t0


def test_a_rate_may_go_wrong_after_the_end():
    assert_certified(solve("=> X; 2 - time; X = 0", 2.0), "X", stats.poisson(2).pmf)


def test_a_varying_rate_is_blocked_at_zero_too():
    with pytest.warns(ModelWarning, match="blocked"):
        ds = solve("X => ; 2*time; X = 1", 1.0)
    assert_certified(ds, "X", stats.bernoulli(math.exp(-1)).pmf)


def test_a_rate_rule_that_blows_up_or_chatters_is_refused():
    with pytest.raises(ModelError, match="rate rule for k"):
        solve("=> X; 1; X = 0; k' = k^2; k = 1", 2.0)
    with pytest.raises(UnsupportedModelError, match="back and forth"):
        solve("=> X; k; X = 0; k' = piecewise(1, k < 1, -1); k = 0", 2.0)
