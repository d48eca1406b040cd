"""Models that come with their exact answers."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from truth import marginal_error, table

from sbml_fsp import FspError, ModelWarning, ensemble, load, solve

BENCHMARKS = [
    "birth_death",
    "fast_exchange",
    "lotka_volterra",
    "lotka_volterra_cycle",
    "michaelis_menten",
    "repressilator",
    "toggle_switch",
    "transcription_regulation",
]


@pytest.mark.parametrize("number", range(33))
def test_trap(corpus, number):
    case = json.loads((corpus.parent / "cases.json").read_text())[number]

    def run():
        return solve(load(case["model"], **case.get("load", {})), case["time"], **case.get("solve", {}))

    if "error" in case:
        with pytest.raises(FspError, match=case["error"]):
            run()
        return
    with pytest.warns(ModelWarning) if case.get("warns") else nullcontext():
        ds = run()
    assert marginal_error(ds, case["species"], table(case["pmf"])) <= ds["error_bound"].item() + 1e-6


@pytest.mark.parametrize("name", BENCHMARKS)
def test_benchmark_marginals(corpus, name):
    reference = json.loads((corpus.parent / f"benchmarks/{name}.json").read_text())
    ds = solve(corpus.parent / f"benchmarks/{name}.ant", reference["t_end"], tol=reference["tol"])
    assert ds["error_bound"].item() <= reference["tol"]
    for species, marginal in reference["marginals"].items():
        assert marginal_error(ds, species, table(marginal)) <= ds["error_bound"].item() + reference["reference_error"]


@pytest.mark.parametrize("level", ["l2v4", "l3v1"])
@pytest.mark.parametrize("number", range(1, 40))
def test_stochastic_suite(unpacked, number, level):
    folder = unpacked("dsmts") / f"{number:05}"
    expected = pd.read_csv(folder / f"{number:05}-results.csv").rename(columns=str.strip)
    ds = solve(folder / f"{number:05}-sbml-{level}.xml", expected["time"], tol=1e-9, joint=False)
    species = [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]
    assert species
    for name in species:
        allowed = 1e-4 * expected[f"{name}-sd"].values + 2e-5
        assert np.all(abs(ds["means"].sel(species=name).values - expected[f"{name}-mean"]) <= allowed)
        assert np.all(abs(ds["variances"].sel(species=name).values ** 0.5 - expected[f"{name}-sd"]) <= allowed)


def spread_of_y(folder, name, expected):
    """The rule takes it to be 1, as for a normal count. In case 3, where most runs die out, it reaches 7."""
    if folder.name != "00003":
        return np.ones(len(expected))
    p = solve(folder / "00003-sbml-l3v1.xml", expected["time"], tol=1e-10).fsp.marginal(name)
    deviations = (p[p.dims[1]].values - expected[[f"{name}-mean"]].values) / (expected[[f"{name}-sd"]].values + 1e-9)
    return np.sqrt(np.maximum(((p.values * deviations**4).sum(axis=1) - 1) / 2, 1))


@pytest.mark.parametrize("number", range(1, 40))
def test_stochastic_suite_by_sampling(unpacked, number):
    """By the suite's rule, under which a correct sampler still misses a few neighbouring times of a case."""
    folder, n = unpacked("dsmts") / f"{number:05}", 10_000
    expected = pd.read_csv(folder / f"{number:05}-results.csv").rename(columns=str.strip)
    ds = ensemble(folder / f"{number:05}-sbml-l3v1.xml", expected["time"], runs=n, seed=number, joint=False)
    for name in (column.removesuffix("-mean") for column in expected if column.endswith("-mean")):
        mean, sd, own = expected[f"{name}-mean"].values, expected[f"{name}-sd"].values, ds.sel(species=name)
        error, is_random = own["means"].values - mean, sd > 0
        np.testing.assert_allclose(error[~is_random], 0, atol=1e-9)
        if not is_random.any():  # a boundary species, which the line above has checked at every time
            continue
        z = n**0.5 * error[is_random] / sd[is_random]
        y = (n / 2) ** 0.5 * ((own["variances"].values + error**2)[is_random] / sd[is_random] ** 2 - 1)
        assert np.mean(abs(z) > 3) <= 0.1
        assert abs(z).max() < 4.5
        assert np.count_nonzero(abs(y) > 5 * spread_of_y(folder, name, expected)[is_random]) <= 3


@pytest.mark.filterwarnings("ignore::sbml_fsp.ModelWarning")
def test_traps_by_sampling(corpus):
    shares = []  # of the stated error
    for case in json.loads((corpus.parent / "cases.json").read_text()):
        if "error" in case or case["time"] >= 1e6:  # that one would take 2e8 jumps for each run
            continue
        options = {name: value for name, value in case.get("solve", {}).items() if name != "tol"}
        model = load(case["model"], **case.get("load", {}))
        for seed in range(3):
            ds = ensemble(model, case["time"], runs=1000, seed=seed, **options).isel(time=0)
            marginal = ds.fsp.marginal(case["species"])
            counts = np.arange(max(len(case["pmf"]), marginal[marginal.dims[0]].max().item() + 1))
            sampled = marginal.reindex({marginal.dims[0]: counts}, fill_value=0).values
            shares.append(np.abs((sampled - table(case["pmf"])(counts)).cumsum()).max() / ds["cdf_error"].item())
    assert np.mean(np.array(shares) > 1) <= 0.05
    assert max(shares) < 1.5
