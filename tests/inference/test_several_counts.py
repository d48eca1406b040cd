"""Two and three counts in each cell: the choice of a method, fits, layers of genes, and derivatives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from campaign.likelihoods import only
from scipy import stats
from truth import MODELS

from sbml_fsp import Likelihood, fisher_information, fit_genes, open_result, sensitivities
from sbml_fsp._cli import main

CHAIN = "=> U; k; U => S; a*U; S => ; S; U = 0; S = 0; k = 6; a = 2"
GENE = "Off => On; Off; On => Off; c*On; => U; k*On; U => S; 2*U; S => ; S; Off = 1; On = 0; U = 0; S = 0; k = 6; c = 1"
# The rates that vanish only link the species, so the counts are Poisson.
LINKED = "=> A; k + 0*B^2; A => ; A; => B; {} + 0*A^2; B => ; B; A = 0; B = 0; k = 20"
FREE, RANDOM = {"k": (0.1, 100), "a": (0.1, 100)}, np.random.default_rng(0)
U, S = (pd.DataFrame(RANDOM.poisson(m, (200, 3)), columns=["Actb", "Myc", "Sox2"]) for m in ([1, 4, 9], [6, 2, 30]))
LAYERS = {"U": "u", "S": "s"}


@pytest.mark.parametrize(
    ("text", "time", "method"),
    [
        (CHAIN, {}, "fates of single molecules"),
        (GENE, {"time": 1}, "under 2 states of a switch"),
        (GENE + "; S => 2 S; 0.1*S", {"time": 1}, "by uniformization"),
        (GENE + "; On => Off; 1e9*On*S", {"time": 1}, "by implicit steps"),
        (GENE + "; at time > 0.5: S = binomial(S, 0.5)", {"time": 1}, "by uniformization"),
    ],
)
def test_the_notes_name_the_method(text, time, method):
    assert method in Likelihood(text, pd.DataFrame({"U": [1], "S": [2]} | time)).evaluate().attrs["notes"]


@pytest.mark.parametrize(
    ("rate", "time", "mean", "method"),
    [
        ("25", None, 25, "sweeps"),
        ("25", 2, 25 * -np.expm1(-2), "uniformization"),
        ("25*time", 2, 25 + 25 / np.e**2, "explicit"),
    ],
)
def test_a_wide_set_needs_no_factors(rate, time, mean, method):
    cells, share = pd.DataFrame({"A": [0, 20, 50], "B": [30, 2, 25]}), -np.expm1(-(time or np.inf))
    ds = Likelihood(LINKED.format(rate), cells.assign(time=time) if time else cells).evaluate(wrt=["k"])
    exact = stats.poisson.logpmf(cells, [20 * share, mean]).sum(axis=1)
    assert method in ds.attrs["notes"]
    assert np.abs(ds["cell_log_likelihood"] - exact).sum() <= ds["error_estimate"] + 1e-9 <= 0.01
    assert ds["gradient"] == pytest.approx(70 / 20 - 3 * share, abs=1e-3)


def test_sweeps_are_not_trusted_across_a_slow_switch():
    text = LINKED.format("10 + 20*G") + "; H => G; 3e-12*H; G => H; 1e-12*G; H = 1; G = 0"
    ds = Likelihood(text, pd.DataFrame({"A": [20], "B": [33]})).evaluate()
    exact = stats.poisson.logpmf(20, 20) + np.log(stats.poisson.pmf(33, [10, 30]) @ [0.25, 0.75])
    assert ds["log_likelihood"] == pytest.approx(exact, abs=1e-3)


def test_three_counts_with_missing_values_and_two_columns_of_capture():
    text = "=> A; 9; A => B; 3*A; B => C; 2*B; C => ; C; A = 0; B = 0; C = 0"
    chances = RANDOM.uniform(0.3, 0.6, (120, 2))
    means = np.column_stack([3 * chances[:, 0], 4.5 * chances[:, 1], np.full(120, 9)])
    cells = pd.DataFrame(RANDOM.poisson(means), columns=list("ABC")).assign(a=chances[:, 0], b=chances[:, 1])
    cells.loc[0, "a"], cells.loc[0, "A"], means[0, 0] = 0, 0, 0
    cells.loc[1:3, "B"] = None
    ds = Likelihood(text, cells, capture={"A": "a", "B": "b"}).evaluate()
    exact = np.nansum(stats.poisson.logpmf(cells[list("ABC")], means), axis=1)
    assert np.abs(ds["cell_log_likelihood"] - exact).sum() <= ds["error_estimate"] <= 0.01


def test_a_fit_of_two_counts_saves_and_draws_its_joint_distribution(tmp_path):
    fit = Likelihood(CHAIN, pd.DataFrame({"U": U["Myc"], "S": S["Actb"]})).fit(FREE)
    u, s = U["Myc"].mean(), S["Actb"].mean()
    np.testing.assert_allclose(fit["estimate"], [s, s / u], rtol=2e-3)
    assert fit["standard_error"][0] == pytest.approx(np.sqrt(s / 200), rel=2e-3)
    exact = np.outer(stats.poisson.pmf(fit["bin_U"], u), stats.poisson.pmf(fit["bin_S"], s))
    np.testing.assert_allclose(fit["joint_predicted_U_S"], exact, atol=1e-4)
    np.testing.assert_allclose(fit["joint_observed_U_S"].sum("bin_S"), fit["observed_U"])
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(reopened := open_result(tmp_path / "fit.nc"), fit)
    ax = reopened.fsp.plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("U", "S", 2)


def test_layers_are_matched_by_their_labels():
    depth = pd.Series(np.linspace(0.3, 0.6, 200))
    ds = fit_genes(CHAIN, {"u": U, "s": S.iloc[::-1, ::-1]}, LAYERS, FREE, capture={"U": 0.5, "S": depth})
    k = S.sum() / depth.sum()
    np.testing.assert_allclose(ds["estimate"], np.column_stack([k, k / (2 * U.mean())]), rtol=3e-3)
    alone = Likelihood(CHAIN, pd.DataFrame({"U": U["Myc"], "S": S["Myc"], "d": depth}), capture={"U": 0.5, "S": "d"})
    assert ds["log_likelihood"][1] == pytest.approx(alone.fit(FREE)["log_likelihood"].item(), abs=0.01)
    assert "fates" in ds.attrs["notes"]


def test_a_count_may_be_missing_in_one_layer():
    ds = fit_genes(CHAIN, {"u": U.where(U.index.to_series() > 50, axis=0), "s": S}, LAYERS, FREE)
    np.testing.assert_allclose(ds["estimate"], np.column_stack([S.mean(), S.mean() / U[51:].mean()]), rtol=3e-3)


@pytest.mark.parametrize(
    ("spliced", "options", "message"),
    [
        (S.drop(columns="Myc"), {}, "1 gene that the table 's' lacks: 'Myc'"),
        (S[1:], {}, "same cells"),
        (S[::-1], {"capture": np.full(200, 0.5)}, "as a pandas Series"),
    ],
)
def test_layers_that_do_not_match(spliced, options, message):
    with pytest.raises(ValueError, match=message):
        fit_genes(CHAIN, {"u": U, "s": spliced}, LAYERS, FREE, **options)


def test_the_command_takes_a_capture_for_each_layer(tmp_path):
    import h5py

    with h5py.File(path := tmp_path / "genes.loom", "w") as file:
        file["matrix"], file["layers/u"], file["layers/s"] = S.T, U.T, S.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.array(S.columns, "S"), np.array(S.index, "S")
    flags = ["--species", "U=u", "--species", "S=s", "--capture", "0.5", "--capture", "U=1", "--free", "k=0.1:100"]
    assert main(["fit-genes", CHAIN, str(path), *flags, "--free", "a=0.1:100", "-o", str(tmp_path / "fit.nc")]) == 0
    expected = np.column_stack([2 * S.mean(), 2 * S.mean() / U.mean()])
    np.testing.assert_allclose(open_result(tmp_path / "fit.nc")["estimate"], expected, rtol=3e-3)


def test_the_methods_agree_on_whole_distributions():
    def both():
        information = fisher_information(GENE, [0.5, 2], ["k", "c"], observe=["U", "S"], capture={"S": 0.4})
        return information["information"], sensitivities(GENE + "; species $Y; Y := c*U*S", [0.5, 2], ["k", "c"])

    (information, slopes) = both()
    with only("explicit"):
        other_information, other_slopes = both()
    np.testing.assert_allclose(information, other_information, rtol=1e-5)
    for name in ("d_means", "d_marginal_S", "d_marginal_On"):
        np.testing.assert_allclose(slopes[name], other_slopes[name], atol=1e-5)


def test_the_shipped_cells_give_back_their_rates():
    capture = {"unspliced": 0.3, "spliced": 0.5}
    fit = Likelihood(MODELS / "splicing.ant", MODELS / "splicing_cells.csv", capture=capture).fit(
        dict.fromkeys(["k_burst", "b", "k_splice"], (0.1, 1, 100))
    )
    assert np.all(abs(fit["estimate"] - [1.5, 20, 2.5]) < 3 * fit["standard_error"])
