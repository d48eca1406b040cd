import math
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS, assert_certified

from sbml_fsp import open_result
from sbml_fsp._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command beside model.ant and growth.ant. Gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ant").write_text(IMMIGRATION_DEATH)
    (tmp_path / "growth.ant").write_text("X => 2 X; X; X = 1")

    def call(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return call


def poisson(t, k=10):
    return stats.poisson(k * -math.expm1(-t))


def test_solve(run):
    status, text = run("solve model.ant --t-end 2 --points 5 --tol 1e-8 --set k=20 -o run.nc --csv run.csv")
    assert status == 0
    assert all(part in text for part in ("17.2933", "4.15852", "Error bound", "peak", "run.nc"))
    assert_certified(open_result("run.nc"), "X", poisson(2, 20).pmf)
    table = pd.read_csv("run.csv")
    assert list(table) == ["time", "X_mean", "X_sd", "error_bound"]
    np.testing.assert_allclose(table["X_sd"] ** 2, 20 * -np.expm1(-table["time"]), rtol=1e-6)
    assert sorted(os.listdir()) == ["growth.ant", "model.ant", "run.csv", "run.nc"]


@pytest.mark.filterwarnings("default::sbml_fsp.AccuracyWarning")
def test_options_reach_the_importer_and_the_solver(run):
    assert run("solve model.ant --t-end 1 --points 1 --system-size 3 --set k=0 --set X=7 --no-joint -o run.nc")[0] == 0
    assert_certified(open_result("run.nc"), "X", stats.binom(7, math.exp(-1)).pmf)
    status, text = run("solve model.ant --t-end 1 --fixed-step 0.5 1e-6 1")
    assert (status, "warning: The error bound is" in text) == (0, True)


def test_check(run, tmp_path):
    (tmp_path / "odd.ant").write_text("J: A -> B; k*(A - B); A = 2.4; B = 0; k = 1; E: at (time > 1): k = 3")
    status, text = run("check odd.ant")
    assert status == 0
    assert all(part in text for part in ("A  2", "J:backward  A +1, B -1", "at 1 < time:", "k = 3", "rounded"))
    (tmp_path / "refused.ant").write_text("Part: => 0.5 X; 1; Lag: X => ; delay(X, 1); X = 0")
    status, text = run("check refused.ant")
    assert (status, "Part" in text, "Lag" in text) == (1, True, True)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("solve absent.xml --t-end 1", 1, "No such file"),
        ("solve model.ant --t-end 1 --set kk=1", 2, "Did you mean 'k'"),
        ("solve model.ant --t-end 1 --set k", 2, "ID=VALUE"),
        ("solve model.ant --t-end 1 --set k=1 --set k=2", 2, "twice"),
        ("solve model.ant --t-end 1 --tol 5", 2, "tol must be"),
        ("solve model.ant --t-end -1", 2, "--t-end must be"),
        ("solve model.ant --t-end 1 --points 0", 2, "--points must be"),
        ("solve model.ant", 2, "--t-end"),
        ("solve --t-end 1", 2, "Name a MODEL"),
        ("solve growth.ant --t-end 1e3 -o nowhere/run.nc", 2, "Cannot write"),
        ("solve model.ant --t-end 1 -o model.ant", 2, "would overwrite"),
        ("solve model.ant --t-end 1 -o .", 2, "folder"),
        ("plot model.ant", 2, "not a NetCDF file"),
        ("plot absent.nc", 2, "No such file"),
        ("steady-state growth.ant --max-states 1000", 1, "No steady state"),
        ("first-passage model.ant Y>1 --t-end 1", 2, "Unknown id"),
        ("sweep model.ant --over k=1,x --t-end 1", 2, "expected numbers"),
    ],
)
def test_a_mistake_gives_one_message(run, line, status, message):
    outcome = run(line)
    assert (outcome[0], outcome[1].count("error:")) == (status, 1)
    assert message in outcome[1]


def test_a_failed_write_leaves_the_old_file_whole(run, monkeypatch, tmp_path):
    def fail_halfway(_, path, **__):
        path.write_text("half")
        raise RuntimeError("NetCDF: HDF error")

    (tmp_path / "run.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail_halfway)
    assert run("solve model.ant --t-end 1 -o run.nc")[0] == 1
    assert (tmp_path / "run.nc").read_text() == "old"
    assert len(os.listdir()) == 3


@pytest.mark.parametrize("limit", ["--max-states 500", "--timeout 0.3"])
def test_a_limit_saves_what_is_finished(run, limit):
    status, text = run(f"solve growth.ant --t-end 100 --points 101 -o run.nc {limit}")
    assert (status, "Stopped at" in text) == (1, True)
    assert 1 <= open_result("run.nc").sizes["time"] < 101


INTERRUPTING = """
import os, sys
from sbml_fsp._cli import main
from sbml_fsp._solver.monitor import Monitor
Monitor.update = lambda self, t, *_: t > 3 and os.kill(os.getpid(), int(sys.argv[1]))
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_what_is_finished(run, number):
    line = "solve growth.ant --t-end 100 --points 101 -o run.nc"
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTING, str(int(number)), *line.split()], capture_output=True, text=True
    )
    assert (done.returncode, "Traceback" in done.stderr) == (130, False)
    assert open_result("run.nc")["time"].values[:4].tolist() == [0, 1, 2, 3]


def test_resume(run):
    run("solve model.ant --t-end 1 --points 3 --set k=20 -o run.nc")
    assert run("solve model.ant --resume run.nc --t-end 2 --points 2 -o later.nc")[0] == 0
    assert_certified(open_result("later.nc"), "X", poisson(2, 20).pmf)
    assert run("solve --resume run.nc --t-end 3 --set k=1 -o run.nc")[0] == 2
    assert run("solve --resume run.nc --t-end 3 --points 3 -o run.nc")[0] == 0
    whole = open_result("run.nc")
    assert whole["time"].values.tolist() == [0, 0.5, 1, 2, 3]
    for t in (0.5, 3):
        assert_certified(whole.sel(time=t), "X", poisson(t, 20).pmf)
        np.testing.assert_allclose(whole.sel(time=t).fsp.joint("X"), whole.sel(time=t).fsp.marginal("X"), atol=1e-15)


@pytest.mark.parametrize(
    ("line", "expected", "columns"),
    [
        ("solve --t-end 4", "At t = 4", ["time", "Off_mean"]),
        ("steady-state", "Error estimate", ["Off_mean", "Off_sd"]),
        ("first-passage mRNA>20 --t-end 4", "P(mRNA>20 has held) = 0.", ["time", "cdf"]),
        ("sweep --over k_on=0.1,1 --over k_tx=5,9 --t-end 4", "k_on = 1, k_tx = 9: Off", ["k_on", "k_tx"]),
    ],
)
def test_every_analysis_prints_saves_and_plots(run, line, expected, columns, tmp_path):
    command, *rest = line.split()
    status, text = run(command, MODELS / "telegraph.xml", *rest, "-o", "out.nc", "--csv", "out.csv")
    assert (status, expected in text) == (0, True)
    assert list(pd.read_csv("out.csv"))[:2] == columns
    assert run("plot out.nc")[0] == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sbml_fsp", "--help"], capture_output=True, text=True
    )
    assert "first-passage" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "numba", "xarray", "libsbml"))


def test_a_process_of_its_own_solves_and_saves_without_importing_dask(tmp_path):
    line = ["solve", MODELS / "telegraph.xml", "--t-end", "1", "-o", tmp_path / "run.nc"]
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "sbml_fsp", *line], capture_output=True, text=True)
    assert done.returncode == 0
    assert open_result(tmp_path / "run.nc")["time"][-1] == 1
    assert " dask." not in done.stderr


@pytest.mark.parametrize("command", ["probability", "first-passage"])
def test_a_tiny_probability_is_printed_with_true_ends(run, tmp_path, command):
    (tmp_path / "birth.ant").write_text("=> X; 1; X = 0")
    status, text = run(f"{command} birth.ant X>=70 --t-end 1 --points 3 --rtol 0.01 -o run.nc --csv run.csv")
    lower, upper = map(float, re.search(r"from (\S+) to (\S+)", text).groups())
    assert status == 0
    assert lower <= stats.poisson(1).sf(69) <= upper < 1.02 * lower
    assert pd.read_csv("run.csv")["upper"].values == pytest.approx(open_result("run.nc")["upper"].values, abs=0)
    assert run("plot run.nc")[0] == 0


@pytest.mark.parametrize("command", ["solve {}", "first-passage {} X>=1"])
@pytest.mark.parametrize(
    ("model", "note"),
    [("drawn.ant", "integrated over continuous draws"), ("model.ant --from-steady-state", "starts from a steady")],
)
def test_a_bound_that_includes_an_estimate_is_printed_as_such(run, tmp_path, command, model, note):
    (tmp_path / "drawn.ant").write_text("=> X; k; X = 0; k = uniform(1, 2)")
    status, text = run(f"{command.format(model)} --t-end 1 --points 2 --tol 1e-3")
    assert (status, text.count(note)) == (0, 1)


def test_a_probability_in_the_steady_state(run):
    status, text = run("probability model.ant X==0 --rtol 1e-6 --csv run.csv")
    assert (status, "At steady state:\n  P(X==0) = 4.5399" in text) == (0, True)
    assert pd.read_csv("run.csv")["estimate"].item() == pytest.approx(math.exp(-10), rel=1e-6)


def test_a_mean_passage_time(run, tmp_path):
    (tmp_path / "race.ant").write_text("=> A; 1; => B; 3; A = 0; B = 0")
    status, text = run("first-passage race.ant A>0 --unless B>0 --mean -o run.nc --csv run.csv")
    assert (status, re.findall(r"(?:chance|mean|deviation) +(\S+)", text)) == (0, ["0.25"] * 3)
    assert pd.read_csv("run.csv")["mean"].item() == pytest.approx(0.25)
    assert run("plot run.nc")[0] == 0
    assert "cannot be reached" in run("first-passage race.ant A<0 --mean")[1]
    assert "unless B>0 first) = 0.25" in run("first-passage race.ant A>0 --unless B>0 --t-end 20 --tol 1e-10")[1]


def test_an_ensemble_whose_runs_stop(run):
    status, text = run("ensemble model.ant --t-end 20 --runs 100 --until X>=3 --csv run.csv")
    assert (status, "P(X>=3 has held) = 1\n" in text) == (0, True)
    assert pd.read_csv("run.csv").iloc[-1][["X_mean", "cdf"]].tolist() == [3, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("first-passage model.ant X>3 --mean --t-end 2", "--mean takes no --t-end"),
        ("first-passage model.ant X>3 --t-end 2 --tol 1e-3 --rtol 0.1", "Give one of them"),
        ("probability model.ant X>3 --points 3", "--points needs --t-end"),
    ],
)
def test_flags_for_rare_events_that_do_not_go_together(run, line, message):
    status, text = run(line)
    assert (status, message in text) == (2, True)
