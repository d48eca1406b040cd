"""The arguments that describe an experiment, by both methods, against closed forms."""

import json
import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sbml_fsp
from sbml_fsp import Likelihood, fit_genes
from sbml_fsp._cli import main
from sbml_fsp._inference import conditions

BIRTHS = "=> X; k*size; X => ; g*X; X = 0; k = 8; g = 1; size = 1"
BURSTS = "=> n X; k*size; X => ; g*X; n := floor(exponential(ln(1 + 1/b))); X = 0; k = 2; g = 1; b = 3; size = 1"
TIMED = pd.DataFrame({"X": [3, 9, 0, 14, 5, 7], "time": [0, 0.5, 2] * 2, "condition": ["none"] * 3 + ["drug"] * 3})
IS_DRUG, TIMES = (TIMED["condition"] == "drug").to_numpy(), TIMED["time"].to_numpy()


@pytest.fixture(params=["fates", "states"])
def _each_method(request):
    chosen = conditions._Posed.methods if request.param == "fates" else lambda posed: [posed.by_states]
    with patch.object(conditions._Posed, "methods", chosen):
        yield


by_each_method = pytest.mark.usefixtures("_each_method")


def assert_exact(likelihood, logs, **point):
    """`logs` gives each cell's logarithm from the parameters."""
    ds = likelihood.evaluate(point, wrt=list(point))
    assert np.abs(ds["cell_log_likelihood"] - logs(**point)).sum() - 1e-9 <= ds["error_estimate"] <= 0.01
    for name, value in point.items():
        up, down = (logs(**point | {name: value * factor}).sum() for factor in (1 + 1e-5, 1 - 1e-5))
        assert ds["gradient"].sel(parameter=name) * value == pytest.approx((up - down) / 2e-5, abs=0.01)
    return ds


def poisson(mean):
    return stats.poisson.logpmf(TIMED["X"], mean)


def with_reads(reads, law, mean):
    """`law` has the logarithms for 0, 1, ... molecules."""
    each = np.multiply.outer(np.broadcast_to(mean, len(reads)), np.arange(len(law)))
    return special.logsumexp(law + stats.poisson.logpmf(np.asarray(reads)[:, None], each), axis=1)


@by_each_method
def test_formulas_read_the_parameters_outside_their_condition():
    model, changes = BIRTHS.replace("k = 8", "a = 4; k = 2*a"), {"drug": {"k": "k/2", "g": "g*fold + k/100"}}

    def logs(a, g, fold):
        decay = np.where(IS_DRUG, g * fold + a / 50, g)
        return poisson(np.where(IS_DRUG, a, 2 * a) / decay * -np.expm1(-decay * TIMES) + 2 * np.exp(-decay * TIMES))

    likelihood = Likelihood(f"{model}; X = poisson(2)", TIMED, conditions=changes)
    assert_exact(pickle.loads(pickle.dumps(likelihood)), logs, a=5, g=0.7, fold=2)
    with pytest.raises(ValueError, match="'fold', in `conditions` or `treatments`, has no value"):
        likelihood.evaluate()


@by_each_method
@pytest.mark.parametrize("t0", [0, -3, 5])
def test_the_cells_rest_without_their_treatments(t0):
    def logs(a, g, fold):
        rest = np.where(IS_DRUG, a, 2 * a) / g
        return poisson(rest * np.where(IS_DRUG, fold + (1 - fold) * np.exp(-g * TIMES), 1))

    arguments = {"conditions": {"drug": {"a": "a/2"}}, "treatments": {"drug": {"a": "a*fold"}}, "t0": t0}
    model, cells = BIRTHS.replace("k = 8", "a = 4; k = 2*a"), TIMED.assign(time=TIMES + t0)
    ds = assert_exact(Likelihood(model, cells, initial="steady", **arguments), logs, a=5, g=0.7, fold=3)
    assert "also act on the cells of drug while they rest" in ds.attrs["notes"]
    assert json.loads(ds.attrs["settings"])["treatments"]["drug"] == {"a": "a*fold"}


@by_each_method
def test_treated_bursts_and_capture_at_rest():
    def logs(b, b2, eta):
        return stats.nbinom.logpmf(TIMED["X"], 2, 1 / (1 + np.where(IS_DRUG, b2 * eta / 2, b * eta)))

    treatments = {"drug": {"b": "b2", "eta": "eta/2"}}
    likelihood = Likelihood(BURSTS, TIMED.drop(columns="time"), treatments=treatments, capture={"X": "eta"})
    assert_exact(likelihood, logs, b=3, b2=5, eta=0.6)


@by_each_method
def test_a_treatment_may_stop_a_reaction():
    likelihood = Likelihood(BIRTHS, TIMED, initial="steady", treatments={"drug": {"k": "k2"}}, parameters={"k2": 0})
    left = np.exp(-TIMES * IS_DRUG)
    assert_exact(likelihood, lambda k: poisson(k * left), k=6)
    slope = ((TIMED["X"] / (8 * left) - 1) * (1 - left)).sum()
    assert likelihood.evaluate(wrt=["k2"])["gradient"].item() == pytest.approx(slope, rel=1e-4)


@by_each_method
def test_species_as_keys():
    model = "G => G + X; k*G; X => ; X; G = 2; X = 0; k = 4"
    copies = Likelihood(model, TIMED, initial="steady", conditions={"drug": {"G": 1}})
    assert_exact(copies, lambda k: poisson(k * (2 - IS_DRUG)), k=5)
    lost = Likelihood(model, TIMED, initial="steady", treatments={"drug": {"G": 1}})
    assert_exact(lost, lambda k: poisson(k * (1 + np.exp(-TIMES * IS_DRUG))), k=5)
    given = Likelihood(model, TIMED.drop(columns="time"), initial={"G": 3}, conditions={"drug": {"G": "n"}})
    assert given.evaluate({"n": 1})["log_likelihood"] == pytest.approx(poisson(12 - 8 * IS_DRUG).sum(), abs=0.01)
    with pytest.raises(ValueError, match="whole number"):
        given.evaluate(wrt=["n"])


def test_a_formula_may_use_a_parameter_that_each_cell_draws():
    model = "=> X; a*k; X => ; X; X = 0; a = 1; k = uniform(4, m); m = 9"
    nodes, shares = np.polynomial.legendre.leggauss(40)

    def logs(m):
        k = 4 + (m - 4) * (nodes[:, None] + 1) / 2
        return np.log(shares / 2 @ stats.poisson.pmf(TIMED["X"], k * np.where(IS_DRUG, k / 5, 1)))

    for argument in ("conditions", "treatments"):
        assert_exact(Likelihood(model, TIMED.drop(columns="time"), **{argument: {"drug": {"a": "k/5"}}}), logs, m=8)


def test_a_treatment_leaves_the_past_of_a_rate_rule_alone():
    model = "=> X; y; X => ; X; X = 0; y = 0; y' = v; v = 2"
    likelihood = Likelihood(model, TIMED.assign(time=TIMES + 3), initial="steady", t0=3, treatments={"drug": {"v": 0}})
    assert_exact(likelihood, lambda v: poisson(3 * v + v * ~IS_DRUG * (TIMES + np.expm1(-TIMES))), v=1.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"conditions": {"drug": {"k": "k/"}}}, "Cannot read the formula"),
        ({"conditions": {"drug": {"k": "__import__('os')"}}}, "Cannot read the formula"),
        ({"conditions": {"drug": {"k": "k*X"}}}, "follows a count"),
        ({"treatments": {"drug": {"k": "k*time"}}}, "follows the time"),
        ({"treatments": {"drug": {"kk": 1}}}, "kk"),
        ({"treatments": {"durg": {"k": 1}}}, "No cell has the condition 'durg'"),
        ({"treatments": {"drug": {"X": 1.5}}}, "whole number"),
        ({"conditions": {}, "reads": "Poisson"}, "reads must be"),
        ({"conditions": {}, "capture": {"X": 2}}, "from 0 to 1"),
        ({"conditions": {}, "weights": "X"}, "both counts"),
        ({"conditions": {}, "weights": "n"}, "Unknown column 'n'"),
        ({"conditions": {}, "covariates": {"sise": "time"}}, "sise"),
        ({"conditions": {}, "covariates": {"size": "time"}, "parameters": {"size": 1}}, "is a covariate"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        Likelihood(BIRTHS, TIMED, **arguments)


def test_an_input_that_jumps_at_a_steady_start():
    def model(law):
        return f"=> X; {law}; X => ; X; X = 0"

    jumping = model("piecewise(1, time < 0, 8)")
    for run in (
        lambda: sbml_fsp.solve(jumping, 1, initial="steady"),
        lambda: sbml_fsp.steady_state(jumping, initial="steady"),
        lambda: Likelihood(jumping, TIMED[:3], initial="steady"),
        lambda: Likelihood(model("piecewise(8, time >= 2, 1)"), TIMED[2:3], initial="steady", t0=2),
    ):
        with pytest.warns(UserWarning, match="jumps exactly at t0"):
            run()
    for law in ("piecewise(1, time <= 0, 8)", "abs(time)", "piecewise(1, time < 0, 1 + time)", "1 + (time >= 1)"):
        Likelihood(model(law), TIMED[:3], initial="steady")


def test_a_histogram_is_its_cells():
    cells = pd.DataFrame({"X": np.random.default_rng(0).poisson(6, 300)})
    table = cells["X"].value_counts().reindex(range(30), fill_value=0).rename("Freq").reset_index()
    weighed, plain = Likelihood(BIRTHS, table, weights="Freq"), Likelihood(BIRTHS, cells)
    assert "300 cells" in repr(weighed)
    found, expected = (own.fit({"k": (1, 100)}) for own in (weighed, plain))
    for name in set(expected.data_vars) - {"cell_log_likelihood"}:
        np.testing.assert_allclose(found[name].astype(float), expected[name].astype(float), rtol=1e-6, atol=1e-9)
    for title in ("Freq", "n", "seen"):
        with pytest.warns(UserWarning, match=f"pass weights='{title}'"):
            Likelihood(BIRTHS, table.rename(columns={"Freq": title}))
    with pytest.raises(ValueError, match="as shares do"):
        Likelihood(BIRTHS, table.assign(Freq=table["Freq"] / 300), weights="Freq")
    with pytest.warns(UserWarning, match="as percentages do"):
        Likelihood(BIRTHS, table.assign(Freq=table["Freq"] / 3), weights="Freq")
    with pytest.raises(ValueError, match="is no number of cells"):
        Likelihood(BIRTHS, table.assign(Freq=-1), weights="Freq")
    with pytest.warns(UserWarning, match="'size' is named like a parameter"):
        Likelihood(BIRTHS, cells.assign(size=2.0))


def test_weights_that_rounding_leaves_short_count_all_their_cells():
    table = pd.DataFrame({"X": [4, 5, 6], "Freq": np.array([0.57, 0.29, 0.14]) * 200})
    assert table["Freq"].sum() < 200
    fit = Likelihood(BIRTHS, table, weights="Freq").fit({"k": (1, 100)})
    assert fit.attrs["cells"] == 200
    assert fit["bic"] - fit["aic"] == pytest.approx(np.log(200) - 2)


@by_each_method
@pytest.mark.parametrize("mean", [0.02, 1.0, 6.0])
def test_poisson_reads(mean):
    reads, n = np.array([0, 1, 4, 30, 70])[: 3 if mean < 1 else 5], np.arange(900)
    cells = pd.DataFrame({"X": reads})
    bursts, births = (Likelihood(model, cells, capture={"X": "m"}, reads="poisson") for model in (BURSTS, BIRTHS))
    assert_exact(bursts, lambda b, m: with_reads(reads, stats.nbinom.logpmf(n, 2, 1 / (1 + b)), m), b=4, m=mean)
    assert_exact(births, lambda k, m: with_reads(reads, stats.poisson.logpmf(n, k), m), k=4, m=mean)


def test_poisson_reads_far_in_the_tails():
    reads, n = np.array([0, 3, 300, 700]), np.arange(1500)
    likelihood = Likelihood(BIRTHS, pd.DataFrame({"X": reads}), capture={"X": "m"}, reads="poisson")
    assert_exact(likelihood, lambda k, m: with_reads(reads, stats.poisson.logpmf(n, k), m), k=2, m=0.3)


@by_each_method
def test_poisson_reads_of_two_counts_with_a_mean_for_each_cell():
    random, n = np.random.default_rng(0), np.arange(150)
    cells = pd.DataFrame({"U": random.poisson(4, 60), "S": random.poisson(3, 60), "depth": np.linspace(0, 3, 60)})
    cells.loc[0, "U"] = 0

    def logs(k):
        law = stats.poisson.logpmf(n, k)
        return with_reads(cells["U"], stats.poisson.logpmf(n, k / 2), cells["depth"]) + with_reads(cells["S"], law, 1)

    model = "=> U; k; U => S; 2*U; S => ; S; U = 0; S = 0; k = 3"
    assert_exact(Likelihood(model, cells, capture={"U": "depth"}, reads="poisson"), logs, k=4)


def sized_cells(n):
    random = np.random.default_rng(1)
    volume = random.lognormal(0, 0.3, n)
    return pd.DataFrame({"X": random.negative_binomial(2 * volume, 1 / 4), "volume": volume})


@by_each_method
def test_each_cell_has_its_size_in_a_few_solves():
    cells = sized_cells(3000)
    likelihood = Likelihood(BURSTS, cells, covariates={"size": "volume"})
    with patch.object(conditions.ConditionModel, "_at", autospec=True, side_effect=conditions.ConditionModel._at) as at:
        assert_exact(
            likelihood, lambda k, b: stats.nbinom.logpmf(cells["X"], k * cells["volume"], 1 / (1 + b)), k=2.2, b=3
        )
    assert at.call_count <= 20


@by_each_method
def test_covariates_with_treatments_times_and_thresholds():
    cells = pd.concat([TIMED] * 10).assign(v=np.linspace(0.5, 2, 60), d=np.resize([0, 1, 2, 2], 60))
    is_drug, times = np.tile(IS_DRUG, 10), cells["time"]

    def logs(k):
        return stats.poisson.logpmf(cells["X"], k * cells["v"] * (1 - is_drug * cells["d"] * np.expm1(-times)))

    arguments = {"covariates": {"size": "v", "dose": "d"}, "treatments": {"drug": {"k": "k*(1 + dose)"}}}
    assert_exact(Likelihood(BIRTHS, cells, initial="steady", **arguments), logs, k=5)
    narrow = BIRTHS.replace("k*size", "k*piecewise(2, size > 1.3 && size < 1.4, 1)")
    likelihood = Likelihood(narrow, cells[["X", "v"]], covariates={"size": "v"})
    assert_exact(likelihood, lambda k: stats.poisson.logpmf(cells["X"], k + k * cells["v"].between(1.3, 1.4)), k=5)


def test_a_fit_with_covariates_predicts_the_mixture_of_its_cells(tmp_path):
    cells, free = sized_cells(500), {"k": (0.1, 100), "b": (0.1, 100)}
    fit = Likelihood(BURSTS, cells, covariates={"size": "volume"}).fit(free)
    (k, b), counts = fit["estimate"].values, fit["count_X"].values[:, None]
    assert np.all(np.abs(fit["estimate"] - [2, 3]) < 3 * fit["standard_error"])
    expected = stats.nbinom.pmf(counts, k * cells["volume"].to_numpy(), 1 / (1 + b)).mean(axis=1)
    np.testing.assert_allclose(fit["predicted_X"], expected, atol=5e-5)  # as without covariates
    assert fit["p_value"] > 0.01
    for covariates in ({"size": "volume"}, {"size": cells["volume"]}):
        table = cells if isinstance(covariates["size"], str) else cells[["X"]]
        genes = fit_genes(BURSTS, table, "X", free, covariates=covariates)
        np.testing.assert_allclose(genes["estimate"], [[k, b]], rtol=0.01)
    (tmp_path / "m.ant").write_text(BURSTS)
    cells.assign(n=2).to_csv(tmp_path / "c.csv", index=False)
    files = [str(tmp_path / name) for name in ("m.ant", "c.csv", "fit.nc")]
    flags = ["--free", "k=0.1:100", "--free", "b=0.1:100", "--covariate", "size=volume", "--weights", "n"]
    assert main(["fit", *files[:2], *flags, "-o", files[2]]) == 0
    assert sbml_fsp.open_result(files[2])["log_likelihood"] == pytest.approx(2 * fit["log_likelihood"].item(), abs=0.03)


def test_genes_with_a_labelling_time_for_each_cell_and_poisson_reads():
    random, hours, free = np.random.default_rng(2), np.resize([0.5, 1, 3], 300), {"k": (0.1, 100), "g": (0.01, 10)}
    reads = random.poisson(1.5 * random.poisson(-8 * np.expm1(-hours)))
    seen = {"capture": 1.5, "reads": "poisson"}
    genes = fit_genes(BIRTHS, pd.DataFrame({"Gene1": reads, "hours": hours}), "X", free, time="hours", **seen)
    fit = Likelihood(BIRTHS, pd.DataFrame({"X": reads, "time": hours}), **seen).fit(free)
    np.testing.assert_allclose(genes["estimate"], [fit["estimate"]], rtol=0.01)
    np.testing.assert_allclose(genes["standard_error"], [fit["standard_error"]], rtol=0.02)
    assert np.all(np.abs(fit["estimate"] - [8, 1]) < 3 * fit["standard_error"])
