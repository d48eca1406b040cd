"""Parameters that each cell draws from a continuous law."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import sbml_fsp
from sbml_fsp import AccuracyWarning, LimitError, ModelError, UnsupportedModelError

GENE = "=> X; k; X => ; X; X = 0; k = gamma(a, b); a = 3; b = 2"


def gene_law(t, a=3, b=2):
    return stats.nbinom(a, 1 / (1 + b * -np.expm1(-t)))


def distance(marginal, law):
    exact = law.pmf(marginal[marginal.dims[0]].values)
    return np.abs(marginal.values - exact).sum() + 1 - exact.sum()


def test_a_time_course_is_the_mixture_and_says_that_its_bound_rests_on_an_estimate(tmp_path):
    ds = sbml_fsp.solve(GENE, [0.5, 2])
    for t in (0.5, 2):
        assert distance(ds.fsp.marginal("X").sel(time=t), gene_law(t)) <= ds["error_bound"].sel(time=t) <= 1e-6
    assert ds["variances"][1, 0] == pytest.approx(gene_law(2).var(), rel=1e-4)
    assert ds["covariances"][1, 0, 0] == pytest.approx(gene_law(2).var(), rel=1e-4)
    assert "estimated error of the integral" in ds["error_bound"].attrs["long_name"]
    assert "k" not in json.loads(ds.attrs["parameters"])
    ds.to_netcdf(tmp_path / "mixed.nc")
    opened = sbml_fsp.open_result(tmp_path / "mixed.nc")
    assert opened.fsp.expectation("a*X")[1] == pytest.approx(3 * gene_law(2).mean(), rel=1e-4)
    with pytest.raises(ValueError, match="Each cell has its own k"):
        opened.fsp.expectation("k*X")
    with pytest.raises(UnsupportedModelError, match=r"Continuing a result.*own k"):
        sbml_fsp.solve(GENE, 3, initial=opened)
    later = sbml_fsp.solve(GENE, 3, initial=opened, parameters={"k": 0}, tol=1e-5)
    assert "estimated error of the integral" in later["error_bound"].attrs["long_name"]


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("normal(1, 2, 0, inf)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("normal(-9, 1, 0, 1)", stats.truncnorm(9, 10, -9, 1)),
        ("lognormal(0, 0.3)", stats.lognorm(0.3)),
        ("exponential(2, 0, 1)", stats.truncexpon(2, scale=0.5)),
        ("chisquare(3)", stats.chi2(3)),
        ("rayleigh(2)", stats.rayleigh(scale=2)),
        ("laplace(0, 2, 0, inf)", stats.expon(scale=2)),
        ("cauchy(0, 2, 0, inf)", stats.halfcauchy(scale=2)),
    ],
)
def test_each_law_in_a_first_passage(draw, law):
    ds = sbml_fsp.first_passage(f"X => ; k*X; X = 1; k = {draw}", "X == 0", 0.7, tol=1e-3)
    exact = 1 - law.expect(lambda k: np.exp(-0.7 * k))
    assert abs(ds["cdf"].item() - exact) <= ds["error_bound"].item() <= 1e-3
    assert ds["lower"].item() <= exact <= ds["upper"].item()


def test_a_steady_state_with_a_species_that_follows_the_draw():
    ds = sbml_fsp.steady_state(GENE + "; species $S; S := k + X", tol=1e-3, joint=False)
    assert distance(ds.fsp.marginal("X"), gene_law(np.inf)) <= ds["error_estimate"] <= 1e-3
    assert ds["means"].sel(species="S") == pytest.approx(12, rel=1e-3)
    assert ds["variances"].sel(species="S") == pytest.approx(4 * 12 + 6, rel=1e-2)


def test_each_cell_rests_with_its_own_rate_before_an_event():
    ds = sbml_fsp.solve(GENE + "; at time > 0: k = 2*k", 1, initial="steady", tol=1e-3)
    assert distance(ds.fsp.marginal("X")[0], gene_law(np.inf, b=2 * (2 - np.exp(-1)))) <= ds["error_bound"] <= 1e-3


def test_a_law_may_follow_another_draw():
    model = "X => ; k*X; X = 1; m = uniform(1, 2); k = exponential(m)"
    exact = integrate.quad(lambda m: 1 / (1 + m), 1, 2)[0]
    ds = sbml_fsp.first_passage(model, "X == 0", 1, tol=0.5)
    assert abs(ds["cdf"].item() - exact) <= ds["error_bound"].item() <= 0.1
    runs = sbml_fsp.ensemble(model, 1, until="X == 0", runs=600, seed=1)
    assert abs(runs["cdf"].item() - exact) <= runs["cdf_error"].item()


def test_each_run_has_its_own_draw_for_its_start_and_its_events():
    model = "=> X; k; X => ; X; X = poisson(k); k = gamma(3, 2); at time > 1: k = 2*k"
    ds = sbml_fsp.ensemble(model, [0, 2], runs=800, seed=0)
    for t, b in ((0, 2), (2, 2 * (2 - np.exp(-1)))):
        own = ds.fsp.marginal("X").sel(time=t)
        assert np.abs(own.cumsum() - gene_law(np.inf, b=b).cdf(own["count_X"])).max() < ds["cdf_error"][0]


@pytest.mark.parametrize("draw", ["lognormal(1, 0.3)", "2 + 10*bernoulli(0.25)"])
def test_a_value_fixes_a_drawn_parameter(draw):
    model = f"=> X; m; X => ; X; X = poisson(m); k = {draw}; m = k/2"
    ds = sbml_fsp.solve(model, 1, parameters={"k": 12})
    assert distance(ds.fsp.marginal("X")[0], stats.poisson(6)) <= ds["error_bound"] <= 1e-6
    assert ds["error_bound"].attrs["long_name"].startswith("proven")
    assert ds.fsp.expectation("k").item() == pytest.approx(12)
    swept = sbml_fsp.sweep(model, 1, {"k": [2, 4]}, threads=1)
    np.testing.assert_allclose(swept.fsp.expectation("k + X").values.ravel(), [3, 6], rtol=1e-4)
    assert swept["error_bound"].attrs["long_name"].startswith("proven")


def test_a_sweep_over_a_law():
    ds = sbml_fsp.sweep(GENE, 1, {"b": [0, 1]}, tol=1e-3, threads=1)
    assert distance(ds.fsp.marginal("X")[1, 0], gene_law(1, b=1)) <= ds["error_bound"][1, 0] <= 1e-3
    assert ds["means"][0].item() == 0
    assert "estimated error of the integral" in ds["error_bound"].attrs["long_name"]


def test_a_jump_in_the_draw_has_a_true_estimate_and_a_warning(monkeypatch):
    monkeypatch.setattr("sbml_fsp._sets.mixtures._FINEST_STEPS", (0.25,))
    with pytest.warns(AccuracyWarning, match="too abruptly with tau"):
        ds = sbml_fsp.solve("X => ; 0; X = 0; tau = exponential(1); at time > tau: X = 1", 1, tol=1e-3)
    assert distance(ds.fsp.marginal("X")[0], stats.bernoulli(1 - np.exp(-1))) <= ds["error_bound"]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sbml_fsp.first_passage(GENE, "X > 9", 1, rtol=0.1), UnsupportedModelError, "own k.*small tol"),
        (lambda: sbml_fsp.probability(GENE, "X > 9", 1), UnsupportedModelError, "own k.*use solve"),
        (lambda: sbml_fsp.mean_passage_time(GENE, "X > 9"), UnsupportedModelError, "own k.*use first_passage"),
        (lambda: sbml_fsp.ensemble(GENE, 1, initial="steady"), UnsupportedModelError, "earlier t0"),
        (lambda: sbml_fsp.solve(GENE, 1, parameters={"a": -1}), ModelError, "k has invalid arguments"),
        (lambda: sbml_fsp.solve("=> X; k; X = 0; k = normal(1, 2)", 1), ModelError, "draw of k is -1.*truncate"),
        (lambda: sbml_fsp.ensemble("=> X; k; X = 0; k = normal(1, 2)", 1, seed=0), ModelError, "negative"),
        (lambda: sbml_fsp.load("=> X; k; X = k; k = gamma(1, 2)"), UnsupportedModelError, r"poisson\(k\)"),
        (
            lambda: sbml_fsp.solve("=> X; k; X = 0; k = uniform(0, 1)*uniform(0, 1)*uniform(0, 1)", 1),
            UnsupportedModelError,
            "At most 2.*ensemble",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_stopped_mixture_does_not_pass_one_cell_off_as_the_result():
    with pytest.raises(LimitError, match="In cells where the draw of k") as stop:
        sbml_fsp.solve(GENE, [0.01, 1], max_states=30)
    assert stop.value.partial is None
