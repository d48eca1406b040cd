"""Rows that sum up the cells above them, and are no cells."""

import numpy as np

from .sheets.numbers import Kind, is_data
from .sheets.sheet import Sheet
from .titles import is_key, listed, summaries

_SUBTOTALS = (" Total", " Average", " Ergebnis")  # as Excel labels them
_LEAST_SUM = 20  # a smaller one is often met by chance


def without_totals(sheet: Sheet) -> tuple[Sheet, list[str]]:
    """Also returns a note on what was left out."""
    found: dict[int, str] = {}
    for column in np.flatnonzero((sheet.kinds == Kind.TEXT).any(axis=0)).tolist():
        found |= _labelled_totals(sheet, column)
    rest = sheet.without(sorted(found))
    _refuse_a_bare_sum(rest)
    rows = listed(f"{label} in line {sheet.lines[row]}" for row, label in sorted(found.items()))
    return rest, [f"Left out of {sheet.name}, as sums or statistics of the cells: {rows}."] * bool(found)


def _labelled_totals(sheet: Sheet, column: int) -> dict[int, str]:
    """`total` may also be a kind of cell or of RNA, unless it stands among numbers or among the names of cells."""
    labels, is_first = sheet.texts(column).tolist(), np.asarray(~sheet.codes[:, :column].any(axis=1))
    marked = set(summaries(labels))
    others = [label for row, label in enumerate(labels) if label and row not in marked]
    if not (others and (is_key(sheet.header[column]) or all(map(is_data, others)))):
        last = max((row for row, label in enumerate(labels) if label and row not in marked), default=0)
        recurs = len({labels[row] for row in marked}) < len(marked)
        marked = {row for row in marked if row > last and is_first[row] and not recurs}
    known = {*others, "Grand"}
    subtotals = {own for own in known if own.endswith(_SUBTOTALS) and own.rpartition(" ")[0] in known}
    marked |= {row for row, own in enumerate(labels) if own in subtotals}
    return {row: labels[row] for row in marked}


def _refuse_a_bare_sum(sheet: Sheet) -> None:
    filled = np.flatnonzero(sheet.kinds[-1] > Kind.MISSING).tolist()
    columns = [i for i in filled if not summaries([sheet.grid.texts[sheet.codes[-1, i]]])]
    if len(sheet.lines) < 4 or not columns or (sheet.kinds[:, columns] > Kind.NUMBER).any():
        return
    is_telling = False
    for column in columns:
        values = np.nan_to_num(sheet.column(column)[0])
        if not np.isclose(values[:-1].sum(), values[-1], rtol=1e-9):
            return
        is_telling |= values[-1] >= max(_LEAST_SUM, 2.5 * values[:-1].max())
    if is_telling:
        raise ValueError(
            f"{sheet.name}, line {sheet.lines[-1]} is the sum of the lines above it. Remove it; or, if it is a cell, "
            "move it up."
        )
