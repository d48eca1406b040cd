"""A file with a row for each cell or a column for each time, as a DataFrame."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import warn
from .columns import NOTES, TITLES
from .conditions import alike
from .files import AnyPath, File, Format
from .sheets.numbers import Kind, is_data
from .sheets.sheet import Sheet, no_number, read_sheet
from .titles import is_surely_time, listed, standard_name
from .totals import without_totals
from .wide import lengthened, time_columns

Layout = Literal["long", "wide"] | None


def read_cells(path: AnyPath, *, layout: Layout = None) -> pd.DataFrame:
    """Read the CSV, TSV or Excel table at `path` into a DataFrame with a row for each cell.

    The columns for the time and the condition are named `time` and `condition`, however the file spells them.

    Args:
        layout: "long" for a row for each cell, or "wide" for a column for each time. That becomes the columns
            `time` and `count`. By default it follows from the header.

    Raises:
        ValueError: The file is no such table. The message has the place and the way out.
    """
    return read_by_line(path, layout).reset_index(drop=True)


def read_by_line(path: AnyPath, layout: Layout = None, species: Collection[str] = ()) -> pd.DataFrame:
    """With the file's lines as the index. A column that is one of the `species`, in lower case, is no time."""
    if layout not in (None, "long", "wide"):
        raise ValueError(
            f"layout must be 'long', for a row for each cell, or 'wide', for a column for each time; not {layout!r}."
        )
    file = File.at(path)
    if file.format not in (Format.TEXT, Format.WORKBOOK):
        raise ValueError(
            f"{file.name} is {file.format.value}, not a table with a row for each cell. If it holds the counts of "
            "genes, fit them with fit_genes or `sbml-fsp fit-genes`."
        )
    sheet, notes = without_totals(read_sheet(file, may_have_numbers_as_names=layout == "wide"))
    for note in notes:
        warn(note, UserWarning)
    if times := {} if layout == "long" else time_columns(sheet, layout == "wide", species):
        others = [i for i in sheet.used if i not in times and (sheet.kinds[:, i] > Kind.MISSING).any()]
        table = lengthened(sheet, times, _table(sheet, others, species))
        titles = listed(dict.fromkeys(sheet.header[i] for i in times if sheet.header[i]))
        notes.append(f"The columns {titles} were read as times, and their values as 'count'.")
    else:
        table = _table(sheet, sheet.used, species)
        _require_a_choice(sheet, table)
    table.attrs[NOTES] = notes
    return table


def _table(sheet: Sheet, columns: list[int], species: Collection[str]) -> pd.DataFrame:
    """A column that repeats another is left out. Two that share only their title are both kept."""
    sheet.require_titles(columns)
    columns = list({(sheet.header[i], sheet.codes[:, i].tobytes()): i for i in columns}.values())
    names = [standard_name(sheet.header[i]) or "index" for i in columns]
    if names.count("time") > 1 or names.count("condition") > 1:
        raise ValueError(
            f"{sheet.name} has several columns for the time or for the condition: {sheet.header}. Keep one."
        )
    table = pd.DataFrame(dict(enumerate(_column(sheet, i) for i in columns)), pd.Index(sheet.lines, name="line"))
    timed = [j for j, name in enumerate(names) if is_surely_time(name) and table[j].dtype.kind in "if"]
    if len(timed) == 1 and "time" not in names and names[timed[0]].lower() not in species:
        names[timed[0]] = "time"
    table.columns = pd.Index(names)
    table.attrs[TITLES] = {
        name: own for name, i in zip(names, columns, strict=True) if name != (own := sheet.header[i])
    }
    return table


def _column(sheet: Sheet, i: int) -> Any:
    """Numbers, if all are. Otherwise text stays, to be complained of only if it is taken for a count."""
    texts, is_condition = sheet.texts(i), standard_name(sheet.header[i]) == "condition"
    labels = np.where(texts == "", None, texts)  # type: ignore[call-overload]
    are_words = sheet.kinds[:, i] > Kind.NUMBER
    if (is_condition and (are_words.any() or alike(set(texts)))) or 0 < (texts != "").sum() <= 2 * are_words.sum():
        return labels
    values, are_data = sheet.column(i)
    if not are_data.all():
        return np.where(are_data, values, texts)
    return values.astype(np.int64) if np.all((values == values.round()) & (np.abs(values) < 2.0**53)) else values


def _require_a_choice(sheet: Sheet, table: pd.DataFrame) -> None:
    """A repeated title or a failed formula does no harm, unless no other column could be the one that is counted."""
    others = [name for name in table.columns if name not in ("time", "condition", "index")]
    if len(others) == 1 and others[0] in sheet.header and not sheet.grid.separator:
        i = sheet.header.index(others[0])
        for row in (
            row for row, text in enumerate(sheet.texts(i)) if text.startswith(("#", "=")) and not is_data(text)
        ):
            raise ValueError(f"{sheet.place(row, i)}: {no_number(sheet.texts(i)[row])}")
    if len(others) > 1 and len(set(others)) == 1:
        raise ValueError(
            f"{sheet.name}, line {sheet.grid.lines[sheet.top]} has several columns named {others[0]!r}. Give each its "
            "own name."
        )
