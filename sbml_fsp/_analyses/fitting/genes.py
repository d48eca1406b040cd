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
from ..._inference.observation import Reads
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._network.naming import find_id
from ..._tables.counts import are_captures
from ..._tables.genes.arrangement import GeneLayout
from ..._tables.genes.layers import MatchedLayers, matched_layers
from ..._tables.genes.table import GeneTable, read_genes
from ..._tables.titles import listed
from ..._workers.pool import Stop
from ..arguments import Initial, Settings
from .changes import Condition
from .design import capture_settings, checked_chance, covariate_settings, make_design, most_capture, typical_values
from .experiment import Free, check_tol, label_inference, read_free
from .gene_search import GeneFit, GeneSearch, fit_each, notes_on_tests


def fit_genes(
    model: Model | Source,
    table: Any,
    species: str | Mapping[str, str],
    free: Free,
    *,
    capture: Any = None,
    reads: Reads = "binomial",
    covariates: Mapping[str, Any] | None = None,
    client: Any = None,
    layout: GeneLayout = None,
    time: Any = None,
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
        covariates: For a parameter, a column of the table or of `obs`, or a value for each cell.
        layout: "genes_in_rows" or "genes_in_columns", where the names in the table do not tell.
        time: When the cells were measured, counted from the initial state: one time, a column, or a value for
            each cell. By default they are at rest.
        parameters: Values by id. A pandas Series has one for each gene, by its name.
        max_states, timeout: For each gene.
        model, reads, tol, initial: As for `Likelihood`.
        free, client, threads, progress: As for `Likelihood.fit`.
    """
    limits: dict[str, Any] = {"max_states": max_states, "timeout": timeout, "threads": threads, "progress": progress}
    options = {"capture": capture, "layout": layout, "time": time, "tol": tol, "parameters": parameters}
    return pose_genes(
        model, table, species, free, initial=initial, reads=reads, covariates=covariates, **options, **limits
    ).fit(client)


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
    time: Any,
    reads: Reads,
    covariates: Mapping[str, Any] | None,
    tol: float = 0.01,
    **keywords: Any,
) -> PosedGenes:
    """Check the arguments and read the table. The `keywords` are those of `Settings`."""
    settings = Settings(**keywords)
    check_tol(tol)
    most, by_cell, model = most_capture(reads), covariate_settings(covariates), settings.model_from(model)
    layers = _layers(species, model)
    captures = capture_settings(capture, list(layers), model)
    tables = [
        read_genes(table, layer, layout, [name for name in (own, time, *by_cell.values()) if isinstance(name, str)])
        for layer, own in zip(layers.values(), captures, strict=True)
    ]
    genes, counts = tables[0], matched_layers(tables)
    condition, counts = _timed(time, tables, counts)
    values = [_for_each_cell(own, f"covariates[{name!r}]", tables, counts) for name, own in by_cell.items()]
    counts = counts._replace(covariates=np.column_stack(values)) if values else counts
    columns = _chances(tables, counts, captures, model, most)
    shared = [
        checked_chance(own, most) if column is None else None for own, column in zip(captures, columns, strict=True)
    ]
    chances = [np.full(len(genes.cells), np.nan) if column is None else column for column in columns]
    parameters: dict[str, Any] = dict(settings.parameters or {})
    given = {
        name: genes.for_each_gene(values, f"parameters[{name!r}]")
        for name, values in parameters.items()
        if isinstance(values, pd.Series)
    }
    settings = replace(settings, parameters=parameters | {name: float(own[0]) for name, own in given.items()})
    design = make_design(
        model, settings, list(layers), [condition], shared, reads, typical_values(by_cell, np.array(values).T)
    )
    given = dict(zip(design.ids(given, "parameters"), given.values(), strict=True))
    search = GeneSearch(design, free, None if np.isnan(chances).all() else np.column_stack(chances), tol, Stop(None))
    search.rehearse()
    notes = genes.understood(dict(zip(layers, tables, strict=True)), condition.times)
    named = {
        own: None for own, column in zip(captures, columns, strict=True) if isinstance(own, str) and column is not None
    }
    notes += [f"{name!r} holds the chance of capture of each cell." for name in named]
    notes += [f"Each cell has its own {listed(by_cell)}."] * bool(by_cell) + design.doubts()
    notes += [f"Each gene has its own {listed(given)}."] * bool(given)
    used = [own if column is None else "for each cell" for own, column in zip(shared, columns, strict=True)]
    record: dict[str, Any] = {"observe": list(layers), "capture": used, "layer": list(layers.values())}
    record = {name: own if len(layers) > 1 else own[0] for name, own in record.items()}
    record |= {"time": _said(time), "reads": reads, "covariates": {name: _said(own) for name, own in by_cell.items()}}
    return PosedGenes(search, genes.genes, counts, given, record, [f"Read {notes[0]}", *notes[1:]])


def _said(given: Any) -> Any:
    return "for each cell" if np.ndim(given) else given


def _timed(time: Any, tables: list[GeneTable], counts: MatchedLayers) -> tuple[Condition, MatchedLayers]:
    if time is None:
        return Condition({}, None), counts
    if isinstance(time, str) or np.ndim(time):
        times, outputs = np.unique(_for_each_cell(time, "time", tables, counts), return_inverse=True)
        if times[0] < 0:
            raise ValueError(f"time must be from 0 up for each cell, not {times[0]:g}.")
        return Condition({}, times), counts._replace(outputs=outputs)
    if isinstance(time, bool) or not (isinstance(time, Real) and 0 <= float(time) < math.inf):
        raise ValueError(f"time must be a finite number from 0 up, a column, or None for cells at rest; not {time!r}.")
    return Condition({}, np.array([float(time)])), counts


def _for_each_cell(given: Any, argument: str, tables: list[GeneTable], counts: MatchedLayers) -> Floats:
    """From the name of a column, which any of the layers may have, or from the values themselves."""
    if not isinstance(given, str):
        values = _by_cell(given, argument, tables[0], counts)
    else:
        having = [
            (own.columns[given], cells) for own, cells in zip(tables, counts.cells, strict=True) if given in own.columns
        ]
        if not having:
            raise ValueError(f"{argument} names the column {given!r}, which neither the table nor its `obs` has.")
        values, cells = having[0]
        values = values if cells is None else values[cells]
    for cell in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{argument} has no number for the cell {str(tables[0].cells[cell])!r}. Each cell needs one.")
    return values


def _by_cell(values: Any, argument: str, first: GeneTable, counts: MatchedLayers) -> Floats:
    if not isinstance(values, pd.Series) and any(own is not None for own in counts.cells):
        raise ValueError(f"The layers have their cells in different orders, so give {argument} as a pandas Series.")
    return first.for_each_cell(values, argument)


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


def _chances(
    tables: list[GeneTable], counts: MatchedLayers, captures: list[Any], model: Model, most: float
) -> list[Floats | None]:
    """Of capture, for each species whose cells have their own. They are in the order of the first table."""
    first, found = tables[0], list[Floats | None]()
    for table, cells, capture in zip(tables, counts.cells, captures, strict=True):
        chances = None
        if isinstance(capture, str) and capture in table.columns:
            chances = table.columns[capture] if cells is None else table.columns[capture][cells]
            if capture in model.parameters:
                warn(f"The chance of capture {capture!r} is both a column and a parameter. The column is used.")
        elif np.ndim(capture):
            chances = _by_cell(capture, "capture", first, counts)
        for cell in [] if chances is None else np.flatnonzero(~are_captures(chances, most))[:1]:
            kind = "a chance from 0 to 1" if most == 1 else "a mean from 0 up"
            raise ValueError(
                f"capture must have {kind} for each of the {len(first.cells):,} cells, but has "
                f"{np.asarray(chances)[cell]:g} for the cell {str(first.cells[cell])!r}."
            )
        found.append(chances)
    return found
