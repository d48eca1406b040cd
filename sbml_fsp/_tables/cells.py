"""Tables with a row for each cell, a column for each time, or a row or a column for each gene."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._kernels.jit import Floats, Mask
from .numbers import check_counts, decimal_mark, is_data, to_numbers
from .sheets import Sheet, read_sheet

Path = str | os.PathLike[str]
Layout = Literal["long", "wide"] | None
GeneLayout = Literal["genes_in_rows", "genes_in_columns"] | None

_TIME = re.compile(
    r"time([\s_]*[(\[].*[)\]]|[\s_]+(s|sec|seconds|m|min|mins|minutes|h|hr|hrs|hours|d|days))?", re.IGNORECASE
)
_TIME_POINT = re.compile(
    r"(t(?:ime)?[\s_=]*)?(-?\d+(?:[.,]\d+)?)[\s_]*(m?s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?|')?",
    re.IGNORECASE,
)
_BESIDE_TIMES = re.compile(r"|condition|id|index|(cell|rep).*", re.IGNORECASE)  # what else a wide table may have
_GENE = re.compile(r"(gene|feature|symbol|transcript|ENS[A-Z]*[GT]\d).*", re.IGNORECASE)
_CELL = re.compile(r"(?i:cell|barcode|sample).*|.*[ACGT]{10}.*")


def read_cells(path: Path, *, layout: Layout = None) -> pd.DataFrame:
    """Read the CSV, TSV or Excel table at `path` into a DataFrame with a row for each cell.

    The columns for the time and the condition are named `time` and `condition`, however the file spells them.

    Args:
        layout: "long" for a row for each cell, or "wide" for a column for each time. That becomes the columns
            `time` and `count`. By default it follows from the header.

    Raises:
        ValueError: The file is no such table. The message has the place and the way out.
    """
    return read_by_line(path, layout).reset_index(drop=True)


def read_by_line(path: Path, layout: Layout = None) -> pd.DataFrame:
    """With the file's lines as the index."""
    if layout not in (None, "long", "wide"):
        raise ValueError(
            f"layout must be 'long', for a row for each cell, or 'wide', for a column for each time; not {layout!r}."
        )
    sheet = read_sheet(path, may_have_numbers_as_names=layout == "wide")
    values, are_data = _numbers(sheet)
    names = [standard_name(title) or "index" for title in sheet.header]
    if len(set(names)) < len(names):
        raise ValueError(
            f"{sheet.name} has several columns for the time or for the condition: {sheet.header}. Keep one."
        )
    columns = {name: _column(sheet, i, values[:, i], are_data[:, i]) for i, name in enumerate(names)}
    table = pd.DataFrame(columns, sheet.fields.index.rename("line"))
    points = {i: match for i, title in enumerate(sheet.header) if (match := _TIME_POINT.fullmatch(title))}
    is_wide = "time" not in names and any(match[3] or (match[1] and len(points) > 1) for match in points.values())
    return (
        _lengthened(sheet, table, points, values, are_data) if layout == "wide" or (is_wide and not layout) else table
    )


def standard_name(title: str) -> str:
    return "time" if _TIME.fullmatch(title.strip()) else "condition" if title.strip().lower() == "condition" else title


def _numbers(sheet: Sheet, first: int = 0) -> tuple[Floats, Mask]:
    """For the columns from `first` on."""
    fields = sheet.fields.iloc[:, first:]
    codes, texts = pd.factorize(fields.to_numpy(object).ravel())

    def place(code: int) -> str:
        row, column = divmod(int(np.argmax(codes == code)), fields.shape[1])
        return sheet.place(fields.index[row], first + column)

    values, are_data = to_numbers(texts, decimal_mark(texts, sheet.separator), sheet.separator, place)
    return values[codes].reshape(fields.shape), are_data[codes].reshape(fields.shape)


def _column(sheet: Sheet, i: int, values: Floats, are_data: Mask) -> Any:
    """Numbers, if all are. Otherwise text stays, to be complained of only if it is taken for a count."""
    if are_data.all():
        return values.astype(np.int64) if np.all((values == values.round()) & (np.abs(values) < 2.0**53)) else values
    texts = sheet.fields.iloc[:, i].to_numpy(object)
    is_label = 2 * (~are_data).sum() >= (texts != "").sum() or standard_name(sheet.header[i]) == "condition"
    return np.where(texts == "", None, texts) if is_label else np.where(are_data, values, texts)  # type: ignore[call-overload]


def _require_counts(sheet: Sheet, columns: Sequence[int], values: Floats, are_data: Mask) -> None:
    def place(flat: int) -> str:
        return sheet.place(sheet.fields.index[flat // len(columns)], columns[flat % len(columns)])

    for flat in np.flatnonzero(~are_data)[:1].tolist():
        text = sheet.fields.iloc[flat // len(columns), columns[flat % len(columns)]]
        raise ValueError(
            f"{place(flat)}: {text!r} is no number. Write a count there, or leave it empty if it is missing."
        )
    check_counts(values, place)


def _lengthened(
    sheet: Sheet, table: pd.DataFrame, points: dict[int, re.Match[str]], values: Floats, are_data: Mask
) -> pd.DataFrame:
    others = [i for i in range(len(sheet.header)) if i not in points and table.iloc[:, i].notna().any()]
    numeric = [sheet.header[i] for i in others if not (points and np.isnan(values[:, i]).all())]
    for title in (title for title in numeric if not (points and _BESIDE_TIMES.fullmatch(title))):
        raise ValueError(
            f"{sheet.name} is read as having a column for each time, but {title!r} names no time. Name it like "
            "'5 min', or remove it. If the table has a row for each cell, pass layout='long'."
        )
    units = {
        (m[3] or "").lower().replace("'", "m").replace("ms", "_")[:1]
        for m in points.values()
        if float(m[2].replace(",", "."))
    }
    if len(units) > 1:
        raise ValueError(
            f"{sheet.name} gives its times in different units: {sheet.header}. Write them all in the model's."
        )
    _require_counts(sheet, list(points), values[:, list(points)], are_data[:, list(points)])
    parts = [
        table.iloc[:, others].assign(time=float(match[2].replace(",", ".")), count=values[:, i]).dropna(subset="count")
        for i, match in points.items()
    ]
    return pd.concat(parts).astype({"count": np.int64})


def read_genes(path: Path, layout: GeneLayout, uncounted: str | None) -> pd.DataFrame:
    """The counts as cells by genes. One column or row may be `uncounted`, and hold fractions."""
    sheet = read_sheet(path, may_have_numbers_as_names=True)
    corner, labels = sheet.header[0], sheet.fields.iloc[:, 0].tolist()
    first = int(
        not corner
        or bool(_GENE.fullmatch(corner) and not corner[-1].isdigit())
        or corner.lower() in ("cell", "barcode", "cell_id", "sample")
        or not _numbers(sheet._replace(fields=sheet.fields.iloc[:, :1]))[1].all()
    )
    is_labelled = first and (layout or not corner or _kind([corner]))  # then the names may well be numbers
    if all(map(is_data, sheet.header[first:])) and not is_labelled:
        raise ValueError(
            f"{sheet.name} seems to have no header. Add a line with the names of the genes or of the cells."
        )
    values, are_data = _numbers(sheet, first)
    is_count = np.outer(np.array(labels) != uncounted, np.array(sheet.header[first:]) != uncounted)
    _require_counts(sheet, range(first, len(sheet.header)), np.where(is_count, values, 0.0), are_data)
    table = pd.DataFrame(values, labels if first else None, sheet.header[first:])
    if layout is None and first:
        down = _kind([corner]) or _kind(labels)
        across = 0 if _kind([corner]) else _kind(sheet.header[1:])
        if down == across:
            raise ValueError(
                f"It cannot be told whether the rows of {sheet.name} ({labels[0]!r}, ...) or its columns "
                f"({sheet.header[1]!r}, ...) are the genes. Pass layout='genes_in_rows' or 'genes_in_columns'."
            )
        layout = "genes_in_rows" if down > across else "genes_in_columns"
    return table.T if layout == "genes_in_rows" else table


def _kind(labels: list[str]) -> int:
    """1 if they look like genes, -1 if like cells, and else 0. Cells are numbered, or share the name of their plate."""
    if all(map(_GENE.fullmatch, labels)):
        return 1
    is_series = len(labels) > 1 and len({label[:6] for label in labels}) == 1
    return -1 if all(map(_CELL.fullmatch, labels)) or is_series or labels[:2] == ["0", "1"] else 0
