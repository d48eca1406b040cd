"""The counts of each gene, from whatever a user gives as a table."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..._host.writing import printable
from ..._kernels.jit import Floats
from ..columns import parsed
from ..files import File, Format
from ..titles import counted, listed
from .arrangement import GeneLayout
from .folders import folder_layers, market_layer
from .hdf5 import hdf5_layers
from .labelled import frame_layer, sheet_layer
from .matrix import MAIN, Layer, Layers, Matrix, NoCountsError, checked_blocks, read_matrix
from .scverse import anndata_layers, is_anndata


@dataclass(frozen=True)
class GeneTable:
    name: str
    cells: pd.Index
    written: Sequence[str]  # the names of the genes, which may repeat
    counts: Matrix
    columns: dict[str, Floats]  # with a value for each cell: those that were asked for and found
    notes: Sequence[str]

    @cached_property
    def genes(self) -> list[str]:
        """Numbered as by anndata's `var_names_make_unique`, so that they match its `var`."""
        taken, repeats, names = set(self.written), Counter[str](), []
        for name in self.written:
            unique = name
            while repeats[name] and (unique := f"{name}-{repeats[name]}") in taken:
                repeats[name] += 1
            repeats[name] += 1
            taken.add(unique)
            names.append(unique)
        return names

    @cached_property
    def largest(self) -> Floats:
        return self.counts.largest()

    def understood(self, layers: Mapping[str, "GeneTable"], times: Floats | None) -> list[str]:
        """`layers` has the table of each species, of which this is the first."""
        when = "in the steady state"
        if times is not None:
            when = f"at {counted(len(times), 'time')} ({times[0]:g}{f' to {times[-1]:g}' * (len(times) > 1)})"
        size = f"{counted(len(self.cells), 'cell')} and {counted(len(self.genes), 'gene')} ({listed(self.genes[:3])}"
        size += ", ...)" if len(self.genes) > 3 else ")"
        parts = [f"The counts of {species} are {table.name}." for species, table in layers.items()]
        parts += dict.fromkeys(note for table in layers.values() for note in table.notes)
        notes = [" ".join([f"{size} {when}, in 1 condition.", *parts])]
        silent = ({table.genes[i] for i in np.flatnonzero(table.largest == 0)} for table in layers.values())
        if renamed := [new for new, old in zip(self.genes, self.written, strict=True) if new != old]:
            notes.append(f"Repeated names of genes were made unique: {listed(renamed)}.")
        if n_silent := len(set.intersection(*silent)):
            notes.append(
                f"0 in every cell: {counted(n_silent, 'gene')}. Such counts limit a gene's rates, but do not fix them."
            )
        return list(map(printable, notes))

    def for_each_cell(self, values: Any, argument: str) -> Floats:
        """A Series is matched by its labels, and anything else by its order."""
        if isinstance(values, pd.Series):
            return _matched(values, [list(map(str, self.cells))], argument, "cell")
        found = np.asarray(values)
        if found.dtype.kind not in "iufO" or found.shape != (len(self.cells),):
            raise ValueError(f"{argument} must have a number for each of the {len(self.cells):,} cells.")
        return found.astype(np.float64)

    def for_each_gene(self, values: pd.Series, argument: str) -> Floats:
        return _matched(values, [self.genes, list(self.written)], argument, "gene")


def _matched(values: pd.Series, namings: list[list[str]], argument: str, noun: str) -> Floats:
    labels, names, found = pd.Index(list(map(str, values.index))), namings[0], parsed(values)[0]
    if list(labels) not in namings:
        is_repeated = labels.duplicated(keep=False)
        if len(repeated := labels[is_repeated].intersection(pd.Index(names))):
            raise ValueError(f"{argument} has several values for the {noun} {listed(repeated)}. Keep one.")
        found = np.asarray(pd.Series(found, labels)[~is_repeated].reindex(names), np.float64)
    if lacking := [names[i] for i in np.flatnonzero(~np.isfinite(found))]:
        raise ValueError(
            f"{argument} is matched by its labels, and has no number for {counted(len(lacking), noun)}: "
            f"{listed(lacking)}. Give it one for each {noun}, or leave those out of the table."
        )
    return found


def read_genes(table: Any, key: str | None = None, layout: GeneLayout = None, columns: Sequence[str] = ()) -> GeneTable:
    """Of the layer `key`, or of the main one. `columns` name what may be columns that are no genes."""
    if layout not in (None, "genes_in_rows", "genes_in_columns"):
        raise ValueError(f"layout must be 'genes_in_rows' or 'genes_in_columns', not {layout!r}.")
    with ExitStack() as open_files:
        layers = _layers(table, None, layout, columns, open_files)
        key = _chosen(layers, key)
        layer = layers[key]()
        if not (len(layer.cells) and len(layer.genes)):
            raise ValueError(f"There are no {'genes' if len(layer.cells) else 'cells'} in {layer.name}.")
        try:
            counts = read_matrix(layer)
        except NoCountsError as error:
            raise ValueError(f"{error}{_where_counts_are(layers, key)}") from None
        found = {name: parsed(own)[0] for name in columns if (own := layer.about_cells(name)) is not None}
    return GeneTable(layer.name, layer.cells, layer.genes, counts, found, layer.notes)


def _layers(table: Any, name: str | None, layout: GeneLayout, columns: Sequence[str], open_files: ExitStack) -> Layers:
    if isinstance(table, pd.DataFrame):
        return {MAIN: partial(frame_layer, table, name or "the table", layout, columns)}
    if is_anndata(table):
        return anndata_layers(table, name or "the AnnData", layout)
    if isinstance(table, Mapping) and name is None:

        def main_layer(key: Any) -> Layer:
            layers = _layers(table[key], f"the table {key!r}", layout, columns, open_files)
            return layers[_chosen(layers, None)]()

        return {str(key): partial(main_layer, key) for key in table}
    if not isinstance(table, str | os.PathLike):
        raise TypeError(
            f"{name or 'table'} must be a pandas DataFrame of cells by genes, an AnnData or a path"
            f"{'' if name else ', or a mapping from the names of layers to those'}; not {type(table).__name__}."
        )
    match (file := File.at(table)).format:
        case Format.FOLDER:
            return folder_layers(file, layout)
        case Format.HDF5:
            return open_files.enter_context(hdf5_layers(file, layout))
        case Format.MATRIX_MARKET:
            return {MAIN: partial(market_layer, file, layout)}
        case _:
            return {MAIN: partial(sheet_layer, file, layout, columns)}


def _chosen(layers: Layers, key: str | None) -> str:
    if key is None and (MAIN in layers or len(layers) == 1):
        return MAIN if MAIN in layers else next(iter(layers))
    if not layers:
        raise ValueError("The table holds no matrix of counts.")
    if key is None:
        raise ValueError(f"The table has the layers {listed(layers)}. {_how_to_name(next(iter(layers)))}")
    if key not in layers:
        raise ValueError(f"The table has no layer {key!r}. It has: {listed(layers)}.")
    return key


def _how_to_name(key: str) -> str:
    return f"Name one, as in species={{ID: {key!r}}} or --species ID={key}."


def _where_counts_are(layers: Layers, refused: str) -> str:
    def holds_counts(key: str) -> bool:
        try:
            return bool(sum(block.count_nonzero() for block in checked_blocks(layers[key]())))
        except (ValueError, TypeError, OSError):
            return False

    if found := [key for key in layers if key != refused and holds_counts(key)]:
        return f" These layers hold counts: {', '.join(map(repr, found))}. {_how_to_name(found[0])}"
    return " No other layer holds counts either." * (len(layers) > 1)
