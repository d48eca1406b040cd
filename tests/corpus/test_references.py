"""Models that come with their exact answers."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from truth import marginal_error, table

from sbml_fsp import FspError, ModelWarning, load, solve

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
