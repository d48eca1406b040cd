"""Rare events from the literature, against their references and against Storm."""

import importlib.util
import json

import peers
from problems import Problem, public
from report import heading, row, timed

import sbml_fsp

RTOL = 0.01


def hindsight_box(model, own):
    """The largest counts that hold more than a thousandth of the answer at some time."""
    times = [own["time"] * k / 20 for k in range(1, 21)]
    ds = sbml_fsp.solve(model, times, tol=1e-9, joint=False, threads=1)
    marginals = (ds[f"marginal_{name}"].max("time") for name in model.species)
    tops = {
        m.name.removeprefix("marginal_"): int(m[m.dims[0]][m > max(own["reference"] / 1000, 1e-12)].max())
        for m in marginals
    }
    name, comparison, level = own["condition"].split()
    if comparison == ">=":
        return tuple(int(level) if other == name else top for other, top in tops.items())
    return (int(model.initial_state.sum()),) * len(tops)  # conservation keeps the states within it few


def rare(largest=True):
    heading("problem", "reference", "lower", "upper", "s", "peak states", "Storm, s", "its answer")
    for name, own in json.loads(public("rare/problems.json").read_text()).items():
        is_small = own.get("peer", "").startswith("Storm")
        if not (largest or is_small):
            continue
        model, options = sbml_fsp.load(public(f"rare/{own['model']}")), {"rtol": RTOL, "threads": 1, "progress": False}
        seconds, ds = timed(
            sbml_fsp.first_passage, model, own["condition"], own["time"], repeats=5 if is_small else 1, **options
        )
        storm = ("", "")
        if is_small and importlib.util.find_spec("stormpy"):
            part = model._restricted(frozenset(json.loads(ds.attrs["settings"]).get("species", model.species)))
            problem = Problem("", own["time"], RTOL, hindsight_box(part, own))
            theirs, answer = timed(peers.storm, part, problem, own["condition"], repeats=3)
            storm = theirs, f"{answer:.5g}"
        figures = (f"{value:.5g}" for value in (own["reference"], ds["lower"].item(), ds["upper"].item()))
        row(name, *figures, seconds, ds.attrs["peak_states"], *storm)


def small_rare():
    rare(largest=False)
