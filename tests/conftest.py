import os
import signal

import numpy as np
import pytest
from truth import MODELS

import sbml_fsp

os.environ["MPLBACKEND"] = "Agg"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and tests of Ctrl-C would hang


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time of day, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch, tmp_path):
    """No test may reach BioModels or the user's cache."""
    monkeypatch.setenv("SBML_FSP_BIOMODELS_URL", "disabled")
    monkeypatch.setenv("SBML_FSP_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def toggle():
    return sbml_fsp.solve(MODELS / "toggle_switch.xml", np.linspace(0, 28, 8))


@pytest.fixture
def work_done(monkeypatch):
    """Counts the solver's steps, so that tests can cap the work and not the time."""
    from sbml_fsp._solver.stepper import Stepper

    counts, step = {"steps": 0}, Stepper.step

    def counted(*args, **keywords):
        counts["steps"] += 1
        assert counts["steps"] < 20_000, "the solver is stuck"
        return step(*args, **keywords)

    monkeypatch.setattr(Stepper, "step", counted)
    return counts
