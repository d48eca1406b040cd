"""From an Excel workbook to the fields of its first sheet with numbers."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import repeat
from typing import Any

from ..._errors import warn
from ..files import FOR_LARGE_TABLES, MOST_BYTES, File
from ..titles import GROUPING, is_perhaps_time, time_point
from .grid import Grid, Row, make_grid
from .numbers import Kind, kind_of, written_plainly

UNSAVED = "=(a formula without a saved value)"

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(file: File) -> Grid:
    data = file.content()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions, which hold no counts
            titles, rows = _read(archive, data)
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as whatever the XML parser or openpyxl happens to raise
        raise ValueError(f"{file.name} cannot be read as an Excel workbook: {_explained(error)}") from None
    if len(titles) > 1:
        warn(
            f"{file.name} has numbers in the sheets {titles}, and only the first is read. Save another on its own to "
            "read that.",
            UserWarning,
        )
    return make_grid((Row(line, fields) for line, fields in enumerate(rows, 1)), "", file.name)


class _UnfitError(Exception):
    """The archive is whole, but not one that is read."""


def _explained(error: Exception) -> str:
    if isinstance(error, _UnfitError):
        return str(error)
    return f"it is damaged ({error}). Copy it again, or let Excel repair it and save it as .xlsx or as CSV."


def _read(archive: zipfile.ZipFile, data: bytes) -> tuple[list[str], list[list[str]]]:
    """The titles of the sheets with numbers, and the rows of the first."""
    from openpyxl import load_workbook

    if not (books := [name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]):
        raise _UnfitError("it is another kind of zip archive. Unpack it, or save it as .xlsx or as CSV.")
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise _UnfitError(f"it is too large, and unpacks to more than {MOST_BYTES / 1e6:,.0f} MB. {FOR_LARGE_TABLES}")
    sheets = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False).worksheets
    filled = list(filter(_has_numbers, sheets)) or sheets[:1]
    # openpyxl's streaming reader tells neither of merged cells, nor of a formula and its value at once.
    sheet, source = filled[0], archive.read(filled[0]._worksheet_path)
    formulas: Iterator[Any] = repeat(())
    if _FORMULA.search(source):
        formulas = _cells(load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[sheet.title])
    stand_ins = (None, 0) if _NEVER_CALCULATED.search(archive.read(books[0])) else (None,)  # XlsxWriter saves a 0
    rows = [_fields(cells, written, stand_ins) for cells, written in zip(_cells(sheet), formulas, strict=False)]
    for span in _MERGED.findall(source):
        _spread(rows, span.decode())
    return [sheet.title for sheet in filled], rows


def _has_numbers(sheet: Any) -> bool:
    return any(kind_of(_text(cell.value).strip()) is Kind.NUMBER for row in _cells(sheet) for cell in row)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly
    yield from sheet.rows


def _fields(cells: Any, written: Any, stand_ins: tuple[int | None, ...]) -> list[str]:
    fields = [_text(cell.value) for cell in cells]
    for i, (cell, formula) in enumerate(zip(cells, written, strict=False)):
        if formula.data_type == "f" and cell.data_type == "n" and cell.value in stand_ins:
            fields[i] = UNSAVED
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _text(value: object) -> str:
    return "" if value is None else written_plainly(value) if isinstance(value, float) else str(value)


def _spread(rows: list[list[str]], span: str) -> None:
    """A merged label holds for all its rows, and a time for all its columns. A count must not be multiplied so."""
    from openpyxl.utils.cell import range_boundaries

    left, top, right, bottom = (int(end or 1) - 1 for end in range_boundaries(span))
    if top >= len(rows) or left >= len(rows[top]) or not (text := rows[top][left]):
        return
    is_label = kind_of(text) is not Kind.NUMBER or any(
        is_perhaps_time(row[left]) or GROUPING.fullmatch(row[left]) for row in rows[: min(top, 20)] if left < len(row)
    )
    right = right if (point := time_point(text)) and (point.unit or point.prefix) else left
    for row in filter(any, rows[top : bottom + 1]):
        row += [""] * (right + 1 - len(row))
        row[left : right + 1] = [text if is_label or row is rows[top] else f"=(merged in {span})"] * (right + 1 - left)
