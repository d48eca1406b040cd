"""Genes from a text table, a workbook or a DataFrame, whose layout has to be read from their labels."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import warn
from ..._kernels.jit import Floats
from ..columns import numbers_in, place_in
from ..files import File
from ..sheets.numbers import Kind, is_data, kind_of
from ..sheets.sheet import Sheet, read_sheet
from ..titles import is_key, is_unnamed
from . import evidence
from .arrangement import Arrangement, GeneLayout, Outline, arrange, label_columns
from .matrix import PIECE, Layer, in_pieces, shrunk


def sheet_layer(file: File, layout: GeneLayout, uncounted: Collection[str]) -> Layer:
    sheet = read_sheet(file, may_have_numbers_as_names=True).compact()
    sheet.require_titles(sheet.used)
    are_words = sheet.kinds == Kind.TEXT
    are_text = are_words.sum(axis=0) > (sheet.kinds == Kind.NUMBER).sum(axis=0)
    numbers = [str(row) for row in range(len(sheet.lines))]
    outline = Outline(sheet.name, sheet.header, are_text.tolist(), lambda i: sheet.texts(i).tolist(), numbers, False)
    labelled = label_columns(outline, uncounted)
    _require_a_header(sheet, labelled, layout)
    n_words = np.delete(are_words, labelled, axis=1).sum(axis=1)
    text_rows = np.flatnonzero((n_words > 1) & (n_words == len(sheet.header) - len(labelled))).tolist()
    found = arrange(outline, layout, uncounted, text_rows)
    if not found.labels[found.rows[-1]] and found.labels.count("") == 1:
        raise ValueError(f"{sheet.name}, line {sheet.lines[found.rows[-1]]} has no name. If it holds sums, remove it.")
    codes, values = sheet.only(found.rows).counts(found.columns)

    def about_cells(name: str) -> pd.Series | None:
        if not found.has_genes_in_rows:
            return pd.Series(sheet.column(sheet.header.index(name))[0][found.rows]) if name in sheet.header else None
        if name not in found.labels:
            return None
        own, numbers = sheet.only([found.labels.index(name)]).counts(found.columns)
        return pd.Series(numbers[own[0]])

    def pieces() -> Iterator[Floats]:
        return (values[piece] for piece in in_pieces(codes.T if found.has_genes_in_rows else codes))

    return _layer(outline, found, pieces, about_cells, sheet.place)


def _require_a_header(sheet: Sheet, labelled: list[int], layout: GeneLayout) -> None:
    """Cells and genes may be numbered, but then something must show that the first row is not counts."""
    titles = [title for i, title in enumerate(sheet.header) if i not in labelled]
    if not (titles and all(map(is_data, titles))):
        return
    corner = sheet.header[min(labelled)] if labelled else None
    if corner is not None and (is_unnamed(corner) or is_key(corner)):
        return
    if corner and not (evidence.is_a_gene(corner) or evidence.is_a_cell(corner)) and layout:
        numbers = [int(title) for title in titles if title.isdigit()]
        if numbers == sorted(set(numbers)):
            return
    raise ValueError(f"{sheet.name} seems to have no header. Add a line with the names of the genes or of the cells.")


def frame_layer(frame: pd.DataFrame, name: str, layout: GeneLayout, uncounted: Collection[str]) -> Layer:
    if frame.empty:
        raise ValueError(f"{name} is empty. It needs a row for each cell, and a column for each gene.")
    are_text = [dtype.kind not in "iufb" and _is_text(frame.iloc[:, i]) for i, dtype in enumerate(frame.dtypes)]
    titles, corner = list(map(str, frame.columns)), str(frame.index.name or "")
    # What filtering leaves of pandas' own numbers names no row, if a column does.
    is_leftover = frame.index.dtype.kind == "i" and not corner and any(map(is_key, titles))
    index = list(map(str, range(len(frame)) if is_leftover else frame.index))
    outline = Outline(name, titles, are_text, lambda i: list(map(str, frame.iloc[:, i])), index, True, corner)
    found = arrange(outline, layout, uncounted)
    if any(isinstance(dtype, pd.SparseDtype) and pd.isna(dtype.fill_value) for dtype in frame.dtypes):
        warn(f"What {name} does not store is NaN, and so missing. If it is 0, pass table.fillna(0).", UserWarning)

    def about_cells(column: str) -> pd.Series | None:
        if found.has_genes_in_rows:
            return frame.iloc[found.labels.index(column), found.columns] if column in found.labels else None
        return frame.iloc[found.rows, titles.index(column)] if column in titles else None

    def pieces() -> list[Any]:
        step, rows = max(1, PIECE // len(frame)), slice(None) if len(found.rows) == len(frame) else found.rows
        parts = (frame.iloc[rows, found.columns[i : i + step]] for i in range(0, len(found.columns), step))
        whole = sparse.hstack([shrunk(_numbers(part)) for part in parts], format="csc")
        return [whole.T if found.has_genes_in_rows else whole]

    layer = _layer(outline, found, pieces, about_cells, lambda row, i: place_in(frame, row, frame.columns[i]))
    return layer if found.has_genes_in_rows else replace(layer, cells=frame.index[found.rows])


def _is_text(column: pd.Series) -> bool:
    kinds = [kind_of(str(value).strip()) for value in column.dropna().iloc[:1000]]
    return kinds.count(Kind.TEXT) > kinds.count(Kind.NUMBER)


def _numbers(frame: pd.DataFrame) -> Floats:
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64, na_value=np.nan)
    return np.column_stack([numbers_in(frame.iloc[:, [i]], title) for i, title in enumerate(frame.columns)])


def _layer(outline: Outline, found: Arrangement, pieces: Any, about_cells: Any, place: Any) -> Layer:
    """`place` takes a row and a column of the whole table."""
    down, across = [found.labels[i] for i in found.rows], [outline.titles[i] for i in found.columns]
    cells, genes = (across, down) if found.has_genes_in_rows else (down, across)

    def place_of(cell: int, gene: int) -> Any:
        row, column = (gene, cell) if found.has_genes_in_rows else (cell, gene)
        return place(found.rows[row], found.columns[column])

    return Layer(outline.name, pd.Index(cells), genes, pieces, about_cells, found.notes, place_of)
