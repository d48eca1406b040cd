"""A user's formula, evaluated over the states of a result."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
import xarray as xr

from .._host.interrupts import interrupts_held
from .._importer.formulas import resolve_formula
from .._kernels.jit import Floats, Ints
from .._model import Model, load_quietly, reading_of
from .._network.binding import bind, whole_numbers
from .._network.formulas.expressions import Expr, Op, names
from .._network.time.timeline import Timeline
from .._network.variates import differing
from .._sets.keys import add_up, unique_rows
from .statistics import common_levels

_LARGEST_TABLE = 2**29  # entries of a dense joint distribution: 4 GB
# An entry's number, the probabilities of the states that have any, and the (formulas, states) values there.
Entries = Iterator[tuple[int, Floats, Floats]]


def stored_model(ds: xr.Dataset) -> Model:
    """The model that a result was computed from."""
    if not {"sbml", "settings"} <= ds.attrs.keys():
        raise ValueError("This dataset has lost the attributes that hold its model. Use the result as it was returned.")
    return _load(ds.attrs["sbml"], ds.attrs["settings"])


@lru_cache(maxsize=4)
def _load(sbml: str, settings_text: str) -> Model:
    settings = json.loads(settings_text)
    model, _ = load_quietly(sbml, **reading_of(settings))
    model = model._with_fixed(settings["parameters"] | dict.fromkeys(settings.get("swept", ()), 1.0))
    return model._restricted(frozenset(settings.get("species", model.species)))._with_origin(settings["origin"])


@interrupts_held()
def average(ds: xr.Dataset, text: str, *, condition: bool) -> xr.DataArray:
    """The mean of a formula, or the probability of a condition."""
    (like, entries), totals = _evaluate(ds, [text], condition), {}
    for entry, p, (values,) in entries:
        totals[entry] = np.einsum("i,i", p, values) if len(p) else np.nan
    return like.copy(data=np.reshape([totals[entry] for entry in range(like.size)], like.shape)).rename(text)


@interrupts_held()
def distribution(ds: xr.Dataset, texts: Sequence[str], known: Mapping[str, Ints]) -> xr.DataArray:
    """The joint distribution of formulas whose values are whole numbers. `known` are axes that it has to keep."""
    (like, entries), found = _evaluate(ds, texts, False), {}
    for entry, p, values in entries:
        distinct, places = unique_rows(whole_numbers(values, texts).T)
        found[entry] = distinct, add_up(places, p, len(distinct))
    levels = [common_levels([distinct[:, i] for distinct, _ in found.values()]) for i in range(len(texts))]
    levels = [known.get(f"count_{text}", own) for text, own in zip(texts, levels, strict=True)]
    shape = (*like.shape, *map(len, levels))
    if np.prod(shape, dtype=np.float64) > _LARGEST_TABLE:
        raise ValueError(f"A table of shape {shape} is too large. Pick a time first, with sel.")
    table = np.zeros((like.size, *map(len, levels)))
    for entry, (distinct, p) in found.items():
        inside = np.all(list(map(np.isin, distinct.T, levels)), axis=0)  # the user may have cut an axis short
        table[entry][tuple(map(np.searchsorted, levels, distinct[inside].T))] = p[inside]
        table[entry] += 0.0 if len(p) else np.nan
    axes = {f"count_{text}": axis for text, axis in zip(texts, levels, strict=True)}
    return xr.DataArray(table.reshape(shape), {**like.coords, **axes}, (*like.dims, *axes), name="probability")


def _evaluate(ds: xr.Dataset, texts: Sequence[str], condition: bool) -> tuple[xr.DataArray, Entries]:
    """An array with an entry for each time and point, and the formulas' values for each of those."""
    model = stored_model(ds)
    network = model._network
    formulas = [resolve_formula(text, network, condition=condition) for text in texts]
    settings = json.loads(ds.attrs["settings"])
    if own := names(formulas, Op.PARAMETER) & differing(network, {*settings["parameters"], *settings.get("swept", ())}):
        raise ValueError(
            f"Each cell has its own {', '.join(sorted(own))}, which the result does not hold. Use counts only, or "
            "fix the draw with `parameters`."
        )
    used = sorted(names(formulas, Op.COUNT))
    if len(used) <= 1 and network.species:  # a marginal will do, and sweeps have nothing else
        name = used[0] if used else next(iter(network.species))
        if f"marginal_{name}" not in ds.data_vars:
            raise ValueError(f"This dataset holds no distributions of counts for {name}.")
        weights, dimension = ds[f"marginal_{name}"], f"count_{name}"
        used, counts = [name], ds[dimension].values[:, None]
    else:
        weights, dimension = joint_probability(ds), "state"
        counts = ds["counts"].sel(counted=used).transpose("state", "counted").values
    weights = weights.transpose(..., dimension)
    states = np.zeros((len(counts), len(network.species)), np.int64)
    states[:, [list(network.species).index(name) for name in used]] = counts
    like = weights.sum(dimension, skipna=False, keep_attrs=False)
    return like, _entries(ds, model._timeline, formulas, states, weights, like)


def joint_probability(ds: xr.Dataset) -> xr.DataArray:
    if "probability" not in ds.data_vars:
        remedy = (
            "Use solve or steady_state at each point" if ds.attrs.get("kind") == "sweep" else "Solve with joint=True"
        )
        raise ValueError(f"This needs the joint distribution, which the result does not hold. {remedy}.")
    return ds["probability"]


def _entries(
    ds: xr.Dataset, timeline: Timeline, formulas: list[Expr], states: Ints, weights: xr.DataArray, like: xr.DataArray
) -> Entries:
    """Each entry of `like` has a time and, in a sweep, parameters of its own."""
    settings = json.loads(ds.attrs["settings"])
    swept: dict[str, str] = {
        name: axis for name, axis in settings.get("swept", {}).items() if name in timeline.network.parameters
    }

    def per_entry(coordinate: str) -> Floats:
        return like[coordinate].broadcast_like(like).transpose(*like.dims).values.ravel()

    times = per_entry("time") if "time" in like.coords else np.full(like.size, settings.get("settled", settings["t0"]))
    points = np.reshape([per_entry(dimension) for dimension in swept.values()], (len(swept), like.size)).T
    rows, program = weights.values.reshape(like.size, len(states)), timeline.compile(formulas)
    for point in dict.fromkeys(map(tuple, points)):
        entries = np.flatnonzero((points == point).all(axis=1))
        entries = entries[np.argsort(times[entries])]
        initial = bind(timeline.network, settings["parameters"] | dict(zip(swept, point, strict=True))).values
        for entry, values in zip(entries, timeline.evaluate(program, states, initial, times[entries]), strict=True):
            held = rows[entry] > 0  # a formula may be undefined in the other states
            yield int(entry), rows[entry, held], values[:, held]
