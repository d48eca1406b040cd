"""Fits, profiles and whole tables of genes."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import optimize, stats
from truth import IMMIGRATION_DEATH, MODELS

from sbml_fsp import Likelihood, LimitError, ModelError, fisher_information, fit_genes, load, open_result, steady_state
from sbml_fsp._analyses.fitting import gene_search
from sbml_fsp._cli import main
from sbml_fsp._inference.likelihood_function import LikelihoodFunction
from sbml_fsp._workers import pool

BURSTY = "=> n X; k; X => ; X; n := floor(exponential(ln(1 + 1/b))); k = 1; b = 1; X = 0"
WIDE = (0.01, 100)
COUNTS = np.random.default_rng(0).poisson(6, 300)


def course(n=300):
    times = np.repeat([0.3, 1.0, 4.0], n)
    return pd.DataFrame({"time": times, "X": np.random.default_rng(1).poisson(12 / 0.7 * -np.expm1(-0.7 * times))})


@pytest.fixture(scope="module")
def steady():
    return Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": COUNTS}))


def test_the_mean_of_poisson_counts(steady):
    fit, mean = steady.fit({"k": WIDE}), COUNTS.mean()
    assert fit["estimate"] == pytest.approx(mean, rel=1e-3)
    assert fit["standard_error"] == pytest.approx(np.sqrt(mean / 300), rel=1e-3)
    assert fit["bic"] == pytest.approx(np.log(300) - 2 * stats.poisson.logpmf(COUNTS, mean).sum(), abs=0.01)
    np.testing.assert_allclose(fit["observed_X"][:5], np.bincount(COUNTS)[:5] / 300)
    np.testing.assert_allclose(fit["predicted_X"], stats.poisson.pmf(fit["count_X"], fit["estimate"].item()), atol=1e-9)
    assert fit.fsp.summary().startswith("The fit converged.")


@pytest.mark.parametrize("bounds", [(0, np.inf), (-50, 1, 50), (1e-3, 1e5, 1e6), (1, 600, 1000), (1e-3, 0.01, 100)])
def test_any_bounds_and_a_start_without_likelihood(steady, bounds):
    assert steady.fit({"k": bounds})["estimate"] == pytest.approx(COUNTS.mean(), rel=2e-3)


def test_a_time_course_against_scipy():
    cells = course()
    best = optimize.minimize(
        lambda x: -stats.poisson.logpmf(cells["X"], x[0] / x[1] * -np.expm1(-x[1] * cells["time"])).sum(),
        [10, 1],
        method="Nelder-Mead",
    )
    fit = Likelihood(IMMIGRATION_DEATH, cells).fit({"k": (0.1, 0.5, 1000), "d": (0.01, 20, 100)})
    assert fit["log_likelihood"] == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_allclose(fit["estimate"], best.x, rtol=2e-3)
    total = 300 * fisher_information(
        IMMIGRATION_DEATH, [0.3, 1, 4], ["k", "d"], parameters=dict(zip("kd", best.x, strict=True))
    )["information"].sum("time")
    np.testing.assert_allclose(fit["covariance"], np.linalg.inv(total), rtol=0.01)


def test_the_summary_names_bounds_and_what_is_not_fixed(steady):
    fit = steady.fit({"k": (0.1, 3)})
    assert fit["at_bound"].item()
    assert fit["estimate"] == 3
    assert "on its upper bound" in fit.fsp.summary()
    fit = steady.fit({"k": WIDE, "d": WIDE})
    assert np.isinf(fit["standard_error"]).all()
    assert "can be multiplied by c, and with it" in fit.fsp.summary()
    assert f"row {COUNTS.argmax()} (X = {COUNTS.max()})" in fit.fsp.summary()


def test_more_starts_find_the_higher_top(monkeypatch):
    likelihood = Likelihood(
        "=> X; 1 + 5.5*exp(-(a - 3)^2) + 2*exp(-(a + 3)^2); X => ; X; X = 0; a = -3", pd.DataFrame({"X": COUNTS})
    )
    fit = likelihood.fit({"a": (-5, 5)}, starts=5, seed=1, threads=1)
    assert (
        fit["start_log_likelihood"][0] + 100
        < fit["log_likelihood"]
        == pytest.approx(fit["start_log_likelihood"].max().item())
    )
    monkeypatch.setattr(pool, "_WORTH_WORKERS", 0)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        for options in ({"client": client}, {"threads": 2}):
            xr.testing.assert_equal(likelihood.fit({"a": (-5, 5)}, starts=5, seed=1, **options), fit)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, LimitError])
def test_a_stopped_fit_keeps_its_best_point(steady, stop, monkeypatch):
    heights, evaluate = [], LikelihoodFunction.evaluate

    def third_is_the_last(*arguments):
        if len(heights) == 3 and stop is KeyboardInterrupt:
            heights.append(-np.inf)
            os.kill(os.getpid(), signal.SIGINT)
        heights.append((found := evaluate(*arguments)).log_likelihood)
        return found

    monkeypatch.setattr(LikelihoodFunction, "evaluate", third_is_the_last)
    monkeypatch.setattr(pool.Stop, "is_late", lambda self: stop is LimitError and len(heights) >= 3)
    with pytest.raises(stop) as caught:
        steady.fit({"k": (1e-3, 1e-3, 100)}, timeout=100)
    fit = caught.value.partial
    assert heights[0] < fit["log_likelihood"] == pytest.approx(max(heights[:3]))
    assert "did NOT converge" in fit.fsp.summary()


def test_a_fit_that_no_point_can_serve():
    with pytest.raises(ModelError, match=r"cannot produce row 1 \(X = 9"):
        Likelihood("X => ; d*X; X = 5; d = 1", pd.DataFrame({"time": 1, "X": [2, 9]})).fit({"d": WIDE})


@pytest.mark.parametrize("free", [{}, {"k": 3}, {"k": (5, 1)}, {"k": (1, 9, 5)}, {"kk": WIDE}, {"X": WIDE}, ["k"]])
def test_wrong_bounds(steady, free):
    with pytest.raises(ValueError, match=r"free|start|Unknown|counted"):
        steady.fit(free)


@pytest.mark.parametrize(("quantity", "level"), [("k/d", 0.95), ("k/d - 7", 0.8)])
def test_a_profile_is_the_exact_interval(steady, quantity, level):
    def fall(mean):
        return (
            stats.poisson.logpmf(COUNTS, COUNTS.mean()) - stats.poisson.logpmf(COUNTS, mean)
        ).sum() - stats.chi2.ppf(level, 1) / 2

    ds, shift = steady.profile(steady.fit({"k": WIDE, "d": WIDE}), quantity, level=level), 7 * ("7" in quantity)
    exact = [optimize.brentq(fall, COUNTS.mean(), end) - shift for end in (1, 20)]
    np.testing.assert_allclose([ds["lower"], ds["upper"]], exact, atol=2e-3)


def test_a_profile_that_runs_into_a_bound(steady):
    ds = steady.profile(steady.fit({"k": WIDE, "d": (0.5, 100)}), "k")
    assert ds["lower"] == pytest.approx(0.5 * (COUNTS.mean() - 1.96 * np.sqrt(COUNTS.mean() / 300)), rel=0.01)
    assert ds["upper"] == np.inf
    assert "lower end depends on the bounds of d" in ds.attrs["notes"]
    with pytest.raises(ValueError, match="free parameters"):
        steady.profile(steady.fit({"k": WIDE}), "d")
    with pytest.raises(ValueError, match="not one of this likelihood"):
        Likelihood(IMMIGRATION_DEATH, course()).profile(steady.fit({"k": WIDE}), "k")


def test_an_interval_for_a_gene_that_was_never_seen():
    likelihood = Likelihood(IMMIGRATION_DEATH, pd.DataFrame({"X": [0] * 200}))
    ds = likelihood.profile(likelihood.fit({"k": (0, 100)}), "k")
    assert (ds["lower"], ds["upper"]) == (-np.inf, pytest.approx(1.9207 / 200, rel=0.01))


def test_a_fit_leaves_a_start_at_0():
    likelihood = Likelihood(MODELS / "telegraph.ant", MODELS / "telegraph_cells.csv")
    at_zero, inside = (likelihood.fit({"k_off": (0, start, 10)}) for start in (0, 0.5))
    assert at_zero["log_likelihood"] == pytest.approx(inside["log_likelihood"].item(), abs=0.01)


def test_intervals_cover_and_estimates_spread_as_they_should():
    model, random, estimates, covered = load(BURSTY), np.random.default_rng(5), [], []
    for _ in range(60):
        likelihood = Likelihood(model, pd.DataFrame({"X": random.negative_binomial(2, 1 / 5, 400)}))
        fit = likelihood.fit({"k": WIDE, "b": WIDE})
        interval = likelihood.profile(fit, "b", level=0.8)
        estimates.append(fit["estimate"].values)
        covered.append(interval["lower"] < 4 < interval["upper"])
    assert 0.65 < np.mean(covered) < 0.93
    information = fisher_information(model, None, ["k", "b"], parameters={"k": 2, "b": 4})["information"].values
    np.testing.assert_allclose(np.std(estimates, axis=0), np.linalg.inv(400 * information).diagonal() ** 0.5, rtol=0.25)


def gene_table():
    random = np.random.default_rng(2)
    table = pd.DataFrame(
        {
            name: random.negative_binomial(k, 1 / (1 + b), 200)
            for name, k, b in [("Actb", 20, 60), ("=HYPERLINK(1)", 1, 3), ("$x^$", 0.3, 9)]
        }
    )
    table.loc[:50, "Actb"] = None
    return table.assign(silent=0, lost=np.nan)


def test_each_gene_gets_its_own_fit(monkeypatch):
    table = gene_table()
    ds = fit_genes(BURSTY, table, "X", {"k": WIDE, "b": WIDE})
    for gene in table.columns[:3]:
        counts = table[gene].dropna()
        best = optimize.minimize(
            lambda x, n=counts: -stats.nbinom.logpmf(n, x[0], 1 / (1 + x[1])).sum(),
            [1, counts.mean()],
            method="Nelder-Mead",
        )
        assert ds["log_likelihood"].sel(gene=gene) == pytest.approx(-best.fun, abs=0.01)
    assert ds["at_bound"].sel(gene="silent").all()
    assert ds["failure"].values.tolist() == ["", "", "", "", "It has no counts."]
    monkeypatch.setattr(gene_search, "_CHUNK", 2)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        other = fit_genes(BURSTY, table, "X", {"k": WIDE, "b": WIDE}, client=client, max_states=2000)
    assert "2,000 states" in other["failure"].sel(gene="Actb").item()
    np.testing.assert_allclose(other["log_likelihood"][1:], ds["log_likelihood"][1:], atol=0.01)


def test_genes_with_a_capture_for_each_cell():
    depth = np.linspace(0.1, 0.6, 300)
    counts = np.random.default_rng(3).poisson(40 * depth)
    for table, capture in (
        (pd.DataFrame({"g": counts}), depth),
        (pd.DataFrame({"g": counts, "depth": depth}), "depth"),
    ):
        ds = fit_genes(IMMIGRATION_DEATH, table, "X", {"k": WIDE}, capture=capture)
        assert ds["estimate"].item() == pytest.approx(counts.sum() / depth.sum(), rel=1e-3)


def test_interrupted_genes_are_kept(monkeypatch):
    fit_gene = gene_search._fit_gene

    def largest_is_interrupted(job, likelihood, tallies):
        if sum(own.weights @ own.counts for own in tallies) > 1e5:
            raise KeyboardInterrupt
        return fit_gene(job, likelihood, tallies)

    monkeypatch.setattr(gene_search, "_fit_gene", largest_is_interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit_genes(BURSTY, gene_table(), "X", {"k": WIDE, "b": WIDE})
    assert caught.value.partial["log_likelihood"].notnull().values.tolist() == [False, True, True, True, False]


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.concat([course().assign(Replica=1), course(5).assign(Replica=2, X=500)]).rename(
        columns={"X": "$spots^$"}
    ).to_excel("cells.xlsx", index=False)
    flags = ["--free", "k=0.1:1000", "--free", "d=0.01:2:100", "--observe", "X=$spots^$", "--where", "replica=1"]
    assert main(["fit", IMMIGRATION_DEATH, "cells.xlsx", *flags, "-o", "fit.nc", "--csv", "fit.csv"]) == 0
    first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.startswith("Read 900 cells at 3 times, in 1 condition")
    assert second == "The fit converged."
    np.testing.assert_allclose(pd.read_csv("fit.csv")["estimate"], [12, 0.7], rtol=0.1)
    assert len(open_result("fit.nc").fsp.plot().figure.axes) == 3
    assert main(["fit", IMMIGRATION_DEATH, "cells.xlsx", *flags, "-o", "cells.xlsx"]) == 2
    gene_table().T.rename_axis("gene").to_csv("genes.csv")
    flags = ["--species", "X", "--free", "k=0.01:100", "--free", "b=0.01:100", "-o", "genes.nc", "--csv", "rates.csv"]
    assert main(["fit-genes", BURSTY, "genes.csv", *flags]) == 1
    assert pd.read_csv("rates.csv")["gene"][1] == "'=HYPERLINK(1)"
    assert main(["plot", "fit.nc"]) == main(["plot", "genes.nc"]) == 0


def test_a_fit_with_conditions_and_capture_saves_and_draws(tmp_path):
    counts = steady_state(MODELS / "telegraph.ant").fsp.sample(600, seed=0).sel(counted="mRNA").values
    cells = pd.DataFrame(
        {"mRNA": np.random.default_rng(0).binomial(counts, np.tile([0.5, 0.25], 300)), "condition": ["a", "$b^$"] * 300}
    )
    likelihood = Likelihood(
        MODELS / "telegraph.ant", cells, capture={"mRNA": "eta"}, conditions={"$b^$": {"eta": "eta_b"}}
    )
    fit = likelihood.fit({"eta": (0.01, 1), "eta_b": (0.01, 1)})
    assert np.all(abs(fit["estimate"] - [0.5, 0.25]) < 3 * fit["standard_error"])
    for name, ds in {"fit": fit, "profile": likelihood.profile(fit, "eta_b/eta")}.items():
        ds.to_netcdf(tmp_path / name)
        xr.testing.assert_identical(reopened := open_result(tmp_path / name), ds)
        reopened.fsp.plot().figure.draw_without_rendering()
