"""Solving for fewer species, repairing rates, and forecasting the size of a run."""

import json
import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from truth import Chain, assert_certified, marginal_error

from sbml_fsp import LimitError, ModelError, ModelWarning, ensemble, first_passage, load, solve, steady_state, sweep
from sbml_fsp._analyses import time_course
from sbml_fsp._cli import main

GENE = "=> M; k; M => ; M; M => M + P; 1000*M; P => Waste; P; M = 0; P = 0; Waste = 0; k = 5; both := M + P"


def test_only_what_is_asked_for_is_solved():
    ds = solve(GENE, 2, species=["M"], initial={"P": 3})
    assert ds["species"].values.tolist() == ["M"]
    assert "P, Waste" in json.loads(ds.attrs["notes"])[-1]
    assert_certified(ds, "M", stats.poisson(5 * -math.expm1(-2)).pmf)
    assert_certified(solve(GENE, 3, initial=ds), "M", stats.poisson(5 * -math.expm1(-3)).pmf)
    with pytest.raises(ValueError, match="`species` has left out"):
        ds.fsp.probability("P > 1")
    with pytest.raises(ValueError, match="Unknown id 'm'"):
        solve(GENE, 1, species=["m"])


def test_the_other_analyses_leave_species_out_too():
    assert marginal_error(steady_state(GENE, species="M"), "M", stats.poisson(5).pmf) <= 1e-6
    assert sweep(GENE, None, {"k": [2]}, species=["M"])["means"].item() == pytest.approx(2)
    assert first_passage(GENE, "M > 0", 1, max_states=1000)["cdf"] == pytest.approx(-math.expm1(-5), abs=1e-6)


def test_a_swept_stoichiometry_may_join_species():
    text = "n Y => X; 5; X = 0; Y = 2; n = 0; var n"
    with pytest.warns(ModelWarning, match="blocked"):
        grid = sweep(text, 9, {"n": [0, 1]}, species=["X"], threads=1)
    np.testing.assert_allclose(grid["means"].sel(species="X").squeeze(), [45, 2], rtol=1e-4)


def random_network(random):
    def some(n):
        return [f"S{i}" for i in random.choice(5, n, replace=False)]

    lines = [f"species S{i} = {random.integers(3)}" for i in range(5)]
    for _ in range(4):
        (source, target, regulator), rate = some(3), random.uniform(0.3, 1.5)
        law = random.choice([f"{source}", "1", f"{source}*(1 + {regulator})", f"{source}*(1 + sin(time))"])
        lines.append(f"{source} => {random.choice([target, '', f'{target} + {source}'])}; {rate:.2f}*min({law}, 2)")
    for trigger in (f"{some(1)[0]} == 1", "time > 0.5"):
        first, second, read = some(3)
        lines.append(f"at {trigger}: {first} = {random.choice(['0', f'binomial({read}, 0.5)'])}, {second} = 2")
    return "\n".join(lines)


@pytest.mark.filterwarnings("ignore::sbml_fsp.ModelWarning")
def test_a_part_agrees_with_the_whole():
    dropped = 0
    for seed in range(25):
        model = load(random_network(np.random.default_rng(seed)))
        whole = solve(model, 1, tol=1e-8)
        for name in model.species:
            part = solve(model, 1, tol=1e-8, species=[name])
            kept = part["counted"].values.tolist()
            pair = xr.align(part.fsp.joint(*kept), whole.fsp.joint(*kept), join="outer", fill_value=0)
            assert abs(pair[0] - pair[1]).sum() <= part["error_bound"] + whole["error_bound"] + 1e-13, (seed, name)
            dropped += 5 - len(kept)
    assert dropped > 100


LOGISTIC = "Grow: => X; 2*X*(1 - X/4.5); Leave: X => ; 0.3*X; X = 8"


def test_a_negative_rate_runs_backwards():
    def jumps(state, t):
        (x,) = state
        growth = 2 * x * (1 - x / 4.5)
        return [((x + int(np.sign(growth)),), abs(growth)), ((x - 1,), 0.3 * x)] if x else []

    with pytest.raises(ModelError, match="invalid_rates='repair'"):
        solve(LOGISTIC, 1)
    model, chain = load(LOGISTIC, invalid_rates="repair"), Chain([8], jumps)
    assert model.reactions == ("Grow", "Grow:reversed", "Leave")
    with pytest.warns(ModelWarning, match=r"rate of Grow was repaired.*up to 1\b") as caught:
        ds = solve(model, 1, tol=1e-9)
    assert len(caught) == 1
    with pytest.warns(ModelWarning, match="repaired"):
        ds = solve(ds.attrs["sbml"], 2, initial=ds, tol=1e-8)
    assert chain.distance(ds.isel(time=0), chain.at(2), ["X"]) <= ds["error_bound"] + 1e-13
    with pytest.warns(ModelWarning, match="100.00% of the runs"):
        sampled = ensemble(model, 2, seed=0)
    assert abs(sampled["means"] - ds["means"]) < 4 * sampled["standard_errors"]


def test_a_rate_that_is_undefined_is_zero():
    model = load("Share: => Y; X/(X + Z); X => ; X; X = 1; Y = 0; Z = 0; species Z", invalid_rates="repair")
    with pytest.warns(ModelWarning, match="rate of Share"):
        assert marginal_error(steady_state(model), "Y", stats.geom(0.5, loc=-1).pmf) <= 1e-6


def test_a_repair_follows_time_and_parameters():
    with pytest.warns(ModelWarning, match="repaired"):
        ds = solve(load("X => ; cos(time)*X*(X < 2); X = 1", invalid_rates="repair"), 3)
    survived = math.exp(-1)
    assert ds.fsp.probability("X == 2") == pytest.approx(survived * -math.expm1(math.sin(3) - 1), abs=1e-6)
    model = load("=> X; k*X; X = 9; k = 1", invalid_rates="repair")
    assert solve(model, 0.1)["means"] > 9
    with pytest.warns(ModelWarning, match="repaired"):
        assert_certified(solve(model, 1, parameters={"k": -1}), "X", stats.binom(9, 1 / math.e).pmf)


WIDE = "; ".join(f"=> {x}; 300; {x} => ; {x}; {x} = 0" for x in "ABCDEF")


def test_a_hopeless_run_says_so_early(monkeypatch):
    monkeypatch.setattr(time_course, "_WORTH_A_FORECAST", 1000)
    advice = r"needs about \de\+1[23] states.*species=\['\w'\] would fit.*ensemble"
    with pytest.warns(ModelWarning, match=advice), pytest.raises(LimitError, match=advice):
        solve(WIDE, 5, max_states=20_000)


def test_the_forecast_is_near_the_truth(capsys):
    text = "=> A; 60; A => B; A; B => ; B; C -> D; C - D; A = 0; B = 0; C = 9; D = 0"
    assert main(["check", text, "--t-end", "5"]) == 0
    forecast = float(re.search(r"needs about (\S+) states", capsys.readouterr().out)[1])
    assert 1 / 3 < forecast / solve(text, 5).attrs["peak_states"] < 3
