"""Importing this gives every RoadRunner the methods `fsp`, `fsp_simulate` and `fsp_ensemble`."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

import sbml_fsp
from sbml_fsp._importer.sources.runner import EDITS, current_sbml
from sbml_fsp._model import reading_of

try:
    import roadrunner
except ImportError as error:
    raise ImportError("tellurium_fsp needs Tellurium. Install it with: pip install 'sbml-fsp[tellurium]'") from error

__all__ = ["fsp", "fsp_ensemble", "fsp_simulate"]

_DEFAULT_END, _DEFAULT_POINTS = 5.0, 51  # as in RoadRunner


def fsp(
    self: Any,
    start: float | None = None,
    end: float | None = None,
    points: int | Sequence[str] | None = None,
    selections: Sequence[str] | None = None,
    *,
    steps: int | None = None,
    times: Sequence[float] | None = None,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """The distribution over time, from the present parameters and amounts, which stay as they are.

    Times are given as to `simulate` and `gillespie`. `selections` and `seed` are accepted as there, but the
    result holds every species and is not random. Amounts are counts unless `system_size` is given, or an
    earlier result that is continued had one. Other keywords go to `sbml_fsp.load` and `sbml_fsp.solve`.
    """
    return _analyse(sbml_fsp.solve, self, _output_times(start, end, points, steps, times), options)


def fsp_ensemble(
    self: Any,
    start: float | None = None,
    end: float | None = None,
    points: int | Sequence[str] | None = None,
    selections: Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Exact trajectories of the process that `fsp` solves. Its other keywords go to `sbml_fsp.ensemble`."""
    grid = _output_times(start, end, points, options.pop("steps", None), options.pop("times", None))
    return _analyse(sbml_fsp.ensemble, self, grid, options)


def _analyse(analysis: Callable[..., xr.Dataset], runner: Any, grid: Any, options: dict[str, Any]) -> xr.Dataset:
    if isinstance(earlier := options.get("initial"), xr.Dataset):
        stored, origin = json.loads(earlier.attrs.get("settings", "{}")), runner.model.getTime()
    else:  # as in RoadRunner, the present parameters hold at the start, whatever its time
        stored, origin = {}, float(options.setdefault("t0", grid[0]))
    reading = {name: options.pop(name, value) for name, value in reading_of(stored).items()}
    return analysis(sbml_fsp.load(current_sbml(runner, origin), **reading)._with_origin(origin), grid, **options)


def fsp_simulate(
    self: Any,
    start: float | None = None,
    end: float | None = None,
    points: int | Sequence[str] | None = None,
    selections: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """The exact means, as the named array that `simulate` returns and in its units. Takes what `fsp` takes."""
    given: Any = points if _is_selection(points) else selections
    columns = list(self.timeCourseSelections if given is None else given)
    species = [*self.model.getFloatingSpeciesIds(), *self.model.getBoundarySpeciesIds()]
    options.setdefault("joint", any(column.strip("[]") not in ("time", *species) for column in columns))
    ds = fsp(self, start, end, points, **options)
    dropped = set(species) - set(ds["species"].values)
    if missing := [column for column in columns if column.strip("[]") in dropped]:
        if given is not None:
            raise ValueError(f"{', '.join(missing)} is selected, but was left out by species. Add it there.")
        columns = [column for column in columns if column not in missing]
    array = roadrunner._roadrunner.NamedArray((ds.sizes["time"], len(columns)))
    for i, column in enumerate(columns):
        array[:, i] = _column(self, ds, column).values
    array.colnames = columns
    return array


def _column(runner: Any, ds: xr.Dataset, selection: str) -> xr.DataArray:
    name, system_size = selection.strip("[]"), json.loads(ds.attrs["settings"])["system_size"]
    if name.lower() == "time":
        return ds["time"]
    if name not in ds["species"]:
        mean: xr.DataArray = ds.fsp.expectation(selection)
    elif name == selection:
        mean = ds["means"].sel(species=name) / system_size
    else:
        mean = ds.fsp.expectation(f"{name} / {_compartment(runner, name)}") / system_size
    return mean


def _compartment(runner: Any, species: str) -> str:
    from xml.etree import ElementTree

    elements = ElementTree.fromstring(runner.getSBML()).iterfind(".//{*}species")
    return next(element.attrib["compartment"] for element in elements if element.get("id") == species)


def _is_selection(points: object) -> bool:
    """`simulate(0, 10, ["time", "X"])` has its selections in the place of the points."""
    return isinstance(points, list | tuple | np.ndarray)


def _output_times(start: float | None, end: float | None, points: Any, steps: int | None, times: Any) -> Any:
    points = None if _is_selection(points) else points
    if times is not None:
        if any(value is not None for value in (start, end, points, steps)):
            raise ValueError("Give either times, or start, end and points.")
        if np.ndim(times) != 1 or not len(times):
            raise ValueError(f"times must be a sequence that begins with the start time, not {times!r}.")
        return np.asarray(times)
    if points is not None and steps is not None:
        raise ValueError("Give either points or steps.")
    points = steps + 1 if steps is not None else _DEFAULT_POINTS if points is None else points
    start, end = start or 0.0, _DEFAULT_END if end is None else end
    if points < 2 or not end > start:
        raise ValueError(f"There must be at least 2 points, and end after start, not {points} from {start} to {end}.")
    return np.linspace(start, end, points)


def _noting(setter: Callable[..., None]) -> Callable[..., None]:
    """Nothing else tells a value that was set from an outcome of its draw."""

    @wraps(setter)
    def set_and_note(self: Any, id: str, value: Any) -> None:
        setter(self, id, value)
        if isinstance(value, Real) and id not in vars(self):
            vars(self).setdefault(EDITS, {})[id] = float(value)

    return set_and_note


def _forgetting(reset: Callable[..., Any]) -> Callable[..., Any]:
    """A reset draws again, but the plain one leaves the parameters as they are."""

    @wraps(reset)
    def reset_and_forget(self: Any, *args: Any) -> Any:
        kept = self.model.getGlobalParameterIds() if reset.__name__ == "reset" and self.model and not args else ()
        vars(self)[EDITS] = {name: value for name, value in vars(self).get(EDITS, {}).items() if name in kept}
        return reset(self, *args)

    return reset_and_forget


for _name in ("__setattr__", "__setitem__", "setValue"):
    setattr(roadrunner.RoadRunner, _name, _noting(getattr(roadrunner.RoadRunner, _name)))
for _name in ("reset", "resetAll", "resetParameter", "resetToOrigin"):
    setattr(roadrunner.RoadRunner, _name, _forgetting(getattr(roadrunner.RoadRunner, _name)))
roadrunner.RoadRunner.fsp = fsp
roadrunner.RoadRunner.fsp_simulate = fsp_simulate
roadrunner.RoadRunner.fsp_ensemble = fsp_ensemble
