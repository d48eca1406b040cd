"""From a text or Excel file to its header and the fields below it."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import warn
from .._host.writing import printable
from .numbers import is_data

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|, "  # of two that split a file equally well, the first is taken
_LOOKED_AT = 200  # rows, to find the separator and the header


class Sheet(NamedTuple):
    name: str
    header: list[str]
    fields: pd.DataFrame  # as text; the index has the lines, and the columns are numbered from 0
    separator: str

    def place(self, line: object, column: int) -> str:
        return f"{self.name}, line {line}, column {self.header[column] or column + 1!r}"


def read_sheet(path: str | os.PathLike[str], may_have_numbers_as_names: bool) -> Sheet:
    file = Path(path).expanduser()
    name, data, separator = printable(str(file)), file.read_bytes(), ""
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{name} is a damaged gzip file: {error}.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid = _read_excel(data, name)
    else:
        grid, separator = _read_text(_decode(data, name), name)
    codes, texts = pd.factorize(grid.fillna("").to_numpy(object).ravel())
    cleaned = np.array(
        [str(text).replace("\u200b", "").replace("\ufeff", "").strip() for text in texts] or [""], object
    )
    grid = pd.DataFrame(cleaned[codes].reshape(grid.shape), grid.index + 1, dtype=object)
    grid = grid[(grid != "").any(axis=1)]
    if grid.empty:
        raise ValueError(f"{name} is empty.")
    top = _find_header(grid.iloc[:_LOOKED_AT].to_numpy().tolist(), may_have_numbers_as_names, name)
    header, fields = grid.iloc[top].tolist(), grid.iloc[top + 1 :]
    if fields.empty:
        raise ValueError(f"{name} has a header, but no cells below it.")
    is_filled = (fields != "").to_numpy()
    if header[0] and not header[-1] and is_filled[:, -1].all() and all(header[:-1]) and not is_data(fields.iloc[0, 0]):
        header = ["", *header[:-1]]  # R writes no name above the names of its rows
    used = [i for i, title in enumerate(header) if title or is_filled[:, i].any()]
    for i in (i for i in used[1:] if not header[i]):
        raise ValueError(
            f"{name}, line {fields.index[int(is_filled[:, i].argmax())]} has a value in column {i + 1}, which has no "
            f"name in line {grid.index[top]}. Name that column, or look for a stray separator or decimal comma."
        )
    for title in (title for title, n in Counter(header[i] for i in used).items() if n > 1):
        raise ValueError(f"{name}, line {grid.index[top]} has several columns named {title!r}. Give each its own name.")
    return Sheet(name, [header[i] for i in used], fields.iloc[:, used].set_axis(range(len(used)), axis=1), separator)


def _read_excel(data: bytes, name: str) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=str, keep_default_na=False)
    except (ImportError, ValueError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} cannot be read as an Excel workbook: {error} Save it as .xlsx or as CSV.") from None
    filled = [title for title, sheet in sheets.items() if not sheet.empty] or list(sheets)
    if len(filled) > 1:
        warn(
            f"{name} has the sheets {filled}, and only the first is read. Save another on its own to read that.",
            UserWarning,
        )
    return sheets[filled[0]]


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        warn(
            f"{name} is not in Unicode, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            UserWarning,
        )
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise ValueError(f"{name} is not a table: it is neither text nor an Excel workbook.")
    return re.sub(r"\r+\n?", "\n", text)


def _read_text(text: str, name: str) -> tuple[pd.DataFrame, str]:
    lines = [line for line in text.split("\n", 5 * _LOOKED_AT)[: 5 * _LOOKED_AT] if line.strip()][:_LOOKED_AT]
    try:
        if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = max(_SEPARATORS, key=lambda candidate: _regularity(lines, candidate))
            separator = separator if _regularity(lines, separator) > 0 else "\t"
        text = re.sub(r"(?m)^ +| +$", "", text) if separator == " " else text
        width = 1 + max(line.count(separator) for line in text.split("\n"))
        options = {"dtype": str, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
        return pd.read_csv(io.StringIO(text + "\n"), sep=separator, names=range(width), **options), separator  # type: ignore[call-overload]
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{name} cannot be split into fields: {error}. Look for a quote that is not closed.") from None


def _regularity(lines: list[str], separator: str) -> float:
    """About the share of lines that a separator splits alike, in two or more. A header counts most."""
    rows = list(csv.reader((line.strip(" ") for line in lines), delimiter=separator, skipinitialspace=True))
    width, n = Counter(len(row) for row in rows[len(rows) // 3 :]).most_common(1)[0] if rows else (1, 0)
    named = [row for row in rows[:20] if len(row) > 1 and len(row) >= width - 1 and not all(map(is_data, row))]
    has_numbers = any(any(map(is_data, row)) for row in rows if len(row) > 1)
    if not named and all(re.fullmatch(r"\d+(,0+)?", line.strip()) for line in lines[len(lines) // 2 :]):
        return 0.0  # one column, with decimal commas
    return has_numbers * (bool(named) + (width > 1) * n / len(rows) / 10 + (separator != " ") * (width > 1))


def _find_header(rows: list[list[str]], may_have_numbers: bool, name: str) -> int:
    """Titles and comments above it are narrower than the table, or are followed by more text."""
    widths = (max(i for i, field in enumerate(row) if field) + 1 for row in rows[len(rows) // 3 :])
    width = Counter(widths).most_common(1)[0][0]
    candidates: list[int] = []
    for i, row in enumerate(rows):
        filled = [field for field in row if field]
        has_numbers, is_short = any(map(is_data, filled)), len(filled) < width
        is_narrow = len(filled) < max(width - 1, min(width, 2) - (not row[0]))
        is_prose = row[0].startswith("#") or (has_numbers and not candidates and row[0].count(" ") > 1)
        if is_narrow or (is_short and is_prose):
            if candidates and has_numbers:
                break
        elif not has_numbers:
            candidates.append(i)
        elif candidates or may_have_numbers:
            candidates = candidates or [i]
            break
        else:
            raise ValueError(
                f"{name} has no header: its first row is {', '.join(filled[:5])!r}. Add a line that names the "
                "columns, such as time and the species. If those numbers are times, pass layout='wide'."
            )
    timed = [i for i in candidates if any(re.match(r"(?i)time\b", field) for field in rows[i]) and width > 1]
    return (timed or candidates or [0])[-1]
