"""The p-value of a fit, on cells that are drawn from closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import MODELS

from sbml_fsp import Likelihood, fit_genes, open_result
from sbml_fsp._cli import main
from sbml_fsp._cli.output import summary, write_table
from sbml_fsp._inference import by_fates, conditions
from sbml_fsp._inference.bins import bins_for
from sbml_fsp._inference.stand_ins import stand_ins

POISSON, RATE = "-> X; k; X -> ; X; X = 0; k = 5", {"k": (0.001, 1000)}
BURSTY, BURSTS = MODELS / "bursty_gene.ant", {"k_burst": (0.001, 1000), "b": (0.001, 1000)}
CHAIN = "-> X; k; X -> Y; X; Y -> Z; 2*Y; Z -> ; Z; X = 0; Y = 0; Z = 0; k = 5"  # three independent Poisson counts


def p_values(model, counts, free, **options):
    tables = {name: pd.DataFrame(own).add_prefix("g") for name, own in counts.items()}
    return fit_genes(model, tables, {name: name for name in tables}, free, threads=1, **options)["p_value"].values


def assert_uniform(p):
    assert stats.kstest(p, "uniform").pvalue > 0.005


def test_it_is_the_deviance_test_where_each_count_has_a_bin():
    """Three molecules that survive alone give a binomial law, whose fit is known."""
    observed = np.array([2160, 4300, 2880, 660])
    fit = Likelihood("X -> ; k*X; X = 3; k = 1", pd.DataFrame({"X": np.arange(4).repeat(observed), "time": 1})).fit(
        RATE
    )
    expected = 10_000 * stats.binom.pmf(np.arange(4), 3, observed @ np.arange(4) / 30_000)
    assert fit["p_value"] == pytest.approx(stats.power_divergence(observed, expected, 1, lambda_=0).pvalue, abs=0.002)


@pytest.mark.parametrize(("n_cells", "k", "b", "top"), [(25, 2, 10, 1000), (500, 0.2, 1, 1000), (100, 2, 10, 10)])
def test_it_is_uniform_with_few_cells_sparse_counts_or_the_truth_on_a_bound(n_cells, k, b, top):
    counts = np.random.default_rng(0).negative_binomial(k, 1 / (1 + b), (n_cells, 80))
    assert_uniform(p_values(BURSTY, {"mRNA": counts}, BURSTS | {"b": (0.001, top)}))


def test_it_is_uniform_for_a_sparse_table_of_three_counts():
    random = np.random.default_rng(1)
    counts = {name: random.poisson(mean, (60, 40)) for name, mean in {"X": 4, "Y": 2, "Z": 4}.items()}
    assert_uniform(p_values(CHAIN, counts, RATE))


def test_it_is_uniform_where_each_cell_has_its_own_capture():
    random = np.random.default_rng(2)
    seen = random.uniform(0.05, 0.9, 150)
    counts = {"X": random.poisson(60 * seen[:, None], (150, 25))}
    assert_uniform(p_values(POISSON, counts, RATE, capture=seen))
    assert p_values(POISSON, counts, RATE, capture=0.5).max() < 1e-6


@pytest.mark.parametrize(("n_cells", "k", "b"), [(100, 2, 10), (1000, 0.02, 4)])
def test_bursty_cells_refute_a_poisson_model(n_cells, k, b):
    counts = np.random.default_rng(3).negative_binomial(k, 1 / (1 + b), (n_cells, 10))
    assert p_values(POISSON, {"X": counts}, RATE).max() < 1e-4


def test_right_marginals_do_not_hide_a_wrong_correlation():
    x = np.random.default_rng(4).poisson(4, 200)
    assert Likelihood(CHAIN, pd.DataFrame({"X": x})).fit(RATE)["p_value"] > 0.01
    assert Likelihood(CHAIN, pd.DataFrame({"X": x, "Z": x})).fit(RATE)["p_value"] < 1e-6


def test_a_bound_that_shuts_out_the_truth_is_a_misfit():
    cells = pd.DataFrame({"X": np.random.default_rng(5).poisson(11, 1000)})
    assert Likelihood(POISSON, cells).fit({"k": (1, 10)})["p_value"] < 1e-6


def course():
    """The cells of one time and condition are too many by half. One more cell is alone at its time."""
    cells = pd.DataFrame({"time": np.tile([0.5, 1, 3], 200), "condition": np.repeat(["a", "b"], 300)})
    means = 8 * -np.expm1(-cells["time"]) * np.where((cells["time"] == 1) & (cells["condition"] == "b"), 1.5, 1)
    cells["X"] = np.random.default_rng(6).poisson(means)
    cells.loc[600] = 2.0, "a", 7
    return cells


def test_the_summary_names_the_worst_time_and_condition():
    text = Likelihood(POISSON, course(), conditions={"b": {"k": "k_b"}}).fit(RATE | {"k_b": (1, 100)}).fsp.summary()
    assert "The model does NOT fit" in text
    assert "Of 6 histograms, that at time 1 in condition b fits worst" in text
    assert "leaves out 1 cell," in text


def test_both_methods_agree_and_repeat(monkeypatch):
    def fit():
        return Likelihood(POISSON, course().query("condition == 'a'"), capture={"X": 0.5}).fit(RATE)

    first, again = fit(), fit()
    monkeypatch.setattr(conditions._Posed, "methods", lambda self: [self.by_states])
    other = fit()
    assert "set of states" in other.attrs["notes"]
    assert first["p_value"] == again["p_value"] == pytest.approx(other["p_value"].item(), abs=1e-3)
    assert "No misfit shows" in first.fsp.summary()


def test_a_histogram_has_the_p_value_of_its_cells():
    cells = pd.DataFrame({"X": np.random.default_rng(10).poisson(6, 300)})
    histogram = Likelihood(POISSON, cells.value_counts().reset_index(name="n"), weights="n")
    assert histogram.fit(RATE)["p_value"] == pytest.approx(Likelihood(POISSON, cells).fit(RATE)["p_value"].item())


def test_a_size_that_scales_a_rate_is_tested_as_a_capture_is():
    """Both give each cell the same Poisson law."""
    random = np.random.default_rng(11)
    sizes = random.uniform(0.1, 1, 200)
    counts, model = {"X": random.poisson(30 * sizes[:, None])}, POISSON.replace("; k;", "; k*s;") + "; s = 1"
    by_size = p_values(model, counts, RATE, covariates={"s": sizes})
    assert by_size == pytest.approx(p_values(POISSON, counts, RATE, capture=sizes), abs=1e-3)


def test_it_tells_poisson_reads_from_binomial_ones():
    random = np.random.default_rng(12)
    counts = {"X": random.poisson(0.9 * random.poisson(20, (400, 1)))}
    assert p_values(POISSON, counts, RATE, capture=0.9) < 1e-4
    assert p_values(POISSON, counts, RATE, capture=0.9, reads="poisson") > 0.01


def test_it_tells_a_treatment_from_a_genotype():
    cells = pd.DataFrame({"time": np.tile([0, 0.5, 2], 100), "condition": "drug"})
    cells["X"] = np.random.default_rng(13).poisson(20 - 15 * np.exp(-cells["time"]))
    changes, free = {"drug": {"k": "k_drug"}}, {"k_drug": (1, 100)}
    assert Likelihood(POISSON, cells, treatments=changes, initial="steady").fit(free)["p_value"] > 0.01
    assert Likelihood(POISSON, cells, conditions=changes, initial="steady").fit(free)["p_value"] < 1e-6


def test_too_few_cells_give_nan_and_the_reason():
    fit = Likelihood(POISSON, pd.DataFrame({"X": [3, 5, 9, 4]})).fit(RATE)
    assert np.isnan(fit["p_value"])
    assert "p_value is NaN, because there are too few cells" in fit.fsp.summary()


def test_a_distribution_that_is_too_large_costs_only_the_p_value(monkeypatch):
    monkeypatch.setattr(by_fates, "_MOST_POINTS_OF_A_FIT", 10)
    table = pd.DataFrame({"g": np.random.default_rng(7).negative_binomial(2, 0.1, 100)})
    ds = fit_genes(BURSTY, table, "mRNA", BURSTS, threads=1)
    assert np.isnan(ds["p_value"].item())
    assert ds["failure"].item() == ""
    assert "whole distribution could not be computed" in ds.attrs["notes"]


def test_the_command_shows_and_saves_it_and_older_results_do_without(tmp_path, capsys):
    table, saved, rates = (tmp_path / name for name in ("genes.csv", "genes.nc", "rates.csv"))
    counts = {"Actb": np.random.default_rng(8).negative_binomial(2, 0.1, 100), "Xist": 0}
    pd.DataFrame(counts).to_csv(table, index=False)
    options = ["--species", "mRNA", "--free", "b=0.01:100", "-o", str(saved), "--csv", str(rates)]
    assert main(["fit-genes", str(BURSTY), str(table), *options]) == 0
    printed, ds = "".join(capsys.readouterr()), open_result(saved)
    assert "p_value is under 0.01 for 0 of the 1 " in printed
    assert "p_value is NaN for 1 gene, because all counts are 0." in printed
    np.testing.assert_allclose(pd.read_csv(rates)["p_value"], ds["p_value"])
    older = ds.drop_vars("p_value").assign_attrs(notes=json.dumps([]))
    write_table(older, rates)
    assert "p_value" not in summary(older, 1.0) + rates.read_text()


def test_every_bin_expects_enough_cells():
    levels = np.indices((40, 30)).reshape(2, -1).T
    expected = 300 * stats.poisson.pmf(levels[:, 0], 6) * stats.poisson.pmf(levels[:, 1], 0.3 + levels[:, 0] / 2)
    bins = bins_for(levels, expected, np.array([39, 29]), 10.0, 3.0)
    assert 20 < bins.size < 70
    assert np.bincount(bins.of(levels), expected, bins.size).min() >= 3


def test_a_few_cells_stand_for_all():
    values = np.random.default_rng(9).uniform(0, 1, (500, 2))
    rows, weights = stand_ins(values, np.ones(500), 6)
    assert len(rows) <= 28
    assert weights @ (values[rows, 0] * values[rows, 1] ** 2) == pytest.approx(values[:, 0] @ values[:, 1] ** 2)
