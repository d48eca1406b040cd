"""A table of cells, checked and sorted into groups of equal measurements."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import unknown_name, warn
from ..._inference.observation import Group
from ..._kernels.jit import Floats, Ints, Mask
from ..._model import Model
from ..._network.naming import find_id
from ..._tables.cells import read_by_line, standard_name
from ..._tables.numbers import check_counts

_MOST_NAMED = 5
_LIKE_A_TIME = re.compile(r"t|.*time.*|(t[ _])?(secs?|seconds?|mins?|minutes?|hrs?|hours?|days?)", re.IGNORECASE)


@dataclass(frozen=True)
class Measured:
    """Arrays over the cells, in the order of the table."""

    labels: pd.Index
    quantities: list[str]
    counts: Floats  # (cells, quantities); NaN where one is missing
    chances: Floats  # the same shape: of capture, where a column gives them, and else NaN
    times: Floats | None
    condition_of: Ints  # the number of each cell's condition
    conditions: list[str]

    def times_of(self, condition: int) -> Floats | None:
        return None if self.times is None else np.unique(self.times[self.condition_of == condition])

    def groups(self) -> tuple[list[list[Group]], Ints]:
        """For each condition, and each cell's row among all their rows; -1 for a cell without any value."""
        groups: list[list[Group]] = [[] for _ in self.conditions]
        rows, n_rows, is_seen = np.full(len(self.condition_of), -1), 0, ~np.isnan(self.counts)
        times = np.zeros(len(rows)) if self.times is None else self.times
        kinds, kind_of = np.unique(np.column_stack([self.condition_of, times, is_seen]), axis=0, return_inverse=True)
        for kind, (condition, t, *seen) in enumerate(kinds.tolist()):
            if chosen := tuple(np.flatnonzero(seen).tolist()):
                cells = np.flatnonzero(kind_of.ravel() == kind)
                output = np.searchsorted(np.unique(times[self.condition_of == condition]), t)
                group, own = group_of(
                    int(output), chosen, self.counts[cells][:, chosen], self.chances[cells][:, chosen]
                )
                groups[int(condition)].append(group)
                rows[cells], n_rows = n_rows + own, n_rows + len(group.weights)
        return groups, rows

    def describe(self, cell: int) -> str:
        parts = [
            f"{name} = {n:.0f}" for name, n in zip(self.quantities, self.counts[cell], strict=True) if not np.isnan(n)
        ]
        parts += [] if self.times is None else [f"time {self.times[cell]:g}"]
        parts += [f"condition {self.conditions[self.condition_of[cell]]}"] * (len(self.conditions) > 1)
        return f"{self.labels.name or 'row'} {self.labels[cell]} ({', '.join(parts)})"

    def named(self, cells: Sequence[int] | Ints) -> str:
        more = f", and {len(cells) - _MOST_NAMED:,} more" * (len(cells) > _MOST_NAMED)
        return "; ".join(map(self.describe, cells[:_MOST_NAMED])) + more


def group_of(output: int, chosen: tuple[int, ...], counts: Floats, chances: Floats) -> tuple[Group, Ints]:
    """Also returns each cell's row in it."""
    if counts.shape[1] == 1 and np.isnan(chances[0, 0]):  # the usual case, which is ten times quicker so
        _, first, rows, weights = np.unique(counts[:, 0], True, True, True)
    else:
        _, first, rows, weights = np.unique(np.hstack([counts, np.nan_to_num(chances)]), True, True, True, axis=0)
    return Group(
        output, chosen, counts[first].astype(np.int64), weights.astype(np.float64), chances[first]
    ), rows.ravel()


def as_frame(cells: Any) -> pd.DataFrame:
    if isinstance(cells, str | os.PathLike):
        return read_by_line(cells)
    if not isinstance(cells, pd.DataFrame):
        raise TypeError(f"cells must be a pandas DataFrame or the path of a table, not {type(cells).__name__}.")
    if cells.empty:
        raise ValueError("cells has no rows. Check what it was filtered by.")
    return cells


def find_column(frame: pd.DataFrame, name: Any) -> Any:
    """As it is written, or else in another letter case. None if there is none."""
    columns = list(frame.columns)
    found = [c for c in columns if c == name]
    found = found or [c for c in columns if _folded(c) == _folded(name)]
    if len(found) > 1:
        raise ValueError(f"The table has several columns that may be {name!r}: {found}. Rename all but one.")
    return found[0] if found else None


def _folded(title: object) -> str:
    return standard_name(str(title)).strip().lower()


def observed_columns(frame: pd.DataFrame, observe: Any, model: Model) -> dict[str, Any]:
    """The column for each quantity."""
    network, columns = model._network, [str(column) for column in frame.columns]
    if observe is None:
        exact = {find_id(str(column), network.amounts, network.labels): column for column in frame.columns}
        found = {name: exact[name] for name in network.amounts if name in exact}
        reserved = [c for c in frame.columns if standard_name(str(c)) in ("time", "condition")]
        rest = frame.drop(columns=[*found.values(), *reserved])
        loose = {name: find_column(rest, name) for name in network.amounts if name not in found}
        found |= {name: column for name, column in loose.items() if column is not None}
        if not found or len(set(found.values())) < len(found):
            raise ValueError(
                f"The table's columns ({', '.join(columns[:12])}) do not tell which species they count. Say which "
                f"is which, as in observe={{{[*network.species, 'mRNA'][-2]!r}: {columns[-1]!r}}}."
            )
        return found
    observe = [observe] if isinstance(observe, str) else observe
    pairs = observe if isinstance(observe, Mapping) else {name: name for name in observe}
    if not pairs:
        raise ValueError("observe names nothing. Map at least one species to its column.")
    for column in (column for column in pairs.values() if find_column(frame, column) is None):
        raise ValueError(unknown_name("column", column, columns, owner="table"))
    return {
        find_id(name, network.amounts, network.labels): find_column(frame, column) for name, column in pairs.items()
    }


def numbers_in(frame: pd.DataFrame, column: Any) -> Floats:
    given = frame[column]
    # Dates and durations would turn into nanoseconds.
    values = pd.to_numeric(given.astype(str) if given.dtype.kind in "mM" else given, errors="coerce")
    is_blank = given.isna() | (given.astype(str).str.strip() == "" if given.dtype.kind == "O" else False)
    require(frame, column, (values.notna() | is_blank).to_numpy(), "is no number. Leave a missing value empty")
    return np.asarray(values.to_numpy(np.float64, na_value=np.nan))


def require(frame: pd.DataFrame, column: Any, is_fine: Mask, complaint: str) -> None:
    for row in np.flatnonzero(~is_fine)[:1].tolist():
        raise ValueError(f"{place_in(frame, row, column)}: {str(frame[column].iloc[row])!r} {complaint}.")


def place_in(frame: pd.DataFrame, row: int, column: Any) -> str:
    return f"The table's {'line' if frame.index.name == 'line' else 'row'} {frame.index[row]}, column {column!r}"


def measure(frame: pd.DataFrame, columns: Mapping[str, Any], capture_columns: Sequence[Any], t0: float) -> Measured:
    counts = np.column_stack([numbers_in(frame, column) for column in columns.values()])
    check_counts(
        counts, lambda flat: place_in(frame, flat // len(columns), list(columns.values())[flat % len(columns)])
    )
    is_counted, chances, times = ~np.isnan(counts).all(axis=1), np.full(counts.shape, np.nan), None
    if not is_counted.any():
        raise ValueError(f"The table has no count in {', '.join(map(str, columns.values()))}.")
    for q, column in ((q, column) for q, column in enumerate(capture_columns) if column is not None):
        own = chances[:, q] = numbers_in(frame, column)
        require(
            frame, column, ((own >= 0) & (own <= 1)) | np.isnan(counts[:, q]), "is no chance of capture, from 0 to 1"
        )
    if (column := find_column(frame, "time")) is not None:
        times = numbers_in(frame, column)
        is_fine = (np.isfinite(times) & (times >= t0)) | ~is_counted
        require(frame, column, is_fine, f"is no time from t0 = {t0:g} on. Each cell needs one; t0 may be set earlier")
        times = np.where(is_counted, times, times[is_counted][0])
    for title in [*frame.index.names, *frame.columns] if times is None else ():
        if _LIKE_A_TIME.fullmatch(str(title)) and title not in columns.values():
            warn(
                "The table has no column `time`, so its cells are taken to be in the steady state. If "
                f"{title!r} holds their times, make it a column of that name."
            )
    condition_of, conditions = np.zeros(len(frame), np.int64), [""]
    if (column := find_column(frame, "condition")) is not None:
        require(
            frame, column, frame[column].notna().to_numpy() | ~is_counted, "names no condition. Each cell needs one"
        )
        condition_of[is_counted], found = pd.factorize(frame[column][is_counted].map(condition_name))
        conditions = list(found)
    return Measured(frame.index, list(columns), counts, chances, times, condition_of, conditions)


def condition_name(value: object) -> str:
    """A dose is the same condition as 10, as 10.0 and as "10"."""
    try:
        return f"{float(value):.15g}" if np.isfinite(float(value)) else str(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(value)
