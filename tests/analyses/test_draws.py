"""Random draws in stoichiometries, events and initial values."""

import math
import operator

import numpy as np
import pytest
import tellurium as te
import tellurium_fsp  # noqa: F401
from examples import DRAWS, FUNCTIONS
from scipy import stats
from truth import Chain, assert_certified, marginal_error, table

from sbml_fsp import (
    FixedStep,
    ModelError,
    UnsupportedModelError,
    ensemble,
    first_passage,
    load,
    solve,
    steady_state,
    sweep,
)

GEOMETRIC = "n := floor(exponential(ln(1 + 1/b)))"
BURSTY = f"=> n X; k; X => ; X; {GEOMETRIC}; k = 2; b = 10; X = 0"
# An event that never fires makes the solver list a burst's outcomes, in place of relaying it.
BOTH_WAYS = pytest.mark.parametrize("listing", ["", "; at X < 0: X = 0"], ids=["relayed", "listed"])


def compound(mean_jumps, jump, top=1500):
    """The compound Poisson law, by Panjer's recursion."""
    f, p = jump(np.arange(top)), np.zeros(top)
    p[0] = math.exp(-mean_jumps * (1 - f[0]))
    for n in range(1, top):
        p[n] = mean_jumps / n * (np.arange(1, n + 1) * f[1 : n + 1]) @ p[n - 1 :: -1]
    return table(p)


def bursty_at(t, k, b, top=4096):
    """From its generating function."""
    z = np.exp(2j * np.pi * np.arange(top) / top)
    return table(np.fft.fft(((1 + b * math.exp(-t) * (1 - z)) / (1 + b * (1 - z))) ** k).real / top)


@BOTH_WAYS
def test_geometric_bursts_settle_to_a_negative_binomial(listing):
    ds = steady_state(BURSTY + listing, tol=1e-8)
    assert marginal_error(ds, "X", stats.nbinom(2, 1 / 11).pmf) <= ds["error_estimate"] + 1e-13 <= 1e-8
    assert ds["counted"].values.tolist() == ["X"]


@BOTH_WAYS
@pytest.mark.parametrize(("b", "tol"), [(0.3, 1e-9), (10, 1e-4), (10, 1e-9)])
def test_geometric_bursts_over_time(listing, b, tol, work_done):
    ds = solve(BURSTY + listing, [0.01, 0.7, 30], parameters={"b": b}, tol=tol)
    for t in ds["time"].values:
        assert_certified(ds.sel(time=t), "X", bursty_at(t, 2, b), rounding=2e-12)


def test_the_largest_burst_follows_the_parameters():
    grid = sweep(BURSTY, 1, {"b": [0, 1, 100]}, threads=1)
    np.testing.assert_allclose(grid["means"].squeeze(), 2 * grid["b"] * -math.expm1(-1), rtol=1e-4)


@pytest.mark.parametrize("draw", DRAWS)
def test_each_draw_in_each_place(draw):
    assert_certified(solve(f"{FUNCTIONS}X => ; 0*X; X = {draw}", 1, tol=1e-9), "X", DRAWS[draw])
    assert_certified(solve(f"{FUNCTIONS}X => ; 0*X; X = 0; at time > 1: X = {draw}", 2, tol=1e-9), "X", DRAWS[draw])
    assert_certified(solve(f"{FUNCTIONS}=> n X; 1.5; X = 0; n := {draw}", 2, tol=1e-8), "X", compound(3, DRAWS[draw]))


@pytest.mark.parametrize("rate", ["1 + sin(time)", "1 + sin(time + 0*X)"], ids=["separable", "not separable"])
@pytest.mark.parametrize("draw", ["poisson(6)", "ceil(exponential(0.5))"])
def test_compound_poisson_under_a_varying_rate(draw, rate):
    ds = solve(f"=> n X; {rate}; X = 0; n := {draw}", 4, tol=1e-8)
    assert_certified(ds, "X", compound(5 - math.cos(4), DRAWS[draw]))


@pytest.mark.parametrize("draw", ["poisson(6)", "ceil(exponential(0.5))"])
def test_bursts_beside_a_stiff_and_varying_part(draw, work_done):
    text = f"=> n X; 1 + sin(time); X = 0; n := {draw}; A => B; 1e6*(2 + cos(time))*A; B => A; 1e6*B; A = 1; B = 0"
    assert_certified(solve(text, 2, tol=1e-6), "X", compound(3 - math.cos(2), DRAWS[draw]))


# A draw, with `zero` for what makes it certain, and its value.
NO_SPREAD = {
    "normal(3, zero)": 3,
    "normal(0.3, zero)/0.1": 3,
    "6 - laplace(3, zero)": 3,
    "cauchy(2.5, zero)": 2.5,
    "uniform(3, 3 + zero)": 3,
    "lognormal(ln(5), zero)": 5,
    "normal(0, 1, 3, 3 + zero)": 3,
    "3 + 2*zero*normal(0, 1)": 3,
    "3 + exponential(zero^-1)": 3,
    "3 + gamma(2, zero)": 3,
    "3 + gamma(zero, 2)": 3,
    "3 + chisquare(zero)": 3,
    "3 + rayleigh(zero)": 3,
    "3 + poisson(zero)": 3,
    "binomial(3, 1 - zero)": 3,
}
RELATIONS = dict(zip(["<", "<=", ">", ">=", "==", "!="], ["lt", "le", "gt", "ge", "eq", "ne"], strict=True))


@pytest.mark.parametrize("zero", ["0", "zero"])
@pytest.mark.parametrize("draw", NO_SPREAD)
def test_a_draw_with_no_spread_is_its_mean(draw, zero):
    mean, draw = NO_SPREAD[draw], draw.replace("zero", zero)
    cases = {f"floor({draw})": math.floor(mean), f"ceil({draw})": math.ceil(mean)}
    for sign, name in RELATIONS.items():
        for other in (mean, mean + 1, mean - 1) if draw.startswith("normal(3") else (mean,):
            cases[f"piecewise(1, {draw} {sign} {other}, 0)"] = getattr(operator, name)(mean, other)
    model = load("zero = 0; " + "; ".join(f"X{i} => ; 0; X{i} = {text}" for i, text in enumerate(cases)))
    for ds in (solve(model, 0), ensemble(model, 0, runs=2, seed=0)):
        assert dict(zip(cases, ds["means"].values[0], strict=True)) == cases


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("X => ; 0; X = normal(5, 0)", 5),
        ("X => ; 0; z := normal(3, 0); X = piecewise(1, 2 < z && z <= 3, 0)", 1),
        ("X => ; 0; X = piecewise(1, normal(3, 0) == uniform(3, 3), 0)", 1),
        ("X => ; 0; X = piecewise(1, normal(3, 1) == 3, 0)", 0),
        ("=> n X; 1; X = 0; b = 0; n := ceil(exponential(1/b))", 0),
        ("=> X; 0; X = 2; sd = 0; at time > 0.5: X = piecewise(7, normal(X, sd) >= 2, 0)", 7),
    ],
)
def test_no_spread_in_other_forms(text, mean):
    assert solve(text, 1)["means"].item() == ensemble(text, 1, runs=9, seed=0)["means"].item() == mean


@pytest.mark.parametrize(
    "draw", ["poisson(0, 3, 3)", "floor(normal(3, 0, 5, 5))", "poisson(2, 2.2, 2.8)", "floor(gamma(2, 1, -2, -1))"]
)
@pytest.mark.parametrize("run", [solve, ensemble])
def test_limits_that_leave_no_value_are_refused(draw, run):
    with pytest.raises(ModelError, match="initial draw of X"):
        run(f"X => ; 0; X = {draw}", 1)


def test_an_event_on_counts_draws():
    text = "=> B; 1.5; X = 0; B = 0; species X; at B > 0: X = X + poisson(6), B = 0"
    assert_certified(solve(text, 2, tol=1e-8), "X", compound(3, DRAWS["poisson(6)"]))


def test_poisson_counts_survive_repeated_division():
    text = "=> X; 20; X = 0; next = 1; at time >= next: X = binomial(X, 0.5), next = next + 1"
    ds, mean = solve(text, np.arange(1, 9), tol=1e-9), 0
    for t in range(1, 9):
        mean = (mean + 20) / 2
        assert_certified(ds.sel(time=t), "X", stats.poisson(mean).pmf)
    resumed = solve(ds.attrs["sbml"], 9.5, initial=ds, tol=1e-8)
    assert_certified(resumed, "X", stats.poisson((mean + 20) / 2 + 10).pmf)


def test_a_value_that_is_used_twice_is_one_draw():
    ds = solve("X => Y; 0*X; X = 30; Y = 0; kept := binomial(X, 0.4); at time > 1: X = kept, Y = X - kept", 2)
    assert ds.fsp.probability("X + Y == 30") == pytest.approx(1, abs=1e-13)
    assert_certified(ds, "Y", stats.binom(30, 0.6).pmf)
    ds = solve("X => Y; 0*X; X = poisson(9); Y = X; Z => ; 0*Z; Z = poisson(9)", 0, tol=1e-9)
    np.testing.assert_allclose(ds["covariances"][0], [[9, 9, 0], [9, 9, 0], [0, 0, 9]], atol=1e-6)


def test_division_at_a_size_against_a_dense_chain():
    def jumps(state, t):
        halves = [((k,), 5 * stats.binom.pmf(k, 12, 0.5)) for k in range(13)]
        return halves if state == (11,) else [((state[0] + 1,), 5.0 * (state[0] < 11))][: state[0] < 11]

    chain, text = Chain([0], jumps), "=> X; 5*(X < 12); X = 0; at X == 12: X = binomial(X, 0.5)"
    ds = solve(text, 6, tol=1e-9)
    assert chain.distance(ds.isel(time=0), chain.at(6), ["X"]) <= ds["error_bound"] + 1e-13 <= 1e-9
    fixed = solve(text, 6, method=FixedStep(0.5, 0, 13))
    assert chain.distance(fixed.isel(time=0), chain.at(6), ["X"]) <= fixed["error_bound"] + 1e-13 <= 1e-6


def test_a_draw_may_use_counts_and_take_molecules_away():
    text = "n X => ; 1; X = 20; n := binomial(X, 0.3)"
    mixture = sum(stats.poisson.pmf(j, 2) * stats.binom.pmf(np.arange(21), 20, 0.7**j) for j in range(60))
    assert_certified(solve(text, 2, tol=1e-9), "X", table(mixture))


def test_a_drawn_parameter_gives_a_mixture():
    def mixture(factor):
        return lambda n: 0.75 * stats.poisson.pmf(n, 2.5 * factor) + 0.25 * stats.poisson.pmf(n, 12.5 * factor)

    model = load("=> X; rate; X => ; X; X = 0; k = 2 + 10*bernoulli(0.25); rate = k + 0.5")
    ds = solve(model, 1, tol=1e-9)
    assert_certified(ds, "X", mixture(-math.expm1(-1)))
    assert ds.fsp.expectation("k") == pytest.approx(4.5)
    assert marginal_error(steady_state(model), "X", mixture(1)) <= 1e-6
    assert "k_draw" in repr(model)


def test_a_parameter_that_an_event_draws_again():
    text = "=> X; k; X = 0; k = 0.5 + 4*bernoulli(0.5); at time >= 1: k = 0.5 + 4*bernoulli(0.5)"
    exact = sum(stats.poisson.pmf(np.arange(99), a + b) for a in (0.5, 4.5) for b in (0.5, 4.5)) / 4
    assert_certified(solve(text, 2, tol=1e-9), "X", table(exact))
    assert_certified(
        solve(text, 2, t0=1.5, tol=1e-9), "X", lambda n: (stats.poisson.pmf(n, 0.25) + stats.poisson.pmf(n, 2.25)) / 2
    )


def test_a_stoichiometry_that_is_drawn_once_for_each_cell():
    ds = solve("=> n X; 1; X = 0; n = 1 + bernoulli(0.5)", 3, tol=1e-9)
    assert_certified(ds, "X", lambda n: (stats.poisson.pmf(n, 3) + stats.poisson.pmf(n / 2, 3)) / 2)


def test_the_first_passage_of_a_bursty_gene():
    """Without decay, the bursts until X >= 30 number 1 plus a Poisson count with the mean 30/b."""
    times, extra = np.array([0.5, 2, 6]), np.arange(80)[:, None]
    ds = first_passage(f"=> n X; 2; X = 0; {GEOMETRIC}; b = 10", "X >= 30", times, tol=1e-9)
    bursts = stats.nbinom.pmf(extra, 30, 10 / 11)
    assert np.all(
        abs(ds["cdf"] - (bursts * stats.gamma.cdf(times, 1 + extra, scale=0.5)).sum(0)) <= ds["error_bound"] + 1e-13
    )
    np.testing.assert_allclose(ds["density"], (bursts * stats.gamma.pdf(times, 1 + extra, scale=0.5)).sum(0), atol=1e-7)


def test_a_runner_keeps_its_draws_until_it_is_edited_or_has_run():
    runner = te.loada(f"=> n X; 0; X => ; 0*X; {GEOMETRIC}; b = 3; X = poisson(m); m = 30")
    assert_certified(runner.fsp(0, 1, 2), "X", stats.poisson(30).pmf)
    assert_certified(runner.fsp(0, 1, 2, parameters={"m": 5}), "X", stats.poisson(5).pmf)
    runner.X = 1000
    assert runner.fsp(0, 1, 2)["means"][-1] == 1000
    assert_certified(te.loada(BURSTY).fsp(0, 1, 2), "X", bursty_at(1, 2, 10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("J: => X; poisson(3); X = 0", r"law of J holds the draw poisson.*initial assignment"),
        ("J: => X; k; k := floor(normal(3, 1)); X = 0", "law of J holds the draw normal"),
        ("=> X; k; k = gamma(2, 1 + bernoulli(0.5)); X = 0", r"value of k has a continuous outcome.*floor\(10\*gamma"),
        ("J: => n X; 1; n := exponential(1); X = 0", "stoichiometry of J has a continuous outcome"),
        ("J: => n X; 1; n := floor(exp(normal(1, 1))); X = 0", "continuous outcome"),
        ("=> X; 1; X = 0; E: at time > 1: X = normal(5, 1)", "Event E has a continuous outcome"),
        ("=> X; 1; X = 0; E: at X > poisson(3): X = 0", "trigger or the priority of event E"),
        ("=> X; 1; X = 0; E: at poisson(3) after time > 1: X = 0", "Event E is delayed"),
        ("J: => n X; 1; n := poisson(time); X = 0", "changes continuously with time"),
        ("=> n X + m Y; 1; z := uniform(0, 9); n := floor(z); m := floor(z/2); X = 0; Y = 0", "in several ways"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(UnsupportedModelError, match=message):
        load(text)


def test_the_way_out_of_a_continuous_draw_works():
    ds = solve("=> X; k; k = floor(10*gamma(2, 1) + 0.5)/10; X = 0", 1, tol=1e-4)
    assert ds["means"].item() == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("J: => n X; 1; n := bernoulli(X/2.5 + 0.5); X = 0", "stoichiometry of J.*X=2"),
        ("J: => n X; 1; n := poisson(4)/2; X = 0", "stoichiometry of J is no whole number"),
        ("=> X; 1; X = 0; E: at time > 1: X = binomial(X, 2)", "Event E has a draw with invalid arguments"),
        ("=> X; 1; X = 0; E: at X > 1: X = floor(normal(0, 1))", "Event E assigns an amount that is negative"),
        ("X => ; X; X = floor(normal(2, 1))", "initial draw of X"),
    ],
)
def test_a_draw_that_fails_is_named(text, message):
    with pytest.raises(ModelError, match=message):
        solve(text, 3)
