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
from ..._inference.likelihood_function import note_on
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._network.naming import find_id
from ..._tables.genes.arrangement import GeneLayout
from ..._tables.genes.layers import MatchedLayers, matched_layers
from ..._tables.genes.table import GeneTable, read_genes
from ..._tables.titles import listed
from ..._workers.pool import Stop
from ..arguments import Initial, Settings
from .design import Condition, capture_settings, checked_chance, make_design
from .experiment import Free, check_tol, label_inference, read_free
from .gene_search import GeneFit, GeneSearch, fit_each, notes_on_tests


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
        species: The one that was counted, or a mapping from each to its layer, such as {"U": "unspliced", "S":
            "spliced"}. Layers are matched by their labels, and must have the same cells and genes.
        capture: The chance that a molecule is seen: a number, a parameter, a column of the table or of `obs`, or a
            value for each cell. Or a mapping from each species to that.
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
    genes: list[str]
    counts: MatchedLayers
    given: dict[str, Floats]  # the parameters that have a value for each gene
    record: dict[str, Any]  # of the arguments, for the provenance
    notes: list[str]

    def fit(self, client: Any) -> xr.Dataset:
        search, design = self.search, self.search.design
        fits = fit_each(search, self.counts, self.given, client)
        ds, methods = self._dataset(fits), [own.method for own in fits if own.method]
        # The first gene's values have stood in for those of all.
        shared = {name: value for name, value in (design.settings.parameters or {}).items() if name not in self.given}
        values = {name: value for name, value in design.values.items() if name not in self.given}
        design = replace(design, settings=replace(design.settings, parameters=shared), values=values)
        notes = self.notes + notes_on_tests(fits) + [note_on(methods)] * bool(methods)
        ds = label_inference(design, ds, "gene_fits", {}, notes, tol=search.tol, **self.record)
        search.stop.raise_with(ds, "the finished genes")
        return ds

    def _dataset(self, fits: list[GeneFit]) -> xr.Dataset:
        names, box = read_free(self.search.design, self.search.free)
        variables: dict[str, Any] = {}
        for name in ("estimate", "standard_error", "at_bound"):
            rows = [np.broadcast_to(getattr(own, name), len(names)) for own in fits]
            variables[name] = ("gene", "parameter"), np.array(rows)
        for name in ("log_likelihood", "p_value", "failure"):
            variables[name] = "gene", np.array([getattr(own, name) for own in fits])
        variables |= {"lower_bound": ("parameter", box.lower), "upper_bound": ("parameter", box.upper)}
        labels = {"gene": np.array(self.genes, np.str_), "parameter": np.array(names, np.str_)}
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
    layers = _layers(species, model)
    captures = capture_settings(capture, list(layers), model)
    tables = [
        read_genes(table, layer, layout, own if isinstance(own, str) else None)
        for layer, own in zip(layers.values(), captures, strict=True)
    ]
    genes, counts = tables[0], matched_layers(tables)
    columns = _chances(tables, counts, captures, model)
    shared = [checked_chance(own) if column is None else None for own, column in zip(captures, columns, strict=True)]
    chances = [np.full(len(genes.cells), np.nan) if column is None else column for column in columns]
    parameters: dict[str, Any] = dict(settings.parameters or {})
    given = {
        name: genes.for_each_gene(values, f"parameters[{name!r}]")
        for name, values in parameters.items()
        if isinstance(values, pd.Series)
    }
    settings = replace(settings, parameters=parameters | {name: float(own[0]) for name, own in given.items()})
    design = make_design(model, settings, list(layers), [condition], shared)
    given = dict(zip(design.ids(given, "parameters"), given.values(), strict=True))
    search = GeneSearch(design, free, None if np.isnan(chances).all() else np.column_stack(chances), tol, Stop(None))
    search.rehearse()
    notes = genes.understood(dict(zip(layers, tables, strict=True)), time)
    named = {
        own: None for own, column in zip(captures, columns, strict=True) if isinstance(own, str) and column is not None
    }
    notes += [f"{name!r} holds the chance of capture of each cell." for name in named]
    notes += [f"Each gene has its own {listed(given)}."] * bool(given)
    used = [own if column is None else "for each cell" for own, column in zip(shared, columns, strict=True)]
    record: dict[str, Any] = {"observe": list(layers), "capture": used, "layer": list(layers.values())}
    record = {name: own if len(layers) > 1 else own[0] for name, own in record.items()}
    return PosedGenes(search, genes.genes, counts, given, record | {"time": time}, [f"Read {notes[0]}", *notes[1:]])


def _condition(time: Any) -> Condition:
    if time is None:
        return Condition({}, None)
    if isinstance(time, bool) or not (isinstance(time, Real) and 0 <= float(time) < math.inf):
        raise ValueError(f"time must be one finite number from 0 up, or None for cells at rest; not {time!r}.")
    return Condition({}, np.array([float(time)]))


def _layers(species: Any, model: Model) -> dict[str, str | None]:
    """The id of each species, with its layer."""
    layers = {species: None} if isinstance(species, str) else species
    if not (isinstance(layers, Mapping) and layers and all(isinstance(name, str) for name in layers)):
        raise TypeError(f"species must be an id, or map each to its layer, as {{'mRNA': 'counts'}}; not {species!r}.")
    network = model._network
    found = {
        find_id(name, network.amounts, network.labels): None if own is None else str(own)
        for name, own in layers.items()
    }
    if len(found) < len(layers) or len(set(found.values())) < len(found) or (len(found) > 1 and None in found.values()):
        raise ValueError(
            f"Each species needs a layer of its own, as in {{'U': 'unspliced', 'S': 'spliced'}}; not {dict(layers)!r}."
        )
    return found


def _chances(tables: list[GeneTable], counts: MatchedLayers, captures: list[Any], model: Model) -> list[Floats | None]:
    """Of capture, for each species whose cells have their own. They are in the order of the first table."""
    first, found = tables[0], list[Floats | None]()
    for table, cells, capture in zip(tables, counts.cells, captures, strict=True):
        chances = None
        if table.column is not None:
            chances = table.column if cells is None else table.column[cells]
            if capture in model.parameters:
                warn(f"The chance of capture {capture!r} is both a column and a parameter. The column is used.")
        elif np.ndim(capture):
            if not isinstance(capture, pd.Series) and any(own is not None for own in counts.cells):
                raise ValueError("The layers have their cells in different orders, so give capture as a pandas Series.")
            chances = first.for_each_cell(capture, "capture")
        for cell in [] if chances is None else np.flatnonzero(~((chances >= 0) & (chances <= 1)))[:1]:
            raise ValueError(
                f"capture must have a chance from 0 to 1 for each of the {len(first.cells):,} cells, but has "
                f"{np.asarray(chances)[cell]:g} for the cell {str(first.cells[cell])!r}."
            )
        found.append(chances)
    return found
