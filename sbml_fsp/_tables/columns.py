"""Finding a column of a DataFrame, and taking numbers from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import unknown_name
from .._kernels.jit import Floats, Mask
from .._network.naming import find_id
from .._network.network import Network
from .conditions import alike, name_among
from .sheets.sheet import no_number
from .titles import is_surely_time, standard_name, time_point

# Keys of a DataFrame's `attrs`, by which what the reader saw reaches a likelihood.
NOTES, TITLES = "sbml_fsp_notes", "sbml_fsp_titles"


def find_column(frame: pd.DataFrame, name: Any) -> Any:
    """As it is written, or else in another letter case or as the file had it. None if there is none."""
    columns, titles = list(frame.columns), frame.attrs.get(TITLES, {})
    found = [c for c in columns if c == name]
    found = found or [c for c in columns if _folded(name) in (_folded(c), _folded(titles.get(c, c)))]
    if len(found) > 1:
        raise ValueError(f"The table has several columns named {name!r}: {found}. Rename or remove all but one.")
    return found[0] if found else None


def _folded(title: object) -> str:
    return standard_name(str(title).lstrip("# ")).strip().lower()


def observed_columns(frame: pd.DataFrame, observe: Any, network: Network) -> dict[str, Any]:
    """The column for each quantity."""
    if observe is None:
        return _named_like_species(frame, network)
    observe = [observe] if isinstance(observe, str) else observe
    pairs = observe if isinstance(observe, Mapping) else {name: name for name in observe}
    if not pairs:
        raise ValueError("observe names nothing. Map at least one species to its column.")
    return {find_id(name, network.amounts, network.labels): named_column(frame, own) for name, own in pairs.items()}


def named_column(frame: pd.DataFrame, name: Any) -> Any:
    if (column := find_column(frame, name)) is None:
        raise ValueError(unknown_name("column", name, map(str, frame.columns), owner="table") + _if_wide(frame))
    return column


def _named_like_species(frame: pd.DataFrame, network: Network) -> dict[str, Any]:
    exact = {find_id(str(column), network.amounts, network.labels): column for column in frame.columns}
    found = {name: find_column(frame, exact[name]) for name in network.amounts if name in exact}
    reserved = [c for c in frame.columns if standard_name(str(c)) in ("time", "condition")]
    rest = frame.drop(columns=[*found.values(), *reserved])
    loose = {name: find_column(rest, name) for name in network.amounts if name not in found}
    found |= {name: column for name, column in loose.items() if column is not None}
    if not found or len(set(found.values())) < len(found):
        columns = [str(column) for column in frame.columns]
        raise ValueError(
            f"The table's columns ({', '.join(columns[:12])}) do not tell which species they count. Say which "
            f"is which, as in observe={{{['mRNA', *network.species][-1]!r}: {columns[-1]!r}}}.{_if_wide(frame)}"
        )
    return found


def _if_wide(frame: pd.DataFrame) -> str:
    n_times = sum(time_point(str(column)) is not None for column in frame.columns)
    return " If it has a column for each time, read it with layout='wide'." * (n_times > 1)


def time_column(frame: pd.DataFrame, taken: list[Any]) -> Any:
    """None if no title says for certain that it is one."""
    if (column := find_column(frame, "time")) is not None:
        return column
    found = [c for c, dtype in frame.dtypes.items() if is_surely_time(c) and dtype.kind in "iuf" and c not in taken]
    return found[0] if len(found) == 1 else None


def labels_in(column: pd.Series) -> pd.Series:
    """Each value as the name of its condition."""
    distinct = column.unique()
    kept_apart = alike(distinct)
    return column.astype(object).map({label: name_among(label, kept_apart) for label in distinct}).astype(object)


def selected(frame: pd.DataFrame, wanted: list[tuple[str, str]]) -> pd.DataFrame:
    """The rows with these values in these columns. A column that is named several times may have any of them."""
    for name in dict(wanted):
        values = labels_in(frame[named_column(frame, name)])
        present = list(map(str, values.unique()))
        allowed = [name_among(value, present) for own, value in wanted if own == name]
        for value in set(allowed) - set(present):
            raise ValueError(f"No cell has {name} = {value}. It has the values {', '.join(present[:12])}.")
        frame = frame[values.isin(allowed)]
    return frame


def parsed(given: pd.Series) -> tuple[Floats, Mask]:
    """The values, with NaN for a missing one, and which entries are numbers or missing."""
    if given.dtype.kind in "iufb":
        return given.to_numpy(np.float64, na_value=np.nan), np.ones(len(given), np.bool_)
    # Dates and durations would turn into nanoseconds.
    values = pd.to_numeric(given.astype(str if given.dtype.kind in "mM" else object), errors="coerce")
    is_blank = given.isna() | (given.astype(str).str.strip() == "")
    return values.to_numpy(np.float64, na_value=np.nan), (values.notna() | is_blank).to_numpy()


def numbers_in(frame: pd.DataFrame, column: Any) -> Floats:
    values, are_data = parsed(frame[column])
    for row in np.flatnonzero(~are_data)[:1].tolist():
        raise ValueError(f"{place_in(frame, row, column)}: {no_number(str(frame[column].iloc[row]))}")
    return values


def require(frame: pd.DataFrame, column: Any, is_fine: Mask, complaint: str) -> None:
    for row in np.flatnonzero(~is_fine)[:1].tolist():
        raise ValueError(f"{place_in(frame, row, column)}: {str(frame[column].iloc[row])!r} {complaint}.")


def place_in(frame: pd.DataFrame, row: int, column: Any) -> str:
    title = frame.attrs.get(TITLES, {}).get(column) or column
    return f"The table's {'line' if frame.index.name == 'line' else 'row'} {frame.index[row]}, column {title!r}"
