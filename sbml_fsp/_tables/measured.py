"""A table of cells, checked and sorted into equal measurements."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._host.writing import printable
from .._kernels.jit import Floats, Ints, Mask
from .._network.network import Network
from .cells import Layout, read_by_line
from .columns import NOTES, TITLES, find_column, labels_in, numbers_in, place_in, require, time_column
from .conditions import alike
from .counts import Tally, check_counts
from .titles import counted, is_perhaps_time, listed, summaries

_MOST_NAMED = 5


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
    columns: str  # which is what, in words

    def understood(self) -> str:
        is_counted = _has_a_count(self.counts)
        when = "in the steady state" if self.times is None else f"at {counted(len(np.unique(self.times)), 'time')}"
        empty = f" ({np.count_nonzero(~is_counted):,} without a count)" * (not is_counted.all())
        cells, conditions = counted(len(is_counted), "cell"), counted(len(self.conditions), "condition")
        names = f" ({listed(self.conditions)})" * (self.conditions != [""])
        return printable(f"{cells}{empty} {when}, in {conditions}{names}, observing {self.quantities}. {self.columns}")

    def times_of(self, condition: int) -> Floats | None:
        return None if self.times is None else np.unique(self.times[self.condition_of == condition])

    def tallies(self) -> tuple[list[list[Tally]], Ints]:
        """For each condition, and each cell's row among all their rows; -1 for a cell without any value."""
        tallies: list[list[Tally]] = [[] for _ in self.conditions]
        rows, n_rows, is_seen = np.full(len(self.condition_of), -1), 0, ~np.isnan(self.counts)
        times = np.zeros(len(rows)) if self.times is None else self.times
        kinds, kind_of = np.unique(np.column_stack([self.condition_of, times, is_seen]), axis=0, return_inverse=True)
        for kind, (condition, t, *seen) in enumerate(kinds.tolist()):
            if chosen := tuple(np.flatnonzero(seen).tolist()):
                cells = np.flatnonzero(kind_of.ravel() == kind)
                output = int(np.searchsorted(np.unique(times[self.condition_of == condition]), t))
                counts, chances = self.counts[cells][:, chosen], self.chances[cells][:, chosen]
                first, own, weights = _distinct(counts, chances)
                tally = Tally(
                    output, chosen, counts[first].astype(np.int64), weights.astype(np.float64), chances[first]
                )
                tallies[int(condition)].append(tally)
                rows[cells], n_rows = n_rows + own, n_rows + len(weights)
        return tallies, rows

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


def _has_a_count(counts: Floats) -> Mask:
    return np.asarray(~np.isnan(counts).all(axis=1))


def _distinct(counts: Floats, chances: Floats) -> tuple[Ints, Ints, Ints]:
    """A cell with each measurement, the measurement of each cell, and the number of cells with each."""
    if counts.shape[1] == 1 and np.isnan(chances[0, 0]):  # the usual case, which is ten times quicker so
        _, first, rows, weights = np.unique(counts[:, 0], True, True, True)
    else:
        _, first, rows, weights = np.unique(np.hstack([counts, np.nan_to_num(chances)]), True, True, True, axis=0)
    return first, rows.ravel(), weights


def as_frame(cells: Any, observe: Any, network: Network, layout: Layout = None) -> pd.DataFrame:
    if isinstance(cells, str | os.PathLike):
        named = observe.values() if isinstance(observe, Mapping) else ()
        return read_by_line(cells, layout, {str(name).lower() for name in (*network.amounts, *named)})
    if not isinstance(cells, pd.DataFrame):
        raise TypeError(f"cells must be a pandas DataFrame or the path of a table, not {type(cells).__name__}.")
    if cells.empty:
        raise ValueError("cells has no rows. Check what it was filtered by.")
    if summaries([str(cells.index[-1])]) and cells.index[-1] not in cells.index[:-1]:
        raise ValueError(f"The table's last row is {cells.index[-1]!r}, which is no cell. Drop it, or rename it.")
    return cells


def measure(frame: pd.DataFrame, columns: Mapping[str, Any], capture_columns: Sequence[Any], t0: float) -> Measured:
    """`columns` and `capture_columns` have one for each quantity; the second may have None."""
    observed = list(columns.values())
    counts = np.column_stack([numbers_in(frame, column) for column in observed])
    check_counts(counts, lambda row, q: place_in(frame, row, observed[q]))
    is_counted, chances = _has_a_count(counts), np.full(counts.shape, np.nan)
    if not is_counted.any():
        raise ValueError(f"The table has no count in {', '.join(map(str, observed))}.")
    roles = [(column, f"counts {name}") for name, column in columns.items()]
    for q, (name, column) in enumerate(zip(columns, capture_columns, strict=True)):
        if column is not None:
            own = chances[:, q] = numbers_in(frame, column)
            is_fine = ((own >= 0) & (own <= 1)) | np.isnan(counts[:, q])
            require(frame, column, is_fine, "is no chance of capture, from 0 to 1")
            roles.append((column, f"is the chance of capture of {name}"))
    timed, conditioned = time_column(frame, observed), find_column(frame, "condition")
    times = _times(frame, timed, observed, is_counted, t0)
    condition_of, conditions = _conditions(frame, conditioned, is_counted)
    roles += [role for role in ((timed, "is the time"), (conditioned, "is the condition")) if role[0] is not None]
    return Measured(frame.index, list(columns), counts, chances, times, condition_of, conditions, _said(frame, roles))


def _times(frame: pd.DataFrame, column: Any, observed: list[Any], is_counted: Mask, t0: float) -> Floats | None:
    if column is None:
        titles = [title for title in (*frame.index.names, *frame.columns) if title not in observed]
        if suspects := list(filter(is_perhaps_time, titles)):
            warn(
                "The table has no column `time`, so its cells are taken to be in the steady state. If "
                f"{' or '.join(map(repr, suspects[:_MOST_NAMED]))} holds their times, make it a column of that name."
            )
        return None
    times = numbers_in(frame, column)
    is_fine = (np.isfinite(times) & (times >= t0)) | ~is_counted
    require(frame, column, is_fine, f"is no time from t0 = {t0:g} on. Each cell needs one; t0 may be set earlier")
    return np.where(is_counted, times, times[is_counted][0])


def _conditions(frame: pd.DataFrame, column: Any, is_counted: Mask) -> tuple[Ints, list[str]]:
    condition_of = np.zeros(len(frame), np.int64)
    if column is None:
        return condition_of, [""]
    require(frame, column, frame[column].notna().to_numpy() | ~is_counted, "names no condition. Each cell needs one")
    condition_of[is_counted], names = pd.factorize(labels_in(frame[column][is_counted]))
    if similar := alike(names):
        warn(f"The conditions {listed(similar)} are kept apart. Write those alike that are the same.", UserWarning)
    return condition_of, list(names)


def _said(frame: pd.DataFrame, roles: list[tuple[Any, str]]) -> str:
    titles, used = frame.attrs.get(TITLES, {}), [column for column, _ in roles]
    parts = [f"{str(titles.get(column) or column)!r} {role}" for column, role in roles]
    unused = listed(column for column in frame.columns if column not in used)
    return " ".join([f"Columns: {'; '.join(parts)}.", f"Not used: {unused or 'none'}.", *frame.attrs.get(NOTES, ())])
