"""Curated BioModels: how many load, and how many get an answer."""

import importlib.util
import json
import tarfile
import tempfile
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from problems import public
from report import heading, row, timed

import sbml_fsp

PATIENCE = 30  # seconds


@contextmanager
def unpacked():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        with tarfile.open(public("corpus/biomodels.tar.xz")) as archive:
            archive.extractall(folder, filter="data")
        yield Path(folder, "biomodels")


def loading():
    def load(path):
        model = sbml_fsp.load(path, system_size=1)
        model.propensities([model.initial_state])

    durations = []
    with unpacked() as folder:
        for path in sorted(folder.glob("*.xml")):
            with suppress(sbml_fsp.FspError):
                durations.append(timed(load, path)[0])
    heading("models that load", "median, s", "95th percentile, s", "longest, s")
    row(len(durations), *np.percentile(durations, [50, 95, 100]).tolist())


def attempt(function, *args, **options):
    try:
        return function(*args, joint=False, timeout=PATIENCE, progress=False, **options)
    except sbml_fsp.FspError:
        return None


def reach():
    """Each run is sampled, and solved if that takes at most 300,000 states."""
    counts, unanswered, distances = Counter(), [], []
    with unpacked() as folder:
        for name, run in json.loads(public("corpus/biomodels_runs.json").read_text()).items():
            model = sbml_fsp.load(folder / f"{name}.xml", system_size=run["system_size"], invalid_rates="repair")
            solved = attempt(sbml_fsp.solve, model, run["t_end"], tol=1e-3, max_states=300_000)
            sampled = attempt(sbml_fsp.ensemble, model, run["t_end"], runs=1000, seed=0)
            counts.update(runs=1, solved=bool(solved), sampled=bool(sampled), either=bool(solved or sampled))
            unanswered += [name] * (not (solved or sampled))
            distances += [largest_distance(solved, sampled)] if solved and sampled else []
    heading(*counts, "largest distance between the two, over `cdf_error`")
    row(*counts.values(), max(distances))
    print("\nNo answer:", ", ".join(unanswered))


def largest_distance(solved, sampled):
    """Between their cumulative distributions, over all species."""
    distances = []
    for name in solved["counted"].values:
        a, b = (ds[f"marginal_{name}"][0].to_series() for ds in (solved, sampled))
        distances.append(a.sub(b, fill_value=0).cumsum().abs().max())
    return float(max(distances) / sampled["cdf_error"].item())


def sampling():
    """The circadian oscillator of Vilar and others, whose laws are all mass action."""
    with unpacked() as folder:
        model = sbml_fsp.load(folder / "BIOMD0000000035.xml", system_size=1)
    seconds = timed(sbml_fsp.ensemble, model, 200, runs=128, threads=1, progress=False, repeats=2)[0] / 128
    heading("BIOMD0000000035 to t = 200", "s for each run")
    row("ensemble", seconds)
    if importlib.util.find_spec("rebop"):
        network, start = in_rebop(model), dict(zip(model.species, model.initial_state.tolist(), strict=True))
        row("rebop", timed(lambda: [network.run(start, tmax=200, nb_steps=1) for _ in range(20)], repeats=2)[0] / 20)


def in_rebop(model):
    import rebop

    network, species, ones = rebop.Gillespie(), np.array(model.species), np.ones(len(model.species), np.int64)
    constants, needs = model.propensities([ones])[0], model.propensities(ones - np.diag(ones)).T == 0
    for constant, need, change in zip(constants, needs, model.stoichiometry.T, strict=True):
        network.add_reaction(constant, species[need].tolist(), species.repeat(need + change).tolist())
    return network
