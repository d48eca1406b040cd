"""A user's formula, evaluated over the states of a result."""

import json
from functools import lru_cache

import numpy as np
import xarray as xr

from .._host.interrupts import interrupts_held
from .._importer.formulas import resolve_formula
from .._kernels.jit import Floats
from .._model import Model, load_quietly
from .._network.binding import bind
from .._network.expressions import Expr, Op, names
from .._network.timeline import Timeline


def stored_model(ds: xr.Dataset) -> Model:
    """The model that a result was computed from."""
    if not {"sbml", "settings"} <= ds.attrs.keys():
        raise ValueError("This dataset has lost the attributes that hold its model. Use the result as it was returned.")
    return _load(ds.attrs["sbml"], ds.attrs["settings"])


@lru_cache(maxsize=4)
def _load(sbml: str, settings_text: str) -> Model:
    settings = json.loads(settings_text)
    model, _ = load_quietly(sbml, settings["system_size"], settings["reversible"], settings["combinatorial"])
    return model._with_origin(settings["origin"])


def average(ds: xr.Dataset, text: str, *, condition: bool) -> xr.DataArray:
    """The mean of a formula, or the probability of a condition."""
    model = stored_model(ds)
    network = model._network
    formula = resolve_formula(text, network, condition=condition)
    used = sorted(names([formula], Op.COUNT))
    if len(used) <= 1 and network.species:  # a marginal will do, and sweeps have nothing else
        name = used[0] if used else next(iter(network.species))
        weights, dimension = ds[f"marginal_{name}"], f"count_{name}"
        used, counts = [name], ds[dimension].values[:, None]
    else:
        weights, dimension = joint_probability(ds), "state"
        counts = ds["counts"].sel(counted=used).transpose("state", "counted").values
    weights = weights.transpose(..., dimension)
    states = np.zeros((len(counts), len(network.species)), np.int64)
    states[:, [list(network.species).index(name) for name in used]] = counts
    result = weights.sum(dimension, skipna=False, keep_attrs=False).rename(text)
    result.values = _weigh(ds, model._timeline, formula, states, weights, result)
    return result


def joint_probability(ds: xr.Dataset) -> xr.DataArray:
    if "probability" not in ds.data_vars:
        raise ValueError("This needs the joint distribution, which the result does not hold. Solve with joint=True.")
    return ds["probability"]


@interrupts_held()
def _weigh(
    ds: xr.Dataset, timeline: Timeline, formula: Expr, states: np.ndarray, weights: xr.DataArray, like: xr.DataArray
) -> Floats:
    """Each entry of `like` has a time and, in a sweep, parameters of its own."""
    settings = json.loads(ds.attrs["settings"])
    swept: dict[str, str] = settings.get("swept", {})

    def per_entry(coordinate: str) -> Floats:
        return like[coordinate].broadcast_like(like).transpose(*like.dims).values.ravel()

    times = per_entry("time") if "time" in like.coords else np.full(like.size, settings.get("settled", settings["t0"]))
    points = np.reshape([per_entry(dimension) for dimension in swept.values()], (len(swept), like.size)).T
    rows, totals = weights.values.reshape(like.size, len(states)), np.empty(like.size)
    program = timeline.compile([formula])
    for point in dict.fromkeys(map(tuple, points)):
        entries = np.flatnonzero((points == point).all(axis=1))
        entries = entries[np.argsort(times[entries])]
        initial = bind(timeline.network, settings["parameters"] | dict(zip(swept, point, strict=True))).values
        for entry, (values,) in zip(entries, timeline.evaluate(program, states, initial, times[entries]), strict=True):
            held = rows[entry] != 0  # the formula may be undefined in the other states
            totals[entry] = np.einsum("i,i", rows[entry, held], values[held])
    return totals.reshape(like.shape)
