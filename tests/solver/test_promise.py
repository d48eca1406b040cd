"""Every bound is true and every run ends: at extreme scales, and whatever a propagator or a forecast does."""

import math
from dataclasses import replace

import numpy as np
import pytest
from campaign.cases import capped_work, only
from scipy import stats
from truth import IMMIGRATION_DEATH, assert_certified, marginal_error

from sbml_fsp import AccuracyWarning, FixedStep, LimitError, ModelWarning, first_passage, load, solve
from sbml_fsp._solver import headway, reshaping, stepper
from sbml_fsp._solver.propagators.contract import Step

SETTLING = stats.poisson(10 * -math.expm1(-2))


def mean_passage(birth, death, start, level):
    waits = [0.0]
    for x in range(level):
        waits.append((1 + death(x) * waits[-1]) / birth(x))
    return sum(waits[start + 1 :])


def test_a_switch_that_takes_1e17_relaxations():
    text = "=> X; 0.003*X*(X - 1) + 1000; X => ; X*(X - 1)*(X - 2)/1500000 + 3.5*X; X = 425"
    mean = mean_passage(
        lambda x: 0.003 * x * (x - 1) + 1000, lambda x: x * (x - 1) * (x - 2) / 1.5e6 + 3.5 * x, 425, 2500
    )
    ds = first_passage(text, "X >= 2500", 5e16)
    assert abs(ds["cdf"].item() + math.expm1(-5e16 / mean)) <= ds["error_bound"].item() <= 1e-6


def test_a_passage_whose_mean_time_is_1e31():
    mean = mean_passage(lambda x: 10, lambda x: x, 0, 68)
    with capped_work(200):
        ds = first_passage(IMMIGRATION_DEATH, "X >= 68", mean * np.array([0.01, 1, 5]))
    assert 1e30 < mean < 1e32
    assert np.all(np.abs(ds["cdf"] + np.expm1(-ds["time"] / mean)) <= ds["error_bound"])
    assert ds["error_bound"].max() <= 1e-6


def test_bursts_behind_a_fast_switch():
    ds = solve("n := floor(exponential(ln(1.5))); => n X; 2*H; => H; 1e12*(1 - H); X = 0; H = 0", 2, tol=1e-8)
    counts = np.arange(1, 80)[:, None]

    def compound(x):
        return stats.poisson.pmf(counts[:, 0], 4) @ stats.nbinom.pmf(x, counts, 1 / 3) + math.exp(-4) * (x == 0)

    assert_certified(ds, "X", compound, rounding=4e-12)  # this leaves out the wait for the switch


ENDLESS_ONCE = [
    ("=> X; 2; => Y; 1e12; Y => ; 1e12*Y; Y = 0", 2, 1e-9, 4, 100),
    ("=> X; 0.01*sin(time)^2", 100, 1e-6, 0.5 - math.sin(200) / 400, 200),
    ("=> X; 0.03*abs(sin(time))", 30, 1e-6, 0.03 * (19 - math.cos(30 - 9 * math.pi)), 100),
    ("=> X; exp(-((time - 1)/0.1)^2); X => ; X", 2, 1e-6, 0.1 * math.sqrt(math.pi) * math.exp(0.0025 - 1), 100),
    (
        "=> X; 5e6*(1 + sin(time)); X => ; 1e6*X",
        100,
        1e-6,
        5 + 5e6 * (1e6 * math.sin(100) - math.cos(100)) / (1e12 + 1),
        1500,
    ),
    ("=> X; 10; X => ; X", 1e30, 1e-6, 10, 100),
    ("=> X; 10 + exp(-time); X => ; X", 1e30, 1e-6, 10, 300),
    ("=> X; 10*time/(1 + time); X => ; X", 1e30, 1e-6, 10, 500),
]


@pytest.mark.parametrize(("text", "t", "tol", "mean", "most_steps"), ENDLESS_ONCE)
def test_weak_inputs_fast_rates_and_long_times(text, t, tol, mean, most_steps):
    with capped_work(most_steps):
        assert_certified(solve(f"{text}; X = 0", t, tol=tol), "X", stats.poisson(mean).pmf)


def test_a_tol_that_rounding_does_not_allow_is_warned_of():
    with pytest.warns(AccuracyWarning, match="Rounding"):
        ds = solve("=> X; 1e9; X => ; 1e8*X; X = 0", 1e6, tol=1e-13)
    assert marginal_error(ds, "X", stats.poisson(10).pmf) <= ds["error_bound"].item() < 1e-10


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("1 + sin(time)", "steps have a length"),
        ("floor(time) % 2", "steps have a length"),
        ("1 + sin(time/1e28)", "double precision"),
    ],
)
def test_a_run_that_cannot_reach_its_end_stops_with_what_it_has(law, cause, monkeypatch):
    monkeypatch.setattr(headway, "_PATIENCE", 2)
    with capped_work(1500), pytest.raises(LimitError, match=cause) as stop:
        solve(f"=> X; {law}; X => ; X; X = 0", [1, 1e30])
    assert stop.value.partial["time"].values.tolist() == [1]


def test_a_fixed_step_that_is_far_too_short(monkeypatch):
    monkeypatch.setattr(headway, "_PATIENCE", 1)
    with capped_work(1500), pytest.raises(LimitError, match="steps have a length"):
        solve("X => ; X; X = 1", 1.0, method=FixedStep(1e-12, 0.0, 1))


def test_a_late_start_does_not_wait_for_every_switch_before_it():
    assert_certified(solve("=> X; 4*(floor(time) % 2); X = 0", 1e9 + 2, t0=1e9, tol=1e-4), "X", stats.poisson(4).pmf)
    with pytest.raises(LimitError, match="Start earlier"):
        solve("=> X; k; k = 1; X = 0; at (sin(time) > 0): k = 2 - k", 1e15 + 5, t0=1e15)


LIES = {
    "a huge sum": lambda p: 1e135 * p,
    "a little too much": lambda p: (1 + 1e-5) * p,
    "half of the mass": lambda p: p / 2,
    "no number": lambda p: p * np.nan,
    "a negative entry": lambda p: p + np.append([1e-4], np.append(np.zeros(len(p) - 2), -1e-4)),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("liar", ["Krylov", "RationalKrylov"])
def test_a_false_claim_is_not_believed(liar, lie, monkeypatch):
    kind = getattr(stepper, liar)
    honest, told = kind.step, []

    def step(self, request):
        told.append(made := honest(self, request))
        return replace(made, at=lambda offset: LIES[lie](made.at(offset)))

    monkeypatch.setattr(kind, "step", step)
    with only(liar if liar == "RationalKrylov" else None), capped_work(300):
        monkeypatch.setattr(stepper, "_EXPLICIT", stepper._EXPLICIT[liar != "Krylov" :])
        assert_certified(solve("=> X; 100; X => ; 10*X; X = 0", 20.0), "X", stats.poisson(10).pmf)
    assert told


def test_steps_that_always_fail_end_the_run(monkeypatch):
    for kind in (*stepper._EXPLICIT, *stepper._IMPLICIT):
        monkeypatch.setattr(kind, "step", lambda _, request: Step.failed(request.p, request.horizon, 1.0, request.hint))
    with capped_work(40), pytest.raises(LimitError, match="no step, however short") as stop:
        solve(IMMIGRATION_DEATH, [0, 2])
    assert stop.value.partial["time"].values.tolist() == [0]


@pytest.mark.parametrize("law", ["10", "10*(time < 5)*(1 + 1e-20*sin(time))"])
def test_a_set_grows_even_if_its_forecast_is_blind(law, monkeypatch):
    grow = reshaping.grow
    monkeypatch.setattr(
        reshaping, "grow", lambda *arguments, **options: grow(*arguments, **options | {"threshold": np.inf})
    )
    with capped_work(500):
        assert_certified(solve(f"=> X; {law}; X => ; X; X = 0", 2.0), "X", SETTLING.pmf)


@pytest.mark.parametrize("roundings", [-1, 0, 1, 2])
@pytest.mark.parametrize(
    ("law", "zero", "mean"),
    [
        ("sqrt(1 - time)", 1.0, 2 / 3),
        ("sqrt(0.3 - 0.1*time)", 3.0, 2 * math.sqrt(0.3)),
        ("sqrt(1 + 0*X - time)", 1.0, 2 / 3),
    ],
)
def test_a_repaired_root_is_resumed_where_it_ends(law, zero, mean, roundings):
    model = load(f"=> X; {law}; X = 0", invalid_rates="repair")
    with pytest.warns(ModelWarning, match="repaired"):
        ds = solve(model, zero + 1, initial=solve(model, zero + roundings * math.ulp(zero), tol=1e-7))
    assert_certified(ds, "X", stats.poisson(mean).pmf)


@pytest.mark.filterwarnings("ignore::sbml_fsp.AccuracyWarning")
@pytest.mark.parametrize(("fast", "slow", "tol"), [(1e12, 1e-3, 1e-11), (1e13, 1e-2, 1e-9)])
def test_the_noise_of_a_fast_input_does_not_hide_a_slow_one(fast, slow, tol):
    exchange = f"F => X; {fast}*(2 + sin(time/1000))*F; X => F; {fast}*X; F = 1; X = 0"
    ds = solve(f"{exchange}; => Y; {slow}*(1 + cos(3*time)); Y = 0", 5, tol=tol)
    error = 2 * abs(ds["marginal_Y"].values[0, 0] - np.exp(-slow * (5 + np.sin(15) / 3)))
    assert error <= ds["error_bound"].item() < 2 * tol
