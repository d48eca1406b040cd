"""Curated BioModels, solved, against Gillespie ensembles."""

import numpy as np
import pytest
from gillespie import simulate
from manual import NEEDS_BIOMODELS, run_examples

from sbml_fsp import load, solve

RUNS = 4000
# The number of each model -> its system size, and a time by which up to about 120 jumps have happened.
SETTINGS = {
    4: (10, 10),
    29: (0.1, 100),
    31: (1, 60),
    43: (100, 1),
    44: (0.1, 200),
    62: (1, 70),
    68: (1, 100),
    79: (10, 2),
    92: (1e06, 700),
    98: (10, 0.9),
    113: (10, 0.3),
    166: (1, 3),
    178: (100, 2000),
    191: (10, 0.05),
    197: (1, 10),
    233: (10, 0.9),
    236: (10, 30),
    283: (10, 10),
    305: (1, 0.9),
    413: (1, 2),
    418: (1, 30),
    421: (1, 20),
    425: (100, 0.7),
    458: (100, 4),
    460: (1, 0.01),
    520: (1, 1),
    553: (1, 100),
    866: (1, 200),
    868: (1, 100),
    1057: (1, 100),
}


@pytest.mark.filterwarnings("ignore::sbml_fsp.ModelWarning")
@pytest.mark.parametrize("number", SETTINGS)
def test_means_agree_with_gillespie(unpacked, number):
    system_size, t = SETTINGS[number]
    model = load(unpacked("biomodels") / f"BIOMD{number:010}.xml", system_size=system_size)
    ds = solve(model, t, tol=1e-4, joint=False).isel(time=0).sel(species=list(model.species))
    assert ds["error_bound"] <= 1e-4
    assert np.max(ds["variances"] + (ds["means"] - model.initial_state) ** 2) > 1, "nothing happens"
    standard_error = np.sqrt(ds["variances"] / RUNS) + 1 / RUNS
    assert np.all(abs(simulate(model, [t], RUNS)[0].mean(axis=0) - ds["means"]) <= 4.5 * standard_error)


def test_the_page_of_the_manual(unpacked, tmp_path, monkeypatch):
    monkeypatch.setenv("SBML_FSP_CACHE", str(unpacked("biomodels")))
    monkeypatch.chdir(tmp_path)
    run_examples(NEEDS_BIOMODELS)
