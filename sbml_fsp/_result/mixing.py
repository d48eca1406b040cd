"""A result as what is linear in its distribution, and back, so that results can be mixed."""

from typing import Any

import numpy as np
import xarray as xr

from .._kernels.jit import Floats
from .._sets.mixtures import Part, Table
from .statistics import common_levels

_ERRORS = ("error_bound", "error_estimate", "integration_error")
_SUMMED = (*_ERRORS, "pruned_mass", "leaked_mass", "cdf", "density", "lower", "upper")


class Mixer:
    """Of time courses, steady states or first passages. Moments are taken about the means of the first."""

    def __init__(self, first: xr.Dataset) -> None:
        self._first, self._has_time = first, "time" in first.dims
        self._counted = first["counted"].values.tolist() if "counted" in first.coords else []
        species = first["species"].values.tolist() if "species" in first.coords else []
        self._places = [species.index(name) if name in species else None for name in self._counted]
        self._centre = self._means(first) if "means" in first else None
        self._n_states, self._attrs = 0, dict[str, Any]()

    def part(self, ds: xr.Dataset) -> Part:
        sums = {name: self._read(ds, name) for name in _SUMMED if name in ds}
        if "n_states" in ds:
            self._n_states = np.maximum(self._n_states, ds["n_states"].values)
        for name, extreme in (("peak_states", max), ("horizon", min)):
            if name in ds.attrs:
                self._attrs[name] = extreme(ds.attrs[name], self._attrs.get(name, ds.attrs[name]))
        if self._centre is None:
            return Part({"cdf": Table(np.arange(2)[:, None], np.array([1 - sums["cdf"], sums["cdf"]]))}, sums)
        tables = {
            f"marginal_{name}": Table(ds[f"count_{name}"].values[:, None], self._read(ds, f"marginal_{name}").T)
            for name in self._counted
        }
        if "probability" in ds:
            tables["probability"] = Table(ds["counts"].values, self._read(ds, "probability").T)
        with np.errstate(invalid="ignore", over="ignore"):  # a rule may be undefined
            shifts, counted = (own - centre for own, centre in zip(self._means(ds), self._centre, strict=True))
            sums |= {"means": shifts, "counted": counted, "variances": self._read(ds, "variances") + shifts**2}
        sums["covariances"] = self._read(ds, "covariances") + counted[:, :, None] * counted[:, None]
        return Part(tables or {"": Table(np.zeros((1, 1), np.int64), np.ones((1, len(shifts))))}, sums)

    def dataset(self, mixed: Part) -> xr.Dataset:
        """Without attributes, but for those of the runs' sizes."""
        first, values = self._first, dict(mixed.sums)
        # Half of an error in L1 is the most that one probability can be off.
        error = np.maximum.accumulate(np.asarray(mixed.error)) / (2 if self._centre is None else 1)
        values |= {name: np.minimum(values[name] + error, 2.0) for name in _ERRORS if name in values}
        coordinates = {name: own.values for name, own in first.coords.items()}
        if self._centre is None:
            values["lower"] = np.maximum.accumulate((values["lower"] - error).clip(0))
            values["upper"], values["cdf"] = (values["upper"] + error).clip(max=1), values["cdf"].clip(max=1)
        else:
            shifts, counted = values["means"], values.pop("counted")
            with np.errstate(invalid="ignore", over="ignore"):
                values["means"] = self._centre[0] + shifts
                values["variances"] = (values["variances"] - shifts**2).clip(0)
            values["covariances"] = values["covariances"] - counted[:, :, None] * counted[:, None]
        for name in self._counted:
            levels, p = mixed.tables[f"marginal_{name}"]
            coordinates[f"count_{name}"] = axis = common_levels([levels[:, 0]])
            values[f"marginal_{name}"] = table = np.zeros((p.shape[1], len(axis)))
            table[:, np.searchsorted(axis, levels[:, 0])] = p.T
        plain: dict[str, Any] = {"n_states": self._n_states}
        if "probability" in first:
            plain["counts"], p = mixed.tables["probability"]
            values["probability"] = np.ascontiguousarray(p.T)
        plain |= {name: own if self._has_time else own[0] for name, own in values.items()}
        variables = {name: (own.dims, plain[name]) for name, own in first.items() if name in plain}
        return xr.Dataset(variables, coordinates, self._attrs)

    def _read(self, ds: xr.Dataset, name: str) -> Floats:
        """With the time as its first axis."""
        return np.asarray(ds.variables[name].values if self._has_time else ds.variables[name].values[None])

    def _means(self, ds: xr.Dataset) -> tuple[Floats, Floats]:
        """Of the species, and of all that is counted."""
        means = self._read(ds, "means")
        counted = [
            self._read(ds, f"marginal_{name}") @ ds[f"count_{name}"].values if place is None else means[:, place]
            for name, place in zip(self._counted, self._places, strict=True)
        ]
        return means, np.reshape(counted, (-1, len(means))).T
