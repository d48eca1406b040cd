"""Formulas as observables, and SBML names in place of ids."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import ModelError, first_passage, load, solve, sweep
from sbml_fsp._cli import main

EXPORT = r"""
r1: => __s0; p1; r2: __s0 => __s1; __s0; __s0 = 0; __s1 = 0; p1 = 4; p2 = 1; p3 = 1; total := __s0 + __s1
__s0 is "A(b=None) $x^$"; __s1 is "_cytosolic"; p1 is "rate of A"; p2 is "twin"; p3 is "twin"; total is "all A"
r2 is "export"
"""
NUCLEAR = "A(b=None) $x^$"


@pytest.fixture(scope="module")
def ds():
    return solve(EXPORT, [0, 1, 2], tol=1e-10)


@pytest.mark.parametrize("text", ["total", "all A", "__s0 + __s1", f'"{NUCLEAR}" + _cytosolic'])
def test_the_marginal_of_a_formula(ds, text):
    marginal = ds.fsp.marginal(text).sel(time=2)
    np.testing.assert_allclose(marginal, stats.poisson.pmf(marginal[marginal.dims[0]], 8), atol=1e-10)
    assert ds.fsp.quantile(text, 0.9).sel(time=2) == stats.poisson.ppf(0.9, 8)


def test_a_joint_of_formulas_may_be_negative(ds):
    joint = ds.sel(time=1).fsp.joint("total", "__s0 - __s1")
    difference, nuclear = joint.sum("count_total"), 4 * -math.expm1(-1)
    np.testing.assert_allclose(
        difference, stats.skellam.pmf(difference[difference.dims[0]], nuclear, 4 - nuclear), atol=1e-10
    )


def test_a_formula_over_a_sweep():
    grid = sweep(IMMIGRATION_DEATH, 50, {"k": [1, 2]}, threads=1)
    assert grid.fsp.marginal("k*X").sel({"k": 2, "count_k*X": 6}) == pytest.approx(stats.poisson.pmf(3, 2), abs=1e-6)


def test_a_fractional_formula_is_refused(ds):
    with pytest.raises(ValueError, match=r"0\.5, which is no whole number.*floor"):
        ds.fsp.marginal("total/2")


def test_a_name_stands_for_its_id(ds):
    assert ds.fsp.marginal(NUCLEAR).dims == ("time", "count___s0")
    assert ds.fsp.probability(f"{NUCLEAR} > rate of A").equals(ds.fsp.probability("__s0 > p1"))
    named = solve(
        load(EXPORT, reversible={"export": "forward"}),
        1,
        parameters={"rate of A": 0},
        initial={NUCLEAR: 9},
        species=[NUCLEAR],
    )
    assert named["means"].sel(species="__s0") == pytest.approx(9 / math.e, abs=1e-5)
    assert sweep(EXPORT, 1, {"rate of A": [1, 2]}, threads=1)["means"].dims[0] == "p1"
    assert first_passage(EXPORT, "all A > 0", 1)["cdf"] == pytest.approx(-math.expm1(-4), abs=1e-6)


def test_a_name_must_be_unique_and_given_once():
    with pytest.raises(ValueError, match="belongs to p2 and p3"):
        solve(EXPORT, 1, parameters={"twin": 2})
    with pytest.raises(ValueError, match="both by its id and by its name"):
        solve(EXPORT, 1, parameters={"p1": 2, "rate of A": 3})


def test_names_are_shown_as_plain_text(ds):
    figure = Figure()
    axes = figure.subplots(4)
    ds.fsp.plot([NUCLEAR, "__s1", "total"], ax=axes[0])
    ds.fsp.plot_marginal(NUCLEAR, ax=axes[1])
    ds.fsp.plot_marginal("total", 2, ax=axes[2])
    ds.fsp.plot_joint("total", NUCLEAR, ax=axes[3])
    figure.draw_without_rendering()
    shown = [text.get_text() for text in axes[0].get_legend().get_texts()]
    assert shown == [r"A(b=None) \$x^\$", "_cytosolic", "all A"]


def test_names_in_messages_and_summaries(capsys):
    with pytest.raises(ModelError, match=r"__s1 \(_cytosolic\)=0"):
        solve(EXPORT, 1, parameters={"p1": -1})
    assert main(["solve", EXPORT, "--t-end", "1", "--set", f"{NUCLEAR}=5"]) == 0
    assert NUCLEAR in capsys.readouterr().out
