"""Cell Ranger's folders and their like: matrices, with the lists of genes and barcodes that lie beside them."""

import re
from functools import partial
from pathlib import Path

import pandas as pd

from ..files import File, require_memory
from ..sheets.text import read_text
from ..titles import is_key, is_numbering, listed
from .arrangement import GeneLayout
from .features import only_genes
from .matrix import MAIN, Layer, Layers, in_pieces
from .mtx import read_entries, stated_size

_PACKED = r"(\.(gz|bz2|xz))?"
_MATRIX = re.compile(rf"(.+)\.mtx{_PACKED}")
_BYTES_IN_MEMORY = 26  # for each entry


def folder_layers(folder: File, layout: GeneLayout) -> Layers:
    """Each matrix is a layer, as STARsolo's `spliced.mtx` and `unspliced.mtx` are."""
    if not (matrices := _matrices(folder.path)):
        below = [own for depth in ("*", "*/*") for own in sorted(folder.path.glob(depth)) if _matrices(own)]
        if len(below) != 1 or len(list(folder.path.glob("[!.]*"))) > 1:  # the folder of the one genome is no guess
            advice = f"Name one of {listed(below)}" if below else "Name a file, or a folder of Cell Ranger's"
            raise ValueError(f"{folder.name} is a folder without a file such as matrix.mtx.gz. {advice}.")
        matrices = _matrices(below[0])
    return {MAIN if key == "matrix" else key: partial(market_layer, File(own), layout) for key, own in matrices.items()}


def _matrices(folder: Path) -> dict[str, Path]:
    return {match[1]: path for path in _files(folder) if (match := _MATRIX.fullmatch(path.name))}


def _files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*")) if not path.name.startswith(".") and path.is_file()]


def market_layer(file: File, layout: GeneLayout) -> Layer:
    shape, n_entries = stated_size(file)
    lists = _beside(file, "features|genes"), _beside(file, "barcodes|cells")
    genes, cells = (_columns(own) if own else [] for own in lists)
    in_rows = _has_genes_in_rows(file, shape, [len(own[0]) if own else None for own in (genes, cells)], layout)
    n_genes, n_cells = shape if in_rows else shape[::-1]
    require_memory(_BYTES_IN_MEMORY * n_entries + 100 * sum(shape), file.name)
    names = genes[len(genes) > 1 and len(set(genes[1])) > (n_genes > 1)] if genes else list(map(str, range(n_genes)))
    notes = [f"The genes are its {'rows' if in_rows else 'columns'}."]
    notes += [
        f"They are named by {lists[0].name}."
        if lists[0]
        else "They are numbered, since no features.tsv lies beside it."
    ]
    barcodes = pd.Index(cells[0] if cells else range(n_cells))
    layer = Layer(file.name, barcodes, names, lambda: in_pieces(read_entries(file, in_rows)), notes=notes)
    return only_genes(layer, genes[2]) if len(genes) > 2 else layer


def _beside(file: File, kinds: str) -> File | None:
    """GEO puts the name of the sample before each file's."""
    pattern = re.compile(rf"(.*?)({kinds})\.(tsv|txt|csv){_PACKED}")
    found = {match[1]: path for path in _files(file.path.parent) if (match := pattern.fullmatch(path.name))}
    prefixes = [prefix for prefix in found if file.path.name.startswith(prefix)]
    return File(found[max(prefixes, key=len)]) if prefixes else None


def _columns(file: File) -> list[list[str]]:
    """Without the header and the row numbers that R and pandas add."""
    grid = read_text(file, "," if ".csv" in file.path.suffixes else "\t")
    has_header = all(title in ("", "x", "0", "V1") for title in grid.row(0)) or any(map(is_key, grid.row(0)[:2]))
    columns: list[list[str]] = grid.texts[grid.codes[int(has_header) :].T].tolist()
    return columns[len(columns) > 1 and is_numbering(columns[0]) :]


def _has_genes_in_rows(file: File, shape: tuple[int, int], lengths: list[int | None], layout: GeneLayout) -> bool:
    """`lengths` are those of the lists of genes and of cells."""
    ways = {"genes_in_rows": shape, "genes_in_columns": shape[::-1]}
    fitting = [
        way
        for way, sizes in ways.items()
        if layout in (None, way) and all(n in (None, size) for n, size in zip(lengths, sizes, strict=True))
    ]
    if not fitting:
        have = " and ".join(
            f"{n:,} {what}" for n, what in zip(lengths, ("genes", "cells"), strict=True) if n is not None
        )
        raise ValueError(
            f"{file.name} has {shape[0]:,} rows and {shape[1]:,} columns, but the lists beside it name {have}. Check "
            f"that they belong together{', or leave layout out' * bool(layout)}."
        )
    is_cell_rangers = None not in lengths and "matrix.mtx" in file.path.name
    if len(fitting) > 1 and not is_cell_rangers:
        raise ValueError(
            f"It cannot be told whether the rows or the columns of {file.name} are the genes. Put features.tsv and "
            "barcodes.tsv beside it, or pass layout='genes_in_rows', as Cell Ranger writes, or 'genes_in_columns'."
        )
    return fitting[0] == "genes_in_rows"
