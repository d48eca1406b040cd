"""The dataset, its file, and the questions that it answers."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats
from truth import IMMIGRATION_DEATH, ROOT, assert_certified

from sbml_fsp import fisher_information, open_result, solve

# U and V are independent and Poisson, with the means 4 t and 2 t.
PAIR = "=> U; a*S; => V; b; species $S = 2, Total; Total := U + V; U = 0; V = 0; a = 2; b = 2; twice := 2*U"


@pytest.fixture(scope="module", params=["in memory", "reopened"])
def pair(request, tmp_path_factory):
    ds = solve(PAIR, [0.0, 1.0, 2.0], tol=1e-9)
    if request.param == "in memory":
        return ds
    ds.to_netcdf(path := tmp_path_factory.mktemp("result") / "résultat.nc")
    return open_result(path)


def test_schema(pair):
    assert {name: variable.dims for name, variable in pair.items()} == {
        "means": ("time", "species"),
        "variances": ("time", "species"),
        "covariances": ("time", "counted", "counted_2"),
        "marginal_U": ("time", "count_U"),
        "marginal_V": ("time", "count_V"),
        "probability": ("time", "state"),
        "counts": ("state", "counted"),
        **dict.fromkeys(["error_bound", "pruned_mass", "leaked_mass", "integration_error", "n_states"], ("time",)),
    }
    assert pair["time"].values.tolist() == [0, 1, 2]
    assert pair["probability"].min() >= 0
    np.testing.assert_allclose(pair["probability"].sum("state"), 1, rtol=1e-14)
    assert len(np.unique(pair["counts"], axis=0)) == pair.sizes["state"]
    assert pair["probability"].encoding["zlib"]
    assert (pair.attrs["format_version"], pair.attrs["tol"]) == (1, 1e-9)
    assert json.loads(pair.attrs["parameters"])["a"] == 2
    assert "numba" in json.loads(pair.attrs["versions"])
    parts = 2 * (pair["pruned_mass"] + pair["leaked_mass"]) + pair["integration_error"]
    np.testing.assert_allclose(pair["error_bound"], parts)


def test_moments_cover_every_species(pair):
    last = pair.sel(time=2, species=["U", "V", "S", "Total"])
    np.testing.assert_allclose(last["means"], [8, 4, 2, 12], rtol=1e-7)
    np.testing.assert_allclose(last["variances"], [8, 4, 0, 12], rtol=1e-6, atol=1e-12)


def test_covariances():
    ds = solve("A => B; A; A = 10; B = 0", math.log(2), tol=1e-10)
    np.testing.assert_allclose(ds["covariances"][0], [[2.5, -2.5], [-2.5, 2.5]], rtol=1e-8)


def test_the_round_trip_loses_nothing(toggle, tmp_path):
    toggle.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(open_result(tmp_path / "run.nc"), toggle)


def test_a_file_is_enough_to_repeat_its_run():
    first = solve("=> X; k; k = 1; X = 0", [1.0, 2.0], parameters={"k": 3}, initial={"X": 4}, tol=1e-4)
    settings = json.loads(first.attrs["settings"])
    again = solve(
        first.attrs["sbml"], first["time"], **{key: settings[key] for key in ("tol", "t0", "parameters", "initial")}
    )
    xr.testing.assert_equal(again, first)


def test_the_version_1_file_opens():
    ds = open_result(ROOT / "tests/data/version1.nc")
    assert_certified(ds, "X", stats.poisson(10 * -math.expm1(-1)).pmf)
    assert ds.fsp.probability("X > k").sel(time=1) == pytest.approx(
        stats.poisson.sf(10, 10 * -math.expm1(-1)), abs=1e-6
    )
    assert_certified(solve(ds.attrs["sbml"], 2.0, initial=ds), "X", stats.poisson(10 * -math.expm1(-2)).pmf)


def test_other_files_get_a_clear_message(pair, tmp_path):
    pair.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc")
    xr.Dataset({"temperature": ("x", [1.0])}).to_netcdf(tmp_path / "foreign.nc")
    (tmp_path / "text.nc").write_text("hello")
    for name, message in [("newer", "Upgrade sbml-fsp"), ("foreign", "not a result"), ("text", "not a NetCDF file")]:
        with pytest.raises(ValueError, match=message):
            open_result(tmp_path / f"{name}.nc")
    with pytest.raises(FileNotFoundError):
        open_result(tmp_path / "absent.nc")


@pytest.mark.parametrize("imports", ["sbml_fsp, xarray", "xarray, sbml_fsp"])
def test_the_accessor_is_there_in_either_import_order(imports):
    subprocess.run([sys.executable, "-c", f"import {imports}; xarray.Dataset().fsp"], check=True)


@pytest.mark.parametrize("pick", [lambda ds: ds, lambda ds: ds.sel(time=2.0)], ids=["all times", "one time"])
def test_questions(pair, pick):
    ds = pick(pair)

    def last(answer):
        return answer.sel(time=2.0) if "time" in answer.dims else answer

    joint = last(ds.fsp.joint("V", "U"))
    assert joint.dims == ("count_V", "count_U")
    exact = np.outer(stats.poisson.pmf(joint["count_V"], 4), stats.poisson.pmf(joint["count_U"], 8))
    assert np.abs(joint - exact).sum() <= 1e-9
    for condition, expected in [
        ("U > V", stats.skellam.sf(0, 8, 4)),
        ("U > 1 and U < 4", stats.poisson.pmf([2, 3], 8).sum()),
        ("U == 9 or U > 1 and not U >= 3", stats.poisson.pmf([2, 9], 8).sum()),
        ("not (U + 1) > 3 and not(or(U < 1, U > 9))", stats.poisson.pmf([1, 2], 8).sum()),
        ("Total <= 10", stats.poisson.cdf(10, 12)),
        ("twice == 8*a && !(V > time)", stats.poisson.pmf(8, 8) * stats.poisson.cdf(2, 4)),
    ]:
        answer = last(ds.fsp.probability(condition))
        assert abs(answer - expected) <= answer["error_bound"] <= 5e-10
    assert last(ds.fsp.expectation("U*V")) == pytest.approx(32)
    assert last(ds.fsp.expectation("log(exp(V)) + S")) == pytest.approx(6)
    assert last(ds.fsp.quantile("U", 0.5)) == 8
    np.testing.assert_array_equal(last(ds.fsp.quantile("U", [0.01, 0.9])), stats.poisson.ppf([0.01, 0.9], 8))
    samples = last(ds.fsp.sample(4000, seed=1))
    assert samples.dims == ("sample", "counted")
    np.testing.assert_allclose(samples.mean("sample"), [8, 4], atol=0.2)
    xr.testing.assert_identical(ds.fsp.sample(5, seed=2), ds.fsp.sample(5, seed=2))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fsp: fsp.marginal("u"), "Did you mean 'U'"),
        (lambda fsp: fsp.marginal("Total/2"), "no whole number"),
        (lambda fsp: fsp.joint("U", "U"), "each species once"),
        (lambda fsp: fsp.probability("Totl > 1"), "Did you mean 'Total'"),
        (lambda fsp: fsp.probability("U + V"), "not a condition"),
        (lambda fsp: fsp.probability("U >"), "Cannot read the formula"),
        (lambda fsp: fsp.expectation("__import__('os').getcwd()"), "Cannot read the formula"),
        (lambda fsp: fsp.expectation("exit(1)"), "not available"),
        (lambda fsp: fsp.quantile("U", 50), "from 0 to 1"),
        (lambda fsp: fsp.sample(-1), "whole number"),
        (lambda fsp: fsp.plot_joint("U", "V", time=1.4), r"no output time.*\[1.0, 2.0\]"),
    ],
)
def test_a_wrong_question(pair, question, message):
    with pytest.raises(ValueError, match=message):
        question(pair.fsp)


def test_questions_to_a_result_without_distributions():
    fsp = fisher_information(IMMIGRATION_DEATH, [1, 2], ["k"]).fsp
    for question in (fsp.marginal, fsp.expectation, fsp.probability):
        with pytest.raises(ValueError, match="no distributions of counts"):
            question("X > 1")
    with pytest.raises(ValueError, match="no one error bound"):
        fsp.plot_diagnostics()


def test_without_the_joint_distribution():
    ds = solve(IMMIGRATION_DEATH + "; => Y; 1; Y = 0", 1.0, joint=False)
    assert not {"probability", "counts"} & set(ds)
    assert ds.fsp.probability("Y == 0").item() == pytest.approx(math.exp(-1), abs=1e-6)
    with pytest.raises(ValueError, match="joint=True"):
        ds.fsp.probability("X > Y")


@pytest.mark.parametrize("pick", [lambda ds: ds, lambda ds: ds.sel(time=1.0)], ids=["all times", "one time"])
def test_each_plot_draws_on_the_axes_that_it_is_given(pair, pick):
    fsp = pick(pair).fsp
    plots = [
        fsp.plot,
        fsp.plot_diagnostics,
        lambda ax: fsp.plot_marginal("U", ax=ax),
        lambda ax: fsp.plot_joint("U", "V", ax=ax),
    ]
    for plot in plots:
        figure, ax = pyplot.subplots()
        assert plot(ax=ax) is ax
        assert ax.has_data()
        figure.canvas.draw()
        pyplot.close(figure)


def test_the_plots_show_the_data(toggle):
    np.testing.assert_array_equal(toggle.fsp.plot().lines[0].get_ydata(), toggle["means"].sel(species="U"))
    mesh = toggle.fsp.plot_joint("U", "V", time=28).collections[0]
    (u, v), shown = np.moveaxis(mesh.get_coordinates()[:-1, :-1], -1, 0), mesh.get_array()
    second_mode = shown[(v > 300) & (u < 60)].max()
    assert mesh.norm(second_mode) > 0.15
    pyplot.close("all")
