"""The time course or the steady state over a grid of parameter values and initial counts."""

from __future__ import annotations

import itertools
import json
import pickle
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import AccuracyWarning, FspError, warn
from .._host.progress import progress_bar
from .._kernels.jit import Floats
from .._model import Model, Source
from .._network.binding import check_overrides
from .._network.naming import by_id
from .._result.recorder import Recorder
from .._result.statistics import common_levels
from .._solver.fixed import FixedStep
from .._workers.cluster import IdleClusterError, on_cluster, workers_per_machine
from .._workers.pool import local_workers, on_this_machine, unpickled
from .arguments import Initial, Settings, Species
from .posing import needed_species, pose, with_ids
from .resting import END_OF_TIME
from .steady_state import stationary_result
from .time_course import time_course

# Names that a swept parameter's dimension must leave to the result.
_TAKEN = re.compile(
    r"time|species|counted(_2)?|means|(co)?variances|(error|a_priori)_bound|error_estimate|(pruned|leaked)_mass|integration_error"
    r"|n_states|failure|quantile|(count|marginal|parameter)_.*"
)


@dataclass(frozen=True)
class _Outcome:
    result: xr.Dataset | None
    failure: str
    remarks: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # about its accuracy
    settled: float = 0.0  # for a steady state, the time from which the rates are constant


def sweep(
    model: Model | Source,
    times: ArrayLike | None,
    over: Mapping[str, ArrayLike],
    *,
    client: Any = None,
    tol: float = 1e-6,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    species: Species = None,
    method: FixedStep | None = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`solve` at every combination of the values under `over`, with one dimension for each parameter.

    The result has no joint distributions. Where a point stops early, `failure` says why and the times that
    it did not reach are NaN. A `KeyboardInterrupt` has the finished points as its `partial`.

    Args:
        times: As for `solve`, or None for steady states.
        over: The values of each swept parameter or initial count, by id.
        client: A `dask.distributed.Client` to run on. By default the points share this machine's cores.
        max_states, timeout: For each point. A cluster that runs nothing for as long raises `LimitError`.
        threads: How many points this machine solves at once; by default, one for each core.
        model, tol, t0, parameters, initial, species, method, progress: As for `solve`.
    """
    settings = Settings(
        tol=tol,
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=species,
        method=method,
        joint=False,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    if times is None and (method or t0):
        raise ValueError("A sweep of steady states takes neither method nor t0.")
    model = settings.model_from(model)._with_fixed(dict.fromkeys(over, 1.0) if isinstance(over, Mapping) else None)
    settings = with_ids(model, settings)
    axes = _check_axes(model, over, settings)
    points = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*map(np.ndarray.tolist, axes.values()))
    ]
    if species is not None:  # a swept stoichiometry may change what they depend on
        needed = frozenset[str]().union(*(needed_species(model, species, _at(model, settings, p)) for p in points))
        settings = replace(settings, species=sorted(needed) or species)
    posed = pose(model, END_OF_TIME if times is None else times, settings)
    posed = replace(posed, swept=tuple(axes))
    problem, grid_times = posed.problem, None if times is None else posed.problem.times
    n_workers = workers_per_machine(client) if client is not None else local_workers(threads, len(points))
    each = replace(settings, threads=1, progress=False, memory_share=1 / n_workers)
    task = partial(_solve_point, pickle.dumps(model), grid_times, each)
    outcomes = [_Outcome(None, "The sweep was interrupted before this point.")] * len(points)
    dimensions = {name: f"parameter_{name}" if _TAKEN.fullmatch(name) else name for name in axes}

    def result() -> xr.Dataset:
        coordinates = {dimensions[name]: values for name, values in axes.items()}
        template = Recorder(problem.timeline, joint=False).dataset()
        if times is not None:
            return posed.label(
                _assemble(outcomes, template, coordinates, problem.times), "sweep", remarks(), swept=dimensions
            )
        template = template.drop_vars(["pruned_mass", "leaked_mass", "integration_error"]).rename(
            error_bound="error_estimate"
        )
        ds = _assemble(outcomes, template, coordinates, np.zeros(1)).isel(time=0, drop=True)
        settled = max(outcome.settled for outcome in outcomes)
        return posed.label(ds, "sweep", remarks(), swept=dimensions, settled=settled)

    def remarks() -> list[str]:
        return list(dict.fromkeys(remark for outcome in outcomes for remark in outcome.remarks))

    if client is None:
        finished = on_this_machine(n_workers, task, points)
    else:
        finished = on_cluster(client, task, points, timeout, is_late=lambda: False)
    try:
        with progress_bar(progress, len(points)) as report:
            for done, (index, outcome) in enumerate(finished, 1):
                outcomes[index] = outcome or _Outcome(None, "The worker died each time that it was given this point.")
                report(done, f"{done} of {len(points)} points")
    except (KeyboardInterrupt, IdleClusterError) as interrupt:
        interrupt.partial = result()  # type: ignore[union-attr]
        raise
    finally:
        finished.close()
    for remark in remarks()[:3]:  # the notes have them all
        warn(remark)
    for doubt in list(dict.fromkeys(doubt for outcome in outcomes for doubt in outcome.doubts))[:3]:
        warn(doubt, AccuracyWarning)
    return result()


def _check_axes(model: Model, over: Mapping[str, ArrayLike], settings: Settings) -> dict[str, Any]:
    if not isinstance(over, Mapping):
        raise TypeError(f"over must map parameter ids to their values, such as {{'k': [1, 2, 4]}}, not {over!r}.")
    if not over:
        raise ValueError("over names no parameter. Give at least one, such as {'k': [1, 2, 4]}.")
    network = model._network
    over = by_id(over, {*network.parameters, *network.species}, network.labels)
    axes = {name: np.asarray(values) for name, values in over.items()}
    fixed = {*(settings.parameters or {}), *settings.given}
    for name, values in axes.items():
        if values.dtype.kind not in "iuf" or values.ndim != 1:
            raise TypeError(f"over[{name!r}] must be a flat sequence of numbers, not {over[name]!r}.")
        if not len(values) or len(np.unique(values)) < len(values) or not np.isfinite(values).all():
            raise ValueError(f"over[{name!r}] must hold at least one value, each finite and each once.")
        if name in fixed:
            raise ValueError(f"{name!r} is both swept and set. Give it once.")
        if name in network.species and not np.all((values >= 0) & (values == np.floor(values))):
            raise ValueError(f"over[{name!r}] holds initial counts, which must be whole numbers from 0 up.")
        if name in network.species and settings.brings_distribution:
            raise ValueError(f"The initial count of {name} cannot be swept, since `initial` brings its own.")
    check_overrides(network, {name: 0.0 for name in axes if name not in network.species})
    return {name: values.astype(np.int64 if name in network.species else np.float64) for name, values in axes.items()}


def _at(model: Model, settings: Settings, point: dict[str, float]) -> Settings:
    counts = {name: n for name, n in point.items() if name in model._network.species}
    values = {name: value for name, value in point.items() if name not in counts}
    initial = {**settings.given, **counts} if counts else settings.initial
    return replace(settings, parameters={**(settings.parameters or {}), **values}, initial=initial)


def _solve_point(pickled: bytes, times: Floats | None, settings: Settings, point: dict[str, float]) -> _Outcome:
    remarks: list[str] = []
    doubts: list[str] = []
    model, failure, settled = unpickled(pickled), "", 0.0
    settings = replace(_at(model, settings, point), warn=remarks.append, doubt=doubts.append)
    try:
        result = stationary_result(model, settings) if times is None else time_course(model, times, settings)
        if times is None:
            result, settled = result.expand_dims(time=[0.0]), json.loads(result.attrs["settings"])["settled"]
    except FspError as error:
        result, failure = getattr(error, "partial", None), str(error)  # type: ignore[assignment]
    if result is not None:
        result.attrs = {}  # the sweep has its own, and the SBML in them can be large
    return _Outcome(result, failure, tuple(remarks), tuple(doubts), settled)


def _assemble(outcomes: list[_Outcome], template: xr.Dataset, axes: dict[str, Floats], times: Floats) -> xr.Dataset:
    results = [outcome.result for outcome in outcomes if outcome.result is not None]
    template, grid = results[0] if results else template, tuple(map(len, axes.values()))
    coordinates = {str(name): values.values for name, values in template.coords.items()} | {"time": times}
    for name in coordinates:
        if name.startswith("count_"):
            coordinates[name] = common_levels([result[name].values for result in results])
    variables: dict[str, Any] = {"failure": (tuple(axes), np.reshape([outcome.failure for outcome in outcomes], grid))}
    for name in map(str, template.data_vars):
        dimensions = tuple(map(str, template[name].dims))
        table = np.full((len(outcomes), *(len(coordinates[dimension]) for dimension in dimensions)), np.nan)
        for row, outcome in zip(table, outcomes, strict=True):
            if outcome.result is not None:
                reached, own = row[: outcome.result.sizes["time"]], outcome.result.variables
                reached[:] = 0.0
                last = dimensions[-1]
                places = np.searchsorted(coordinates[last], own[last].values) if last.startswith("count_") else ...
                reached.T[places] = own[name].values.T
        variables[name] = ((*axes, *dimensions), table.reshape(*grid, *table.shape[1:]))
    return xr.Dataset(variables, axes | coordinates)
