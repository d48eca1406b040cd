"""One model, fitted to each gene of a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import warn
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._network.naming import find_id
from ..._tables.genes.arrangement import GeneLayout
from ..._tables.genes.table import GeneTable, read_genes
from ..._tables.titles import listed
from ..arguments import Initial, Settings
from ..workers import Stop
from .design import Condition, capture_settings, checked_chance, make_design
from .experiment import Free, check_tol, label_inference, read_free
from .gene_search import GeneFit, GeneSearch, fit_each


def fit_genes(
    model: Model | Source,
    table: Any,
    species: str | Mapping[str, str],
    free: Free,
    *,
    capture: Any = None,
    client: Any = None,
    layout: GeneLayout = None,
    time: float | None = None,
    tol: float = 0.01,
    parameters: Mapping[str, float | pd.Series] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a model to the counts of each gene.

    Where a gene has no fit, `failure` says why. A `KeyboardInterrupt` has the finished genes as its `partial`.

    Args:
        table: An AnnData; a DataFrame of cells by genes; the path of an .h5ad, .loom, .h5, .mtx, text or Excel
            file, or of a folder of Cell Ranger's; or a mapping from the names of layers to any of these.
        species: The one that was counted, or a mapping from it to its layer, such as {"mRNA": "counts"}.
        capture: The chance that a molecule is seen: a number, a parameter, a column of the table or of `obs`, or a
            value for each cell. Or a mapping from the species to that.
        layout: "genes_in_rows" or "genes_in_columns", where the names in the table do not tell.
        time: When the cells were measured, counted from the initial state. By default they are at rest.
        parameters: Values by id. A pandas Series has one for each gene, by its name.
        max_states, timeout: For each gene.
        model, tol, initial: As for `Likelihood`.
        free, client, threads, progress: As for `Likelihood.fit`.
    """
    limits: dict[str, Any] = {"max_states": max_states, "timeout": timeout, "threads": threads, "progress": progress}
    options = {"capture": capture, "layout": layout, "time": time, "tol": tol, "parameters": parameters}
    return pose_genes(model, table, species, free, initial=initial, **options, **limits).fit(client)


@dataclass(frozen=True)
class PosedGenes:
    search: GeneSearch
    table: GeneTable
    given: dict[str, Floats]  # the parameters that have a value for each gene
    record: dict[str, Any]  # of the arguments, for the provenance
    notes: list[str]

    def fit(self, client: Any) -> xr.Dataset:
        search, design = self.search, self.search.design
        ds = self._dataset(fit_each(search, self.table, self.given, client))
        # The first gene's values have stood in for those of all.
        shared = {name: value for name, value in (design.settings.parameters or {}).items() if name not in self.given}
        values = {name: value for name, value in design.values.items() if name not in self.given}
        design = replace(design, settings=replace(design.settings, parameters=shared), values=values)
        ds = label_inference(design, ds, "gene_fits", {}, self.notes, tol=search.tol, **self.record)
        search.stop.raise_with(ds, "the finished genes")
        return ds

    def _dataset(self, fits: list[GeneFit]) -> xr.Dataset:
        names, box = read_free(self.search.design, self.search.free)
        variables: dict[str, Any] = {}
        for name in ("estimate", "standard_error", "at_bound"):
            rows = [np.broadcast_to(getattr(own, name), len(names)) for own in fits]
            variables[name] = ("gene", "parameter"), np.array(rows)
        for name in ("log_likelihood", "failure"):
            variables[name] = "gene", np.array([getattr(own, name) for own in fits])
        variables |= {"lower_bound": ("parameter", box.lower), "upper_bound": ("parameter", box.upper)}
        labels = {"gene": np.array(self.table.genes, np.str_), "parameter": np.array(names, np.str_)}
        return xr.Dataset(variables, labels | {f"given_{name}": ("gene", own) for name, own in self.given.items()})


def pose_genes(
    model: Model | Source,
    table: Any,
    species: str | Mapping[str, str | None],
    free: Free,
    *,
    capture: Any,
    layout: GeneLayout,
    time: float | None,
    tol: float = 0.01,
    **keywords: Any,
) -> PosedGenes:
    """Check the arguments and read the table. The `keywords` are those of `Settings`."""
    settings = Settings(tol=1e-6, **keywords)
    check_tol(tol)
    condition, model = _condition(time), settings.model_from(model)
    species, layer = _species_and_layer(species, model)
    capture = capture_settings(capture, [species], model)[0]
    genes = read_genes(table, layer, layout, capture if isinstance(capture, str) else None)
    chances = _chances(genes, capture, model)
    shared = checked_chance(capture) if chances is None else None
    parameters: dict[str, Any] = dict(settings.parameters or {})
    given = {
        name: genes.for_each_gene(values, f"parameters[{name!r}]")
        for name, values in parameters.items()
        if isinstance(values, pd.Series)
    }
    settings = replace(settings, parameters=parameters | {name: float(own[0]) for name, own in given.items()})
    design = make_design(model, settings, [species], [condition], [shared])
    given = dict(zip(design.ids(given, "parameters"), given.values(), strict=True))
    search = GeneSearch(design, free, chances, tol, Stop(None))
    search.rehearse()
    notes = genes.understood(species, time)
    notes += [] if genes.column is None else [f"{capture!r} holds the chance of capture of each cell."]
    notes += [f"Each gene has its own {listed(given)}."] * bool(given)
    record = {
        "observe": species,
        "capture": shared if chances is None else "for each cell",
        "layer": layer,
        "time": time,
    }
    return PosedGenes(search, genes, given, record, [f"Read {notes[0]}", *notes[1:]])


def _condition(time: Any) -> Condition:
    if time is None:
        return Condition({}, None)
    if isinstance(time, bool) or not (isinstance(time, Real) and 0 <= float(time) < math.inf):
        raise ValueError(f"time must be one finite number from 0 up, or None for cells at rest; not {time!r}.")
    return Condition({}, np.array([float(time)]))


def _species_and_layer(species: Any, model: Model) -> tuple[str, str | None]:
    layers = {species: None} if isinstance(species, str) else species
    if not (isinstance(layers, Mapping) and layers and all(isinstance(name, str) for name in layers)):
        raise TypeError(f"species must be an id, or map one to its layer, as {{'mRNA': 'counts'}}; not {species!r}.")
    if len(layers) > 1:
        raise ValueError(
            f"fit_genes fits one species at a time, and cannot yet fit {listed(layers)} together. Name one of them "
            "and its layer."
        )
    ((name, layer),) = layers.items()
    return find_id(name, model._network.amounts, model._network.labels), None if layer is None else str(layer)


def _chances(genes: GeneTable, capture: Any, model: Model) -> Floats | None:
    """Of capture, if each cell has its own."""
    if genes.column is None and np.ndim(capture) == 0:
        return None
    if genes.column is not None and capture in model.parameters:
        warn(f"The chance of capture {capture!r} is both a column and a parameter. The column is used.")
    chances = genes.for_each_cell(capture, "capture") if genes.column is None else genes.column
    for cell in np.flatnonzero(~((chances >= 0) & (chances <= 1)))[:1]:
        raise ValueError(
            f"capture must have a chance from 0 to 1 for each of the {len(chances):,} cells, but has "
            f"{chances[cell]:g} for the cell {str(genes.cells[cell])!r}."
        )
    return chances
