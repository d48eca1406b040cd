"""A table of cells, checked and sorted into equal measurements."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._host.writing import printable
from .._kernels.jit import Floats, Ints, Mask
from .._network.network import Network
from .._sets.keys import add_up
from .cells import Layout, read_by_line
from .columns import NOTES, TITLES, find_column, labels_in, numbers_in, place_in, require, time_column
from .conditions import alike
from .counts import Tally, are_captures, check_counts
from .titles import counted, is_perhaps_time, listed, summaries
from .unused import like_parameters, like_weights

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
    weights: Floats  # the number of cells that each row stands for
    covariates: Floats  # (cells, parameters)
    doubts: list[str]  # about columns that are not used

    def understood(self) -> str:
        n_empty, n_cells = round(self.weights[~_has_a_count(self.counts)].sum()), round(self.weights.sum())
        when = "in the steady state" if self.times is None else f"at {counted(len(np.unique(self.times)), 'time')}"
        empty = f" ({n_empty:,} without a count)" * (n_empty > 0)
        cells, conditions = counted(n_cells, "cell"), counted(len(self.conditions), "condition")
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
                first, own = _distinct(counts, np.hstack([chances, self.covariates[cells]]))
                weights, covariates = add_up(own, self.weights[cells], len(first)), self.covariates[cells[first]]
                tally = Tally(output, chosen, counts[first].astype(np.int64), weights, chances[first], covariates)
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


def _distinct(counts: Floats, others: Floats) -> tuple[Ints, Ints]:
    """A cell with each measurement, and the measurement of each cell."""
    if counts.shape[1] == 1 and np.isnan(others[0]).all():  # the usual case, which is ten times quicker so
        _, first, rows = np.unique(counts[:, 0], True, True)
    else:
        _, first, rows = np.unique(np.hstack([counts, np.nan_to_num(others)]), True, True, axis=0)
    return first, rows.ravel()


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


def measure(
    frame: pd.DataFrame,
    columns: Mapping[str, Any],
    capture_columns: Sequence[Any],
    t0: float,
    *,
    most_capture: float,
    weight_column: Any,
    covariate_columns: Mapping[str, Any],
    parameters: Collection[str],
) -> Measured:
    """`columns` and `capture_columns` have one for each quantity; the second may have None.

    `parameters` are those that an unused column should not be named like.
    """
    observed = list(columns.values())
    counts = np.column_stack([numbers_in(frame, column) for column in observed])
    check_counts(counts, lambda row, q: place_in(frame, row, observed[q]))
    weights = np.ones(len(frame)) if weight_column is None else _weights(frame, weight_column, observed, counts)
    counts[weights == 0] = np.nan
    is_counted, chances = _has_a_count(counts), np.full(counts.shape, np.nan)
    if not is_counted.any():
        raise ValueError(f"The table has no count in {', '.join(map(str, observed))}.")
    roles = [(column, f"counts {name}") for name, column in columns.items()]
    for q, (name, column) in enumerate(zip(columns, capture_columns, strict=True)):
        if column is not None:
            own = chances[:, q] = numbers_in(frame, column)
            meaning, span = ("chance of capture", "to 1") if most_capture == 1 else ("mean number of reads", "up")
            is_fine = are_captures(own, most_capture) | np.isnan(counts[:, q])
            require(frame, column, is_fine, f"is no {meaning}, from 0 {span}")
            roles.append((column, f"is the {meaning} of {name}"))
    covariates = np.empty((len(frame), len(covariate_columns)))
    for own, (name, column) in zip(covariates.T, covariate_columns.items(), strict=True):
        own[:] = numbers_in(frame, column)
        require(frame, column, np.isfinite(own) | ~is_counted, f"is no value of {name}. Each cell needs one")
        roles.append((column, f"is each cell's {name}"))
    timed, conditioned = time_column(frame, observed), find_column(frame, "condition")
    times = _times(frame, timed, observed, is_counted, t0)
    condition_of, conditions = _conditions(frame, conditioned, is_counted)
    roles += [role for role in ((timed, "is the time"), (conditioned, "is the condition")) if role[0] is not None]
    unused = [
        column for column in frame.columns if column not in [used for used, _ in roles] and column != weight_column
    ]
    circumstances = np.column_stack([condition_of, np.zeros(len(frame)) if times is None else times])
    doubts = [
        f"The column {column!r} is named like a parameter, but is not used. To give each cell its own value, pass "
        f"covariates={{{column!r}: {column!r}}} or --covariate {column}={column}. Otherwise drop the column."
        for column in like_parameters(frame, unused, parameters)
    ]
    if weight_column is None:
        doubts += [
            f"Each row is taken as one cell, but the table looks like a histogram. If {column!r} is the number of "
            f"cells in a row, pass weights={column!r} or --weights {column}. Otherwise drop that column."
            for column in like_weights(frame, unused, counts, circumstances)[:1]
        ]
    else:
        roles.append((weight_column, "is the number of cells in each row"))
        doubts += _on_shares(weights * is_counted, circumstances, weight_column)
    for doubt in doubts:
        warn(doubt)
    said = _said(frame, roles)
    return Measured(
        frame.index, list(columns), counts, chances, times, condition_of, conditions, said, weights, covariates, doubts
    )


def _weights(frame: pd.DataFrame, column: Any, observed: list[Any], counts: Floats) -> Floats:
    if column in observed:
        raise ValueError(f"The column {column!r} cannot hold both counts of molecules and `weights`. Check `observe`.")
    weights = numbers_in(frame, column)
    is_fine = np.isfinite(weights) & (weights >= 0)
    require(frame, column, is_fine | ~_has_a_count(counts), "is no number of cells. Write 0 where there are none")
    if not (weights := np.where(is_fine, weights, 0.0)).any():
        raise ValueError(f"The table has no cells: its column {column!r} is 0 in every row.")
    return weights


def _on_shares(weights: Floats, circumstances: Floats, column: Any) -> list[str]:
    """Shares in place of numbers would leave the estimates right, and all that says how sure they are wrong."""
    if not (weights % 1).any():
        return []
    totals = np.bincount(np.unique(circumstances, axis=0, return_inverse=True)[1].ravel(), weights)
    remedy = "Intervals and tests need the numbers of cells: multiply each share by the number that was measured."
    if totals.max() < 1.05:
        raise ValueError(f"The weights in {column!r} add up to {totals.max():.3g}, as shares do. {remedy}")
    return [f"The weights in {column!r} add up to 100, as percentages do. {remedy}"] * bool(
        abs(totals.max() - 100) < 0.5
    )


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
