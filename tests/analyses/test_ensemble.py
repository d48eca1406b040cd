"""The sampler, against closed forms and against the solver."""

import json
import math
import os
import signal
import threading

import numpy as np
import pytest
import tellurium as te
import tellurium_fsp  # noqa: F401
import xarray as xr
from distributed import Client
from examples import BIRTH_RATES, DRAWS, FUNCTIONS
from scipy import stats
from truth import IMMIGRATION_DEATH, MODELS

from sbml_fsp import LimitError, ModelError, ModelWarning, ensemble, load, open_result, solve
from sbml_fsp._cli import main
from sbml_fsp._sampler.batches import Sampler

SURE = 1.8  # times cdf_error, which is then exceeded with a chance of 1e-5


def cdf_distance(ds, species, pmf):
    marginal = ds.fsp.marginal(species).isel(time=-1)
    counts = np.arange(int(marginal[f"count_{species}"].max()) + 1)
    return np.abs(np.cumsum(marginal.reindex({f"count_{species}": counts}, fill_value=0).values - pmf(counts))).max()


def assert_sampled_from(ds, species, pmf):
    assert cdf_distance(ds, species, pmf) <= SURE * ds["cdf_error"][-1]


def assert_agrees_with_solve(model, times, runs=20_000, **options):
    sampled, solved = ensemble(model, times, runs=runs, seed=1, **options), solve(model, times, **options)
    for name in solved["counted"].values:
        pair = xr.align(sampled.fsp.marginal(name), solved.fsp.marginal(name), join="outer", fill_value=0)
        assert abs((pair[0] - pair[1]).cumsum(f"count_{name}")).max() <= SURE * sampled["cdf_error"][0]
    assert np.all(abs(sampled["means"] - solved["means"]) <= 4.5 * sampled["standard_errors"] + 1e-3)


def test_cdf_error_holds_as_often_as_it_says():
    model, exact = load("=> X; 95; X = 0"), stats.poisson(95)
    stated = ensemble(model, 1, runs=128, seed=0)["cdf_error"].item()
    samples = ensemble(model, 1, runs=128_000, keep=128_000, seed=0)["trajectories"].values.reshape(-1, 128, 1)
    shares = np.abs((samples <= np.arange(200)).mean(axis=1) - exact.cdf(np.arange(200))).max(axis=1) / stated
    assert np.mean(shares > 1) <= 0.05 < np.mean(shares > 0.7)


@pytest.mark.parametrize(("rate", "t", "mean"), BIRTH_RATES)
def test_rates_that_vary(rate, t, mean):
    ds = ensemble(f"X = 0; => X; {rate}", t, runs=2000, seed=2)
    assert_sampled_from(ds, "X", stats.poisson(mean).pmf)
    assert abs(ds["means"].sel(species="X") - mean) <= 4.5 * math.sqrt(mean / 2000)


@pytest.mark.parametrize("draw", DRAWS)
def test_each_draw(draw):
    text = f"{FUNCTIONS}X = {draw}; X => ; 0*X; Y = 0; Y => ; 0*Y; at time > 1: Y = {draw}; S => n Z; 99*S; n := {draw}"
    ds = ensemble(text + "; S = 1; Z = 0", 2, runs=5000, seed=3)
    for species in "XYZ":
        assert_sampled_from(ds, species, DRAWS[draw])


@pytest.mark.parametrize(
    "text",
    [
        "A -> B; 3*A - B; A = 40; B = 0",
        "=> X; 20/(1 + X*(1 + sin(3*time))); X => ; X; X = 0",
        "=> X; 9; X = 0; at X > 5: X = 1",
        "=> X; 9; X = 0; at X > 30: X = poisson(1, X - 9, X)",
        "=> X; k; X = 0; k = floor(normal(-50, 5, 1, 9))",
        "=> X; 9*(1 + cos(time)); X = 0; at X == 12: X = binomial(X, 0.5)",
        "=> X; k; X = 0; k = 9; at X > 5 && time > 1: k = 1",
        "=> X; 20; X = 0; next = 1; at time >= next: X = binomial(X, 0.5), next = next + 1",
        "=> X; 5; X = 3; at 1 after time >= 1: X = 2*X; at X > 2, t0=false: X = X + 10",
        "=> X; k; X => ; X; X = 0; k = 2 + 10*bernoulli(0.25); species $total; total := 2*X + time",
        "=> n X; 2; n := floor(exponential(0.1)); X => ; X; X = 0; m X => ; 1; m := poisson(5)",
    ],
)
def test_the_process_is_the_one_that_solve_reads(text):
    assert_agrees_with_solve(text, [0, 0.5, 1, 2, 2.5])


def test_each_kind_of_start():
    model = load(IMMIGRATION_DEATH + "; at time >= 1: X = X + 5")
    assert_agrees_with_solve(model, [1, 2], initial={"X": stats.binom(40, 0.5)}, parameters={"k": 3})
    assert_agrees_with_solve(model, [0, 1.5], initial="steady")
    assert_agrees_with_solve(model, [1, 1.5], initial=solve(model, 1, tol=1e-7))
    assert_agrees_with_solve("=> X; k; X = 0; k = 1; at time > 1: k = 1.5 + 5*bernoulli(0.5)", 3, t0=2)


def test_a_start_that_is_too_wide_to_list():
    ds = ensemble("; ".join(f"X{i} => ; 0*X{i}; X{i} = poisson(50)" for i in range(12)), 1, runs=500, seed=0)
    assert_sampled_from(ds, "X11", stats.poisson(50).pmf)


def test_a_seed_gives_one_result_everywhere():
    def run(seed=7, **options):
        return ensemble(MODELS / "telegraph.ant", [1, 2], runs=700, seed=seed, **options)

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        for other in (run(threads=3), run(client=client)):
            xr.testing.assert_identical(run(threads=1), other)
    unseeded = run(None)
    xr.testing.assert_identical(unseeded, run(json.loads(unseeded.attrs["settings"])["seed"]))
    assert not run(8)["means"].equals(run(7)["means"])


@pytest.mark.parametrize("stop", [LimitError, KeyboardInterrupt])
def test_a_stopped_ensemble_is_the_first_runs_and_not_the_quickest(stop, monkeypatch):
    whole, calls, run = ensemble(IMMIGRATION_DEATH, 1, runs=128, seed=0), [], Sampler.run

    def third_is_slow(self, counts, random, should_stop):
        calls.append(number := random.bit_generator.seed_seq.spawn_key[0])
        if number == 9 and stop is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        while number == 2 and not should_stop():
            threading.Event().wait(0.01)
        return run(self, counts, random, should_stop)

    monkeypatch.setattr(Sampler, "run", third_is_slow)
    with pytest.raises(stop) as caught:
        ensemble(IMMIGRATION_DEATH, 1, runs=640, seed=0, threads=2, timeout=2 if stop is LimitError else None)
    assert max(calls) == 9
    xr.testing.assert_identical(caught.value.partial, whole)


def test_faults_are_told_as_the_solver_tells_them():
    with pytest.raises(ModelError, match=r"Reaction Make has the rate -0\.5 in the state X=4"):
        ensemble("Make: => X; 3.5 - X; X = 0", 9)
    with pytest.raises(ModelError, match="Reaction Make has the rate -"):
        ensemble("Make: => X; 1e-3*cos(time); X = 0", 6, runs=1)
    with pytest.raises(ModelError, match="Event E assigns an amount that is negative"):
        ensemble("=> X; 1; X = 0; E: at X > 1: X = -1", 9)
    with pytest.raises(ModelError, match="stoichiometry of J"):
        ensemble("J: => n X; 1; n := bernoulli(X + 0.5); X = 0", 9)
    with pytest.warns(ModelWarning, match="law of J is positive where"):
        assert ensemble("J: X => ; 9; X = 1", 9)["means"] == 0
    with pytest.warns(ModelWarning, match="fraction of a molecule"):
        ensemble("=> X; 1; X = 0; at time > 1: X = X/2", 2)


@pytest.mark.parametrize("wrong", [{"runs": 0}, {"runs": 1.5}, {"seed": -1}, {"keep": -1}, {"client": "address"}])
def test_wrong_arguments(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        ensemble(IMMIGRATION_DEATH, 1, **wrong)


def test_schema_file_plots_and_command(tmp_path, capsys):
    path = tmp_path / "runs.nc"
    assert (
        main(
            [
                "ensemble",
                str(MODELS / "telegraph.xml"),
                "--t-end",
                "3",
                "--runs",
                "90",
                "-o",
                str(path),
                "--csv",
                f"{path}.csv",
            ]
        )
        == 0
    )
    assert "Sampled from 90 runs" in capsys.readouterr().out
    assert main(["plot", str(path)]) == 0
    ds = open_result(path)
    assert "error_bound" not in ds
    assert ds["trajectories"].sizes == {"run": 20, "time": 31, "counted": 3}
    assert ds.fsp.probability("On + Off == 1").min() == pytest.approx(1)
    assert len(ds.fsp.plot("mRNA").get_lines()) == 4
    with pytest.raises(ValueError, match="ensemble"):
        solve(ds.attrs["sbml"], 4, initial=ds)


def test_from_a_runner():
    runner = te.loada("A -> B; 3*A - B; A = 1; B = 0")
    runner.A = 40
    assert_sampled_from(runner.fsp_ensemble(0, 9, 2, runs=3000, seed=0), "B", stats.binom(40, 0.75).pmf)
