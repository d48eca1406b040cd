"""Arguments, limits, progress and continuing."""

import math
import pickle
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS, assert_certified, marginal_error

from sbml_fsp import AccuracyWarning, FixedStep, LimitError, ModelWarning, load, open_result, solve, steady_state, sweep
from sbml_fsp._solver.monitor import Monitor

YULE = "X => 2 X; X; Y => ; Y; X = 1; Y = 2"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"times": [1, 3, 2]}, ValueError, "increasing, but 2 follows 3"),
        ({"times": []}, ValueError, "not empty"),
        ({"times": [1, math.nan]}, ValueError, "finite"),
        ({"times": -1}, ValueError, "before the run starts"),
        ({"times": "10"}, TypeError, "times must be"),
        ({"tol": 0}, ValueError, "tol must be at least"),
        ({"tol": 1}, ValueError, "below 1"),
        ({"tol": math.nan}, ValueError, "tol must be"),
        ({"tol": "1e-3"}, TypeError, "tol must be a number"),
        ({"parameters": {"K": 1}}, ValueError, "Unknown parameter 'K'. Did you mean 'k'"),
        ({"parameters": {"X": 1}}, ValueError, "`initial`"),
        ({"parameters": {"k": math.inf}}, ValueError, "finite"),
        ({"parameters": {"k": "2"}}, TypeError, "must be a number"),
        ({"initial": {"x": 1}}, ValueError, "Did you mean 'X'"),
        ({"initial": {"X": 1.5}}, ValueError, "whole number"),
        ({"initial": [3]}, TypeError, "initial must"),
        ({"method": "fast"}, TypeError, "FixedStep"),
        ({"threads": 0}, ValueError, "threads must be positive"),
        ({"timeout": -1}, ValueError, "timeout must be positive"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        solve(IMMIGRATION_DEATH, **{"times": 1.0, **options})


@pytest.mark.parametrize("knobs", [(0, 1e-6, 1), (0.1, 1, 1), (0.1, 1e-6, 0)])
def test_bad_fixed_steps(knobs):
    with pytest.raises(ValueError, match="dt must be positive"):
        FixedStep(*knobs)


def test_parameters_and_initial_counts():
    ds = solve(IMMIGRATION_DEATH, 1.0, parameters={"k": 0, "d": 2}, initial={"X": 30})
    assert_certified(ds, "X", stats.binom(30, math.exp(-2)).pmf)
    with pytest.warns(ModelWarning, match="X from 2.5 to 3"):
        solve("X => ; X; X = n; n = 2", 1.0, parameters={"n": 2.5})


def test_max_states_keeps_the_finished_times(tmp_path):
    with pytest.raises(LimitError, match=r"max_states = 3,000.*spread most in X.*Try") as stop:
        solve(YULE, np.arange(20.0), max_states=3000)
    partial = pickle.loads(pickle.dumps(stop.value)).partial
    assert 3 <= partial.sizes["time"] < 20
    assert partial["n_states"].max() <= 3000
    assert_certified(partial, "X", stats.geom(math.exp(-partial["time"][-1])).pmf)
    partial.to_netcdf(tmp_path / "partial.nc")
    assert_certified(solve(YULE, 6.0, initial=open_result(tmp_path / "partial.nc")), "X", stats.geom(math.exp(-6)).pmf)


def test_a_limit_before_the_first_output(tmp_path):
    with pytest.raises(LimitError, match="timeout") as stop:
        solve(YULE, 100.0, timeout=0.05)
    stop.value.partial.to_netcdf(tmp_path / "empty.nc")
    assert open_result(tmp_path / "empty.nc").sizes["time"] == 0


def test_long_kernel_calls_run_where_they_can_be_abandoned(monkeypatch):
    expected = solve(YULE, 3.0)
    monkeypatch.setattr("sbml_fsp._solver.monitor._SLOW_BYTES", 0)
    assert solve(YULE, 3.0).identical(expected)
    released = threading.Event()
    monkeypatch.setattr("sbml_fsp._solver.reshaping.grow", lambda *_, **__: released.wait())
    with pytest.raises(LimitError, match="timeout"):
        solve(YULE, 3.0, timeout=0.2)
    released.set()


def test_ctrl_c_keeps_the_finished_times(monkeypatch):
    def update(self, t, *_):
        if t > 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "update", update)
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(YULE, np.arange(20.0))
    assert stop.value.partial["time"].values[:3].tolist() == [0, 1, 2]


CAPPED = """
import resource, sys, psutil, sbml_fsp
model = sbml_fsp.load(sys.argv[1])
sbml_fsp.solve("=> X; 9; X => ; X; X = 0", 1e6)
cap = psutil.Process().memory_info().vms + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    sbml_fsp.solve(model, [0, 1000], tol=1e-3, threads=1)
except sbml_fsp.LimitError as stop:
    print(stop, stop.partial.sizes["time"])
"""
HOPELESS = {
    "prey without predators": "X => 2 X; X; X + Y => 2 Y; 0.005*X*Y; Y => ; 2*Y; X = 5; Y = 2",
    "explosion": "X => 2 X; X^2; X = 1",
    "long pathway": "=> S0; 10; S0 = 0; " + "; ".join(f"S{i} => S{i + 1}; S{i}; S{i + 1} = 0" for i in range(59)),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("name", HOPELESS)
def test_a_hopeless_model_stops_within_a_memory_cap(name):
    done = subprocess.run([sys.executable, "-c", CAPPED, HOPELESS[name]], capture_output=True, text=True, check=True)
    assert "all that fits in" in done.stdout
    assert "spread most in" in done.stdout
    assert done.stdout.endswith(" 1\n")


def test_the_result_counts_against_the_memory(monkeypatch):
    monkeypatch.setattr("sbml_fsp._solver.monitor.available_memory", lambda share: 100e6)
    times = np.linspace(0, 10, 5000)
    with pytest.raises(LimitError, match=r"the result takes.*joint=False"):
        solve(MODELS / "lotka_volterra.ant", times)
    assert solve(MODELS / "lotka_volterra.ant", times, joint=False).sizes["time"] == 5000


def test_progress_is_silent_unless_watched_or_asked_for(capsys):
    solve(IMMIGRATION_DEATH, 1.0)
    assert "%" not in capsys.readouterr().err
    solve(IMMIGRATION_DEATH, 1.0, progress=True)
    assert re.search(r"100%.*t = 1, \d+ states, error \d", capsys.readouterr().err)


def test_a_run_continues_with_its_bound():
    model = "=> X; k; k = 2; X = 0; at (time >= 1): X = X + 50, k = 2*k"
    first = solve(model, [0.5, 1.0])
    second = solve(model, [1.0, 2.0], initial=first)
    assert second["error_bound"][0] == first["error_bound"][-1] > 0
    assert_certified(second, "X", stats.poisson(6, loc=50).pmf)
    assert_certified(solve(model, 2.0, initial=first.sel(time=0.5)), "X", stats.poisson(6, loc=50).pmf)


def test_an_earlier_error_above_tol_is_owned_up_to():
    rough = solve("=> X; 100; X = 0", 1.0, tol=1e-2)
    with pytest.warns(AccuracyWarning, match="start brought.*earlier result"):
        ds = solve("=> X; 100; X = 0", 1.1, initial=rough, tol=1e-9)
    assert 1e-9 < marginal_error(ds, "X", stats.poisson(110).pmf) <= ds["error_bound"].item()


def test_what_cannot_be_continued():
    earlier = solve(IMMIGRATION_DEATH, 1.0)
    for options, message in [
        ({"initial": solve(IMMIGRATION_DEATH, 1.0, joint=False)}, "joint=True"),
        ({"initial": solve(YULE, 1.0)}, "counts the species"),
        ({"initial": earlier.isel(state=slice(5))}, "do not sum to 1"),
        ({"initial": earlier, "t0": 0.5}, "Leave out t0"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(IMMIGRATION_DEATH, 2.0, **options)


@pytest.mark.parametrize(
    "continued",
    [
        lambda text, ds: solve(text, 2.0, initial=ds)["means"],
        lambda text, ds: sweep(text, 2.0, {"d": [1]}, initial=ds)["means"],
        lambda text, ds: steady_state(text, initial=ds)["means"] * -math.expm1(-2),
    ],
)
def test_a_continued_source_keeps_its_system_size(continued):
    earlier = solve(load("=> X; 2; X => ; d*X; X = 0; d = 1", system_size=10), 1.0, tol=1e-8)
    assert continued(earlier.attrs["sbml"], earlier).item() == pytest.approx(20 * -math.expm1(-2), rel=1e-5)


def test_a_continued_source_keeps_its_reading_of_laws():
    model = load("J: A -> B; A - B; 2 A => B; A^2; A = 6; B = 0", reversible={"J": "net"}, combinatorial=True)
    earlier = solve(model, 0.1, tol=1e-9)
    later = solve(earlier.attrs["sbml"], 0.3, initial=earlier)
    np.testing.assert_allclose(later["means"], solve(model, 0.3)["means"], rtol=1e-5)
    assert solve("A => B; 0; A = 0; B = 0", 0.3, initial=earlier)["means"].equals(
        earlier["means"].assign_coords(time=[0.3])
    )
    with pytest.warns(ModelWarning, match="earlier result was read with.*combinatorial=True"):
        solve(load("A => B; A; A = 0; B = 0"), 0.3, initial=earlier)


def test_a_long_chain_of_species():
    ds = solve("S0 = 1; " + "; ".join(f"S{i} => S{i + 1}; S{i}; S{i + 1} = 0" for i in range(599)), 200.0)
    np.testing.assert_allclose(ds["means"][0], stats.poisson.pmf(np.arange(600), 200), atol=1e-6)
