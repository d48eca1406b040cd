"""Likelihoods of cells that each draw a parameter from a continuous law."""

import numpy as np
import pandas as pd
import pytest
from campaign.populations import check_population, draw_population_case
from scipy import optimize, stats

import sbml_fsp
from sbml_fsp import AccuracyWarning, Likelihood

GENE = "=> X; k; X => ; X; X = 0; k = gamma(a, b); a = 3; b = 4"
COUNTS = stats.nbinom.rvs(3, 1 / 5, size=400, random_state=0)
CELLS = pd.DataFrame({"X": COUNTS})


def exact(a=3, b=4, counts=COUNTS):
    return stats.nbinom.logpmf(counts, a, 1 / (1 + b)).sum()


def assert_right(ds, truth):
    assert abs(ds["log_likelihood"] - truth) <= ds["error_estimate"] + 1e-9 <= 0.01


@pytest.mark.parametrize("seed", [1, 2, 2046, 2076])
def test_a_random_population(seed):
    check_population(draw_population_case(seed))


def test_a_count_far_in_the_tail_of_the_draw():
    counts = [0, 5, 600]
    assert_right(Likelihood(GENE, pd.DataFrame({"X": counts})).evaluate(), exact(counts=counts))


def test_a_fit_of_the_law_with_its_errors_and_its_prediction():
    fit = Likelihood(GENE, CELLS).fit({"a": (1, 2, 30), "b": (0.5, 10)}, threads=1)
    best = optimize.minimize(lambda x: -exact(*x), [3, 4], method="Nelder-Mead").x
    np.testing.assert_allclose(fit["estimate"], best, rtol=2e-3)
    levels, steps = np.arange(300), 1e-5 * np.eye(2)

    def law(x):
        return stats.nbinom(x[0], 1 / (1 + x[1]))

    scores = np.array([law(best + h).logpmf(levels) - law(best - h).logpmf(levels) for h in steps]) / 2e-5
    information = (scores * law(best).pmf(levels)) @ scores.T
    np.testing.assert_allclose(fit["covariance"], np.linalg.inv(len(COUNTS) * information), rtol=0.02)
    np.testing.assert_allclose(fit["predicted_X"], law(best).pmf(fit["count_X"]), atol=1e-4)
    assert fit["p_value"] > 0.01
    with pytest.raises(ValueError, match="must be a formula of the fit's free"):
        Likelihood(GENE, CELLS).profile(fit, "k/b", threads=1)
    found = sbml_fsp.fisher_information(GENE, None, ["a", "b"], parameters={"a": best[0], "b": best[1]}, tol=1e-4)
    np.testing.assert_allclose(found["information"], information, rtol=1e-3)


def test_sensitivities_by_the_law():
    ds = sbml_fsp.sensitivities(GENE, 1, ["a", "b"], tol=1e-3)
    np.testing.assert_allclose(ds["d_means"].values.ravel(), np.array([4, 3]) * -np.expm1(-1), rtol=1e-3)


def test_a_drawn_parameter_is_fixed_by_a_value_and_has_no_derivative_without_one():
    like = Likelihood(GENE, CELLS)
    assert_right(like.evaluate({"k": 12}, wrt=["k"]), stats.poisson.logpmf(COUNTS, 12).sum())
    with pytest.raises(ValueError, match=r"Each cell has its own k.*parameters of its law"):
        like.evaluate(wrt=["k"])
    discrete = Likelihood("=> X; k; X => ; X; X = 0; k = 2 + 10*bernoulli(0.5)", CELLS, parameters={"k": 5})
    assert_right(discrete.evaluate({"k": 12}), stats.poisson.logpmf(COUNTS, 12).sum())


def test_conditions_treatments_and_capture_act_on_each_cell_s_own_value():
    cells = CELLS.assign(condition="drug", time=1.0)
    like = Likelihood(GENE, cells, initial="steady", conditions={"drug": {"k": "k/2"}}, capture=0.8)
    assert_right(like.evaluate(), exact(b=1.6))
    like = Likelihood(GENE, cells, initial="steady", treatments={"drug": {"k": "k/2"}})
    assert_right(like.evaluate(), exact(b=2 + 2 * np.exp(-1)))
    with pytest.raises(ValueError, match="cannot change the law of k"):
        Likelihood(GENE, cells, treatments={"drug": {"b": 1}}).evaluate()


def test_a_covariate_in_the_law():
    sizes = np.resize([2.0, 5.0], len(COUNTS))
    assert_right(Likelihood(GENE, CELLS.assign(size=sizes), covariates={"b": "size"}).evaluate(), exact(b=sizes))


def test_a_start_that_follows_the_draw():
    model = "X => ; X; X = poisson(k); k = gamma(a, b); a = 3; b = 8"
    ds = Likelihood(model, CELLS.assign(time=np.log(2))).evaluate(wrt=["a"])
    assert_right(ds, exact())
    assert ds["gradient"].item() == pytest.approx((exact(a=3 + 1e-5) - exact(a=3 - 1e-5)) / 2e-5, abs=0.01)


def test_two_draws():
    model = "=> X; k + m; X => ; X; X = 0; k = gamma(4, b); m = gamma(6, b); b = 1"
    ds = Likelihood(model, CELLS[:20]).evaluate(wrt=["b"])
    assert_right(ds, exact(10, 1, COUNTS[:20]))
    assert ds["gradient"].item() == pytest.approx((COUNTS[:20] - 10).sum() / 2, abs=0.01)


def test_a_jump_in_the_draw_has_a_true_estimate(monkeypatch):
    monkeypatch.setattr("sbml_fsp._inference.population._MOST_NODES", (60,))
    model = "=> X; piecewise(3, u < 0.3, 15); X => ; X; X = 0; u = uniform(0, 1)"
    with pytest.warns(AccuracyWarning):
        ds = Likelihood(model, CELLS).evaluate()
    truth = np.log(0.3 * stats.poisson.pmf(COUNTS, 3) + 0.7 * stats.poisson.pmf(COUNTS, 15)).sum()
    assert abs(ds["log_likelihood"] - truth) <= ds["error_estimate"]
