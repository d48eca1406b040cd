"""Time courses and steady states, by themselves and against other solvers."""

import importlib.util
from collections import Counter
from dataclasses import astuple

import numpy as np
import peers
from paper import EXPERIMENTS
from problems import FAST, HARD, HELD_BACK, MODELS, PROBLEMS, Problem, baseline, epidemic, public, published
from report import fewest_states, geometric_mean, heading, row, timed
from versions import columns, contest

import sbml_fsp

GILLESPIE_RUNS = 10_000


def speed():
    heading("model", "sbml-fsp, s", "fastest peer", "its time, s", "ratio", "states at the end", "fewest possible")
    ratios = []
    for name, problem in PROBLEMS.items():
        model = problem.load()
        seconds, ds = timed(problem.solve, model, repeats=4)
        times = {peer: timed(getattr(peers, peer), model, problem)[0] for peer in problem.peers}
        best = min(times, key=times.get)
        if times[best] < 1:
            times[best] = timed(getattr(peers, best), model, problem, repeats=4)[0]
        ratios.append(times[best] / seconds)
        row(name, seconds, best, times[best], ratios[-1], ds["n_states"].item(), fewest_states(ds))
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.3g}")


def others():
    heading("model", "Storm, s", f"{GILLESPIE_RUNS:,} Gillespie runs, s", "their L1 error")
    for name, problem in PROBLEMS.items():
        if "uniformization" not in problem.peers:  # both would take hours on a stiff model, and need constant rates
            continue
        model = problem.load()
        storm = timed(peers.storm, model, problem)[0] if importlib.util.find_spec("stormpy") else "not installed"
        seconds, finals = timed(peers.gillespie, model, problem, GILLESPIE_RUNS)
        ds, seen = problem.solve(model), Counter(map(tuple, finals.tolist()))
        shares = np.array([seen[tuple(state)] for state in ds["counts"].values.tolist()]) / GILLESPIE_RUNS
        row(name, storm, seconds, float(np.abs(shares - ds["probability"].values[0]).sum() + 1 - shares.sum()))


def _timings(problems):
    heading("model", *columns())
    with contest() as race:
        for name, problem in problems.items():
            row(name, *race("solve", problem.source, problem.t_end, tol=problem.tol))


def textbook():
    _timings(PROBLEMS)


def field():
    _timings(published() | HARD)


def fast():
    _timings({"yeast_polarization to 5": Problem(public("rare/yeast_polarization.ant"), 5, 1e-6)} | FAST)


def held_back():
    _timings(HELD_BACK)


def driven():
    """One gene under a time-varying signal, against banded LSODA on a box chosen with hindsight."""
    scipy, times = baseline(), [0, 1, 2, 4, 6, 8, 10, *range(15, 60, 5)]
    calls = {
        "stl1": (times, {"initial": "steady"}, lambda: scipy.stl1(scipy.constants("stl1"), times, rtol=1e-6)),
        "tnf": (scipy.TNF_TIMES, {"t0": -86400}, lambda: scipy.tnf(scipy.constants("tnf"))),
    }
    heading("model", "s", "SciPy, s", "ratio")
    for name, (outputs, options, peer) in calls.items():
        model = sbml_fsp.load(public(f"inference/{name}.ant"))
        turns = [(timed(sbml_fsp.solve, model, outputs, threads=1, **options)[0], timed(peer)[0]) for _ in range(6)]
        ours, theirs = np.min(turns, axis=0)
        row(name, ours, theirs, theirs / ours)


def steady():
    cascade, ring = published()["cascade_4"], PROBLEMS["repressilator"]
    models = {
        "three Poisson(10) counts": ("; ".join(f"=> {x}; 10; {x} => ; {x}; {x} = 0" for x in "ABC"), 1e-6),
        "repressilator": (ring.source, ring.tol),
        "epidemic of 600": (epidemic(600), 1e-6),
        "epidemic of 1,000": (epidemic(1000), 1e-6),
        "cascade_4": (cascade.source, cascade.tol),
    }
    heading("steady state", *columns())
    with contest() as race:
        race("steady_state", models["three Poisson(10) counts"][0], tol=1e-2)  # loads the kernels
        for name, (source, tol) in models.items():
            row(name, *race("steady_state", source, tol=tol, timeout=60))


def fixed_step():
    heading("FixedStep", *columns())
    with contest() as race:
        for name, (t_end, method) in EXPERIMENTS.items():
            row(name, *race("solve", MODELS / f"{name}.xml", t_end, method=astuple(method)))


def bursts():
    """Both genes have the mean 100 and the variance 5,100."""
    genes = {
        "bursts of mean 50": "=> n X; 2; X => ; X; n := floor(exponential(ln(1 + 1/50))); X = 0",
        "two-state gene": "Off => On; Off; On => Off; 2*On; => X; 300*On; X => ; X; Off = 1; On = 0; X = 0",
    }
    heading("to t = 10", "s", "mean", "variance")
    for name, source in genes.items():
        seconds, ds = timed(sbml_fsp.solve, sbml_fsp.load(source), 10, threads=1, repeats=6)
        row(name, seconds, *(ds[moment].sel(species="X").item() for moment in ("means", "variances")))
