import math
import subprocess
import sys

import numpy as np
import pytest
import tellurium as te
import tellurium_fsp  # noqa: F401
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS, assert_certified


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
