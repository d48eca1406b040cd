import functools
import math
import multiprocessing
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin
from scipy import stats
from truth import IMMIGRATION_DEATH

from sbml_fsp import ModelWarning, open_result, solve, sweep
from sbml_fsp._cli import main
from sbml_fsp._workers import pool

TIMES = [0.5, 1.0]
GRID = {"k": [40, 1, 5], "d": [0.5, 2]}


def assert_equals_serial(ds):
    assert ds["means"].dims == ("k", "d", "time", "species")
    assert (ds["failure"] == "").all()
    for k in GRID["k"]:
        for d in GRID["d"]:
            serial = solve(IMMIGRATION_DEATH, TIMES, parameters={"k": k, "d": d}, joint=False)
            xr.testing.assert_equal(
                ds.sel(k=k, d=d, drop=True).drop_vars("failure"), serial.reindex_like(ds, fill_value=0)
            )


@pytest.fixture
def always_in_workers(monkeypatch):
    monkeypatch.setattr(pool, "_WORTH_WORKERS", 1e-9)


@pytest.fixture(scope="module")
def client():
    solve(IMMIGRATION_DEATH, 1.0)  # so that the workers find the kernels compiled
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


def test_in_this_process():
    assert_equals_serial(sweep(IMMIGRATION_DEATH, TIMES, GRID, threads=1))


def test_on_this_machines_cores(always_in_workers):
    assert_equals_serial(sweep(IMMIGRATION_DEATH, TIMES, GRID, threads=2))


def test_on_a_cluster(client):
    assert_equals_serial(sweep(IMMIGRATION_DEATH, TIMES, GRID, client=client))
    compilations = client.run(lambda: pool.unpickled.cache_info().misses)
    assert set(compilations.values()) == {1}


def test_the_command_takes_a_scheduler(client, tmp_path):
    (model := tmp_path / "model.ant").write_text(IMMIGRATION_DEATH)
    arguments = ["sweep", str(model), "--over", "k=1,2", "--t-end", "1", "--scheduler", client.scheduler.address]
    assert main([*arguments, "-o", str(tmp_path / "out.nc")]) == 0
    means = open_result(tmp_path / "out.nc")["means"][:, -1, 0]
    np.testing.assert_allclose(means, -math.expm1(-1) * np.array([1, 2]), rtol=1e-5)


def test_no_point_is_lost_when_a_cluster_worker_dies(client, tmp_path):
    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)

    client.register_plugin(DieOnce())
    assert_equals_serial(sweep(IMMIGRATION_DEATH, TIMES, GRID, client=client))
    assert (tmp_path / "died").exists()


def test_no_input_is_lost_when_a_local_worker_dies(always_in_workers, tmp_path):
    def task(n):
        if n == 4 or (n == 2 and not (tmp_path / "died").exists()):
            (tmp_path / "died").touch()
            os._exit(1)
        return n * n

    assert dict(pool.on_this_machine(2, task, range(7))) == {0: 0, 1: 1, 2: 4, 3: 9, 4: None, 5: 25, 6: 36}


def test_a_point_that_fails_is_marked_and_the_rest_are_kept():
    ds = sweep("X => 2 X; r*X; X = 1; r = 1", [0.1, 1.0], {"r": [1, 15, -1]}, max_states=2000)
    assert ds["failure"].values[0] == ""
    assert "max_states" in ds["failure"].values[1]
    assert "rate -1" in ds["failure"].values[2]
    np.testing.assert_allclose(
        ds["means"][..., 0], [np.exp([0.1, 1]), [math.exp(1.5), np.nan], [np.nan] * 2], rtol=1e-4
    )
    assert ds.fsp.quantile("X", 0.5).isnull().sum() == ds.fsp.probability("X > 1").isnull().sum() == 3


def test_an_interrupted_sweep_keeps_its_finished_points(monkeypatch):
    def interrupted(run, *args):
        yield next(run(*args))
        raise KeyboardInterrupt

    monkeypatch.setattr(
        "sbml_fsp._analyses.sweep.on_this_machine", functools.partial(interrupted, pool.on_this_machine)
    )
    with pytest.raises(KeyboardInterrupt) as stop:
        sweep(IMMIGRATION_DEATH, TIMES, {"k": [1, 2]})
    assert stop.value.partial["means"].notnull().all(["time", "species"]).values.tolist() == [True, False]
    assert "interrupted" in stop.value.partial["failure"].values[1]


def test_warnings_of_the_points_reach_the_caller_once():
    with pytest.warns(ModelWarning, match="blocked") as caught:
        sweep("X => ; k; X = 1; k = 1", 1.0, {"k": [1, 2, 3]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"kk": [1]}}, "Did you mean 'k'"),
        ({"over": {"k": [1, 1]}}, "each once"),
        ({"over": {}}, "names no parameter"),
        ({"over": {"k": [1]}, "parameters": {"k": 2}}, "both swept and set"),
    ],
)
def test_a_wrong_grid(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(IMMIGRATION_DEATH, 1.0, **options)


def test_file_questions_and_plot(tmp_path, capsys):
    ds = sweep("=> X; means*b; X = 0; means = 1; b = 1", TIMES, {"means": [2, 8], "b": [1, 3]}, progress=True)
    assert "4 of 4 points" in capsys.readouterr().err
    ds.to_netcdf(tmp_path / "sweep.nc")
    xr.testing.assert_identical(reopened := open_result(tmp_path / "sweep.nc"), ds)
    answer = reopened.fsp.probability("X > means").sel(time=1, b=3)
    np.testing.assert_allclose(answer, stats.poisson.sf([2, 8], [6, 24]), atol=1e-6)
    assert len(reopened.fsp.plot().lines) == 2
    assert reopened.sel(parameter_means=2, b=1).fsp.plot_marginal("X").has_data()


@pytest.mark.parametrize(
    "name", ["cdf", "density", "probability", "counts", "error_estimate", "state", "row", "X_mean"]
)
def test_a_parameter_may_have_the_name_of_any_variable(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ant").write_text(f"=> X; {name}; X = 0; {name} = 1")
    assert main(["sweep", "model.ant", "--over", f"{name}=1,2", "--t-end", "1", "-o", "a.nc", "--csv", "a.csv"]) == 0
    assert main(["plot", "a.nc"]) == 0
    np.testing.assert_allclose(open_result("a.nc").fsp.probability("X == 0")[:, -1], np.exp([-1, -2]), atol=1e-6)
    assert pd.read_csv("a.csv")["X_mean"].iloc[-1] == pytest.approx(2, abs=1e-4)


def test_a_daemonic_process_sweeps_by_itself(always_in_workers, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setattr(pool, "_in_pool", None)
    assert_equals_serial(sweep(IMMIGRATION_DEATH, TIMES, GRID, threads=2))
