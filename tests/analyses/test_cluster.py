"""Dask clusters that have no worker, a busy one or little memory, and what can be sent to them."""

import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, Event
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import Likelihood, LimitError, ensemble, fit_genes, solve, sweep
from sbml_fsp._host import machine

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
LOOPBACK |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
OPTIONS = {"threads_per_worker": 1, "silence_logs": 50, **LOOPBACK}
CELLS = pd.DataFrame({"X": np.random.default_rng(0).poisson(5, 40)})
FREE = {"k": (0.1, 100)}


def profile(**options):
    cells = Likelihood(IMMIGRATION_DEATH, CELLS)
    return cells.profile(cells.fit(FREE, starts=1), "k", **options)


FOR_THE_WHOLE = {
    "ensemble": lambda **options: ensemble(IMMIGRATION_DEATH, 1, runs=100, **options),
    "fit": lambda **options: Likelihood(IMMIGRATION_DEATH, CELLS).fit(FREE, **options),
    "profile": profile,
}
FOR_EACH_PART = {
    "sweep": lambda **options: sweep(IMMIGRATION_DEATH, 1, {"k": [1, 2]}, **options),
    "fit_genes": lambda **options: fit_genes(IMMIGRATION_DEATH, CELLS, "X", FREE, **options),
}


@pytest.fixture(scope="module")
def empty():
    with Client(processes=False, n_workers=0, set_as_default=False, **OPTIONS) as client:
        yield client


@pytest.mark.parametrize("name", [*FOR_THE_WHOLE, *FOR_EACH_PART])
def test_the_timeout_fires_without_a_worker(name, empty):
    with pytest.raises(LimitError, match=r"timeout of 0\.05 s.*has no worker") as caught:
        (FOR_THE_WHOLE | FOR_EACH_PART)[name](client=empty, timeout=0.05)
    if name in FOR_EACH_PART:
        assert (caught.value.partial["failure"] != "").all()


def test_behind_other_work_only_a_timeout_for_the_whole_fires():
    with Client(processes=False, n_workers=1, **OPTIONS) as client:
        began, release = Event(), Event()
        other = client.submit(lambda: began.set() or release.wait(60))
        began.wait()
        with pytest.raises(LimitError, match="workers are busy or paused"):
            FOR_THE_WHOLE["ensemble"](client=client, timeout=0.05)
        threading.Timer(0.6, release.set).start()
        FOR_EACH_PART["sweep"](client=client, timeout=0.05)
        assert other.result()


@pytest.fixture  # a new worker for each test, since compiling fills its memory
def small():
    solve(IMMIGRATION_DEATH, 1)  # so that the worker finds the kernels compiled
    ensemble(IMMIGRATION_DEATH, 1, runs=1)
    with Client(n_workers=1, memory_limit=7e8, set_as_default=False, **OPTIONS) as client:
        yield client


def test_a_worker_keeps_to_its_memory_limit(small):
    assert 0 < small.submit(machine.available_memory).result() < 0.8 * 7e8
    assert small.submit(machine.available_memory, 1e-9).result() < 1e4
    text = "; ".join(f"=> {name}; k; {name} = 0" for name in "WXYZ") + "; k = 1"
    too_large, fitting = sweep(text, 1, {"k": [1e3, 0.1]}, client=small)["failure"].values
    assert "memory_limit" in too_large
    assert not fitting


def test_a_fit_takes_its_limit_from_the_worker(small):
    with pytest.raises(LimitError, match=r"on the workers.*needs more than \d\d,\d\d\d states"):
        Likelihood("=> X; k/(1 + X/1e9); X => ; X; k = 1; X = 0", CELLS).fit(
            {"k": (1e7, 2e7, 3e7)}, starts=1, client=small
        )


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy is too old for discrete make_distribution")
def test_a_start_from_make_distribution_is_sent(small):
    start = {"initial": {"X": stats.make_distribution(stats.poisson)(mu=5)}}
    sampled = [ensemble(IMMIGRATION_DEATH, [0, 1], runs=200, seed=1, client=c, **start) for c in (None, small)]
    xr.testing.assert_identical(*sampled)
    grid = sweep(IMMIGRATION_DEATH, 0, {"k": [1]}, client=small, **start)
    assert grid.fsp.probability("X == 3").item() == pytest.approx(stats.poisson.pmf(3, 5), abs=1e-6)
