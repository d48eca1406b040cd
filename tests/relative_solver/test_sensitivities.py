import numpy as np
import pytest
import xarray as xr
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import fisher_information, open_result, sensitivities
from sbml_fsp._importer.mathml import parse_formula
from sbml_fsp._network.formulas.derivatives import derivative
from sbml_fsp._network.formulas.expressions import parameter
from sbml_fsp._network.formulas.program import compile_program, evaluate_once

TIMES = np.array([0.5, 2.0])
MEAN = -10 * np.expm1(-TIMES)
SLOPES = np.column_stack([MEAN / 10, 10 * TIMES * np.exp(-TIMES) - MEAN])


FUNCTIONS = "exp ln sin cos tan tanh sinh cosh arcsin arctan arcsinh sqrt abs factorial"


@pytest.mark.parametrize("function", FUNCTIONS.split())
def test_the_derivative_of_each_operation(function):
    text = f"(2 + {function}(a/(1 + a)))^a*max(a, 0.1) - min(a, 9) + piecewise(a*a, a > 0, 1) + floor(a)"
    formula = parse_formula(text, ["a"])
    program = compile_program([formula, derivative(formula, parameter("a"))], (), ["a"])
    (down, _), (_, slope), (up, _) = (evaluate_once(program, 0.0, np.array([0.7 + h])) for h in (-1e-5, 0, 1e-5))
    assert slope == pytest.approx((up - down) / 2e-5, abs=1e-6)


def test_sensitivities(tmp_path):
    ds = sensitivities(IMMIGRATION_DEATH + "; species $Y; Y := k*X", TIMES, ["k", "d"])
    np.testing.assert_allclose(ds["d_means"].sel(species="X"), SLOPES, atol=1e-5)
    np.testing.assert_allclose(ds["d_means"].sel(species="Y", parameter="k"), 2 * MEAN, atol=1e-4)
    n = ds["count_X"].values
    by_mean = stats.poisson.pmf(n - 1, MEAN[:, None]) - stats.poisson.pmf(n, MEAN[:, None])
    np.testing.assert_allclose(ds["d_marginal_X"], by_mean[:, :, None] * SLOPES[:, None], atol=1e-6)
    ds.to_netcdf(tmp_path / "slopes.nc")
    xr.testing.assert_identical(open_result(tmp_path / "slopes.nc"), ds)
    assert len(ds.fsp.plot().get_lines()) == 2


@pytest.mark.parametrize("chance", [1, 0.3])
def test_the_information_in_poisson_counts(chance):
    ds = fisher_information(IMMIGRATION_DEATH, TIMES, ["k", "d"], capture={"X": chance})
    np.testing.assert_allclose(
        ds["information"], chance * np.einsum("ta,tb,t->tab", SLOPES, SLOPES, 1 / MEAN), rtol=1e-5
    )
    assert ds.fsp.plot().get_yscale() == "log"


def test_the_information_of_two_species_and_on_capture():
    text, options = IMMIGRATION_DEATH + "; => Y; k; Y = 0; eta = 0.5", {"capture": {"Y": "eta"}}
    both = fisher_information(text, 2, ["k", "eta"], **options)["information"][0]
    alone = fisher_information(text, 2, ["k", "eta"], observe=["Y"], **options)["information"][0]
    np.testing.assert_allclose(alone, np.outer([1, 20], [1, 20]) / 10, rtol=1e-5)
    np.testing.assert_allclose(both - alone, [[MEAN[1] / 100, 0], [0, 0]], atol=1e-4)


def test_sensitivities_to_a_rate_of_0():
    ds = sensitivities(IMMIGRATION_DEATH, TIMES, ["k"], parameters={"k": 0})
    np.testing.assert_allclose(ds["d_means"].values.ravel(), SLOPES[:, 0], atol=1e-5)
