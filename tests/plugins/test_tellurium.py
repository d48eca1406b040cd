import math
import subprocess
import sys

import numpy as np
import pytest
import tellurium as te
import tellurium_fsp  # noqa: F401
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS, assert_certified

from sbml_fsp import solve, sweep


def binomial(n, t, rate=1.0):
    return stats.binom(n, math.exp(-rate * t)).pmf


@pytest.mark.parametrize(
    "first", ["import tellurium as te", "import tellurium_fsp, sbml_fsp; sbml_fsp.load('X => ; X; X = 1')"]
)
def test_either_import_order(first):
    program = f"""{first}
import tellurium as te, tellurium_fsp, sbml_fsp
ds = te.loada("=> X; k*ln(exp(2)); k = 3; X = 0; at (time > 1): k = 0").fsp(0, 2, 3)
assert abs(ds.fsp.expectation("X")[-1] - 6) < 1e-4
try:
    sbml_fsp.load(ds.attrs["sbml"].replace("<ln/>", "<gcd/>"))
except sbml_fsp.ModelError as error:
    print(error)
"""
    assert "line" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        ((), {}),
        ((0, 10), {}),
        ((0, 10, 6), {}),
        ((2, 4, 3, ["time", "X"]), {}),
        ((0, 3, ["time", "[X]", "k"]), {}),
        ((), {"start": 1, "end": 2, "steps": 4}),
        ((), {"end": 7, "points": 3, "selections": ["time", "Death"]}),
        ((), {"times": [1, 2, 5]}),
    ],
)
def test_the_argument_forms_and_the_named_array_are_those_of_simulate(args, keywords):
    r = te.loada("compartment c = 2; species X in c; " + IMMIGRATION_DEATH)
    ds, means = r.fsp(*args, **keywords), r.fsp_simulate(*args, **keywords)
    ode = r.simulate(*args, **keywords)  # the model is linear, so its means follow the rate equations
    np.testing.assert_allclose(ds["time"], ode["time"])
    assert (type(means), means.colnames) == (type(ode), ode.colnames)
    np.testing.assert_allclose(np.asarray(means), np.asarray(ode), rtol=1e-4)


def test_the_means_can_be_plotted():
    r = te.loada(IMMIGRATION_DEATH)
    means = r.fsp_simulate(0, 1, 5, seed=3)
    r.plot(means, show=False)
    assert len(te.plotArray(means, show=False)) == 1


def test_edits_and_resets_are_honoured_and_the_runner_is_left_alone():
    r = te.loada("X => ; k*X; X = 2*n; n = 4; k = 2*half; half = 0.5")
    assert_certified(r.fsp(0, 1, 2, parameters={"half": 1, "n": 3}), "X", binomial(6, 1, 2))
    r.k, r.X = 3, 20
    before = r.getCurrentSBML(), r.model.getTime(), r.timeCourseSelections
    assert_certified(r.fsp(0, 1, 2, ["X"], tol=1e-9), "X", binomial(20, 1, 3))
    assert (r.getCurrentSBML(), r.model.getTime(), r.timeCourseSelections) == before
    r.reset()
    assert_certified(r.fsp(0, 1, 2), "X", binomial(8, 1, r.k))
    r["init(X)"] = 13
    r.reset()
    assert_certified(r.fsp(0, 1, 2), "X", binomial(13, 1, r.k))


def test_a_run_goes_on_from_where_the_runner_is():
    r = te.loada("=> X; k; X = 0; k' = 1; k = 0; at (time >= 0), t0=false: X = X + 5")
    assert r.fsp(0, 1, 2)["means"][0].item() == 5
    r.simulate(0, 2, 3)
    r.X = 0
    assert r.fsp(2, 4, 2)["means"][-1].item() == pytest.approx(6, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "edit"),
    [
        ("J: => n X; 1; X = 0; n = 2", ("n", 3)),
        ("J: X => 2 Y; X; X = 9; Y = 0", ("stoich(Y, J)", 3)),
        ("=> X; k; X = 0; k = 1; k' = 1", ("k", 2)),
        ("=> X; k; X = 0; k = 1; at (time > 1): k = 2*k", ("k", 2)),
    ],
)
def test_an_edit_and_a_late_start_mean_what_they_do_to_simulate(text, edit):
    r = te.loada(text)
    r.setValue(*edit)
    np.testing.assert_allclose(np.asarray(r.fsp_simulate(2, 4, 3)), np.asarray(r.simulate(2, 4, 3)), rtol=1e-4)


def test_amounts_are_counts_unless_a_system_size_is_given():
    r = te.loada("unit substance = 1e-3 mole; species X = 6; X => ; X")
    assert_certified(r.fsp(0, 1, 2), "X", binomial(6, 1))
    assert_certified(r.fsp(0, 1, 2, system_size=10), "X", binomial(60, 1))
    assert r.fsp_simulate(0, 1, 2, system_size=10)[0, 1] == 6


def test_agreement_with_a_gillespie_ensemble():
    r = te.loadSBMLModel(str(MODELS / "telegraph.xml"))
    marginal, samples = r.fsp(0, 3, 2).fsp.marginal("mRNA")[-1], []
    r.setIntegrator("gillespie")
    r.integrator.seed = 1
    for _ in range(3000):
        r.reset()
        samples.append(r.gillespie(0, 3, 2, ["time", "mRNA"])[-1, 1])
    empirical = np.searchsorted(np.sort(samples), marginal["count_mRNA"], side="right") / len(samples)
    assert np.abs(empirical - marginal.cumsum()).max() < stats.kstwo.isf(1e-3, len(samples))


def start_of(r, t=0.0):
    ds = r.fsp(t, t + 1e-9, 2).isel(time=0)
    return {name: ds["means"].sel(species=name).item() for name in r.model.getFloatingSpeciesIds()}


def conserving(r):
    r.conservedMoietyAnalysis = True
    return r


EDITS = {
    "a steady state with conservation laws": lambda r: conserving(r).steadyState(),
    "a conserved total": lambda r: conserving(r).setValue("_CSUM0", 40),
    "a dependent amount": lambda r: conserving(r).setValue("B", 7),
    "a steady state": lambda r: r.steadyState(),
    "an amount": lambda r: r.setValue("A", 3),
    "a concentration": lambda r: r.setValue("[B]", 3),
    "a size": lambda r: r.setValue("c", 4),
    "an initial size": lambda r: r.setValue("init(c)", 4),
    "an initial amount": lambda r: r.setValue("init(A)", 6),
    "an initial concentration": lambda r: r.setValue("init([A])", 6),
    "a parameter": lambda r: r.setValue("n", 7),
    "a parameter and a reset": lambda r: (r.setValue("n", 7), r.reset()),
    "an initial parameter": lambda r: r.setValue("init(n)", 7),
    "a dose": lambda r: r.setValue("D", 7),
    "a dose and a reset": lambda r: (r.setValue("D", 7), r.reset()),
    "a full reset": lambda r: (r.setValue("A", 1), r.resetAll()),
    "a new species": lambda r: (r.setValue("A", 1), r.addSpeciesAmount("C", "c", 9)),
    "a new reaction": lambda r: (r.setValue("A", 1), r.addReaction("J", ["A"], [], "A")),
    "a new law": lambda r: (r.setValue("B", 1), r.setKineticLaw("_J0", "2*A")),
    "a new initial assignment": lambda r: r.addInitialAssignment("B", "n"),
    "Gillespie's method": lambda r: (r.setSeed(1), r.gillespie(0, 1)),
}


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    ("edit", "event"),
    # RoadRunner refuses events beside the first four.
    [(edit, "") for edit in EDITS] + [(edit, "at (time >= 0), t0=false: B = B + D") for edit in list(EDITS)[4:]],
)
def test_a_run_starts_from_the_runners_amounts(edit, event, start):
    r = te.loada(f"compartment c = 2; species A in c = 2*n, B in c = 0; A => B; A; B => A; 3*B; n = 5; D = 4; {event}")
    EDITS[edit](r)
    assert start_of(r, start) == pytest.approx({name: r[name] for name in r.model.getFloatingSpeciesIds()})


def test_an_initial_assignment_keeps_its_own_time():
    assert start_of(te.loada("X => ; X; X = 3 + u; u := time"), 2.0) == {"X": 3}


@pytest.mark.parametrize(
    ("events", "start"),
    [
        ("at 3 after (time > 4): X = X + 10", 5),
        ("at 3 after (time > 4): X = X + 10", 0),
        ("at 3 after (time > 4): X = X + 10", 7.25),
        ("at 3 after (time > 4), fromTrigger=false: X = X + 10", 5),
        ("at 3 after (time > 4 && time < 6), persistent=false: X = 1", 5),
        ("at 2.2 after (time % 1 > 0.5), fromTrigger=false: X = X + 1", 5),
        ("at 0.5 after (time > 4): X = X + 10", 5),
        ("at 7.2 after true, t0=false: X = 3", 5),
    ],
)
def test_pending_events_are_those_of_the_runner(events, start):
    r = te.loada(f"X => ; 0*X; X = 100; {events}")
    r.integrator.maximum_time_step = 0.05
    r.simulate(0, 5, 6)
    r.X = 50
    times = [start, *np.arange(7.4, 10, 0.5)]
    ds = r.fsp(times=times)
    resumed = solve(ds.attrs["sbml"], times[2:], initial=ds.isel(time=1))
    expected = r.simulate(times=times)[:, 1]
    np.testing.assert_allclose(ds["means"].sel(species="X")[1:], expected[1:])
    np.testing.assert_allclose(resumed["means"].sel(species="X"), expected[2:])


@pytest.mark.parametrize("delay", ["", "0.5 after"])
def test_parameters_reach_an_event_at_the_start(delay):
    r = te.loada(f"X => ; k*X; X = 0; D = 10; k = 1; at {delay} (time >= 0), t0=false: X = X + D")
    for k in (1, 2):
        r.k = k
        means = sweep(r, 1.0, {"D": [1, 4]})["means"].sel(species="X").values.ravel()
        np.testing.assert_allclose(means, np.array([1, 4]) * math.exp(-k * (0.5 if delay else 1)), rtol=1e-5)


def test_a_continued_run_keeps_its_system_size():
    r = te.loada("=> X; 2; X => ; X; X = 0")
    later = r.fsp(times=[1, 2], initial=r.fsp(0, 1, 2, system_size=10))
    assert_certified(later, "X", stats.poisson(20 * -math.expm1(-2)).pmf)


def test_a_draw_stays_one_until_its_value_is_set():
    r = te.loada("=> X; k; X = poisson(30); k = 2 + 10*bernoulli(0.25)")
    np.testing.assert_allclose(r.fsp(0, 1, 2)["means"].sel(species="X"), [30, 34.5], rtol=1e-5)
    r.X, r.k = 0, 5
    assert_certified(r.fsp(0, 1, 2), "X", stats.poisson(5).pmf)


@pytest.mark.parametrize(("draw", "mean"), [("2 + 10*bernoulli(0.25)", 4.5), ("uniform(10, 16)", 13)])
def test_a_value_that_could_have_been_drawn_is_fixed_too_until_a_reset(draw, mean):
    r = te.loada(f"=> X; k; X = 0; k = {draw}")
    r.k = 12
    r.reset()
    assert_certified(r.fsp(0, 1, 2), "X", stats.poisson(12).pmf)
    r.resetAll()
    assert r.fsp_simulate(0, 1, 2, tol=1e-3)[1, 1] == pytest.approx(mean, rel=1e-3)


def test_a_typed_value_is_no_outcome_of_a_continuous_draw():
    r = te.loada("=> X; k; X = 0; k = lognormal(2.5, 0.3)")
    r.model["k"] = 12
    assert_certified(r.fsp(0, 1, 2), "X", stats.poisson(12).pmf)


def test_the_means_of_a_part():
    r = te.loada("=> X; 1; => Y; X; X = 0; Y = 0")
    assert r.fsp_simulate(0, 1, 2, species=["X"]).colnames == ["time", "[X]"]
