"""Tables with a column for each time, or with several."""

from collections.abc import Collection
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from .counts import check_counts
from .sheets.numbers import Kind
from .sheets.sheet import Sheet
from .titles import TimePoint, is_numbering, is_surely_time, is_unnamed, listed, standard_name, time_point, words

_BESIDE_TIMES = words(r"condition|id|index|#|no\.?|(cell|rep).*")  # numbers that a wide table may have too


def time_columns(sheet: Sheet, is_asked: bool, species: Collection[str]) -> dict[int, float]:
    """The time of each column that has one. Empty if the table has a row for each cell."""
    points = {i: point for i, title in enumerate(sheet.header) if (point := time_point(title))}
    if not (is_asked or _is_evident(sheet, points, species)):
        return {}
    points = dict(sorted((points | _subcolumns(sheet, points)).items()))
    for i in (i for i in sheet.used if i not in points and not (points and _may_stand_beside(sheet, i))):
        sheet.require_titles([i])
        raise ValueError(
            f"{sheet.name} is read as having a column for each time, but {sheet.header[i]!r} names no time. Name it "
            "like '5 min', or remove it. If the table has a row for each cell, pass layout='long'."
        )
    _require_one_series(sheet, points)
    return {i: point.time for i, point in points.items()}


def _is_evident(sheet: Sheet, points: dict[int, TimePoint], species: Collection[str]) -> bool:
    if any(standard_name(title) == "time" or is_surely_time(title) for title in sheet.header):
        return False
    if any(sheet.header[i].lower() in species for i in points):
        return False
    if any(point.unit for point in points.values()):
        return True
    if len(points) < 2:
        return False
    if any(point.prefix not in ("", "X") for point in points.values()):
        return True
    # R puts an X before a number. But X1, X2 and X3 are usual names of species too.
    times = sorted(point.time for point in points.values())
    is_a_numbering = all(later - earlier == 1 for earlier, later in pairwise(times))
    is_a_schedule = times[0] == 0 or any(t % 1 for t in times) or not any(t % 5 for t in times)
    is_alone = all(i in points or _may_stand_beside(sheet, i) for i in sheet.used)
    return all(point.prefix for point in points.values()) and is_a_schedule and is_alone and not is_a_numbering


def _may_stand_beside(sheet: Sheet, i: int) -> bool:
    is_index = i == sheet.used[0] and (
        is_unnamed(sheet.header[i]) or (sheet.header[i] == "X" and is_numbering(sheet.texts(i).tolist()))
    )
    return is_index or bool(_BESIDE_TIMES.fullmatch(sheet.header[i])) or not (sheet.kinds[:, i] == Kind.NUMBER).any()


def _subcolumns(sheet: Sheet, points: dict[int, TimePoint]) -> dict[int, TimePoint]:
    """Prism names only the first column of each time. The last time has no more of them than the others."""
    found, most = {}, max((later - earlier for earlier, later in pairwise(points)), default=len(sheet.header))
    for first, point in points.items():
        for i in range(first + 1, min(first + most, len(sheet.header))):
            if not is_unnamed(sheet.header[i]):
                break
            found[i] = point
    return found


def _require_one_series(sheet: Sheet, points: dict[int, TimePoint]) -> None:
    """Columns of one time are pooled, which is right for replicates and wrong for conditions."""
    titles = [sheet.header[i] for i in points if not is_unnamed(sheet.header[i])]
    if len({point.unit for point in points.values() if point.time}) > 1:
        raise ValueError(
            f"{sheet.name} gives its times in different units: {listed(titles)}. Write them all in the model's."
        )
    last = max((title for title in titles if title[1:].isdigit()), key=lambda title: int(title[1:]), default="")
    if last.startswith("X") and f"{last}.1" in titles:
        raise ValueError(
            f"{sheet.name} has the columns {last!r} and '{last}.1', which is R's name for a time and also for a "
            "repeated column. Name them like '5 min', and write them with check.names=FALSE."
        )
    runs = [time for time, _ in groupby(point.time for point in points.values())]
    above = sheet.grid.row(sheet.top - 1) if sheet.top else [""] * len(sheet.header)
    groups = {(point.time, above[i]) for i, point in points.items() if above[i]}
    if len(set(runs)) < len(runs) or len(dict(groups)) < len(groups):
        raise ValueError(
            f"{sheet.name}, line {sheet.grid.lines[sheet.top]} repeats its times ({listed(titles)}), perhaps for "
            "other conditions. Put those below each other, with a column `condition`. If they are replicates, put "
            "the columns of each time side by side, under one header."
        )


def lengthened(sheet: Sheet, times: dict[int, float], others: pd.DataFrame) -> pd.DataFrame:
    """With a row for each count. `others` has the remaining columns."""
    columns = list(times)
    codes, values = sheet.counts(columns)
    counts = values[codes]
    check_counts(counts, lambda row, i: sheet.place(row, columns[i]))
    if taken := {"time", "count"} & set(others.columns):
        raise ValueError(f"{sheet.name} has a column for each time, and also one named {taken.pop()!r}. Rename it.")
    places, rows = np.nonzero(~np.isnan(counts.T))
    return others.iloc[rows].assign(
        time=np.array(list(times.values()))[places], count=counts[rows, places].astype(np.int64)
    )
