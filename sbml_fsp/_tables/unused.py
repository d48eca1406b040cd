"""Columns that are not used, and look as if they were meant to be."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._kernels.jit import Floats

_SURE_WEIGHT = re.compile(r"(abs|absolute|rel|relative)?freq(s|uency|uencies)?|weights?|(n|num|no|number)(of)?cells")
_LIKELY_WEIGHT = re.compile(r"n|p|num|number|(cell)?counts?|cells|occurrences|prob|probability|fraction|share|percent")
_LONG_RUN = 8  # counts in a row, which the cells of a list hardly ever have


def like_weights(frame: pd.DataFrame, unused: list[Any], counts: Floats, circumstances: Floats) -> list[Any]:
    """Those that may say how many cells a row stands for. A histogram has each measurement only once."""
    candidates = [column for column in _numeric(frame, unused) if frame[column].min() >= 0]
    if not candidates:
        return []
    rows = np.nan_to_num(np.hstack([circumstances, counts]), nan=-1.0)
    is_distinct = len(np.unique(rows, axis=0)) == len(rows)
    is_run = len(rows) >= _LONG_RUN and np.mean(np.abs(np.diff(counts, axis=0)).sum(axis=1) == 1) > 0.7
    titles = {column: re.sub("[^a-z]", "", str(column).lower()) for column in candidates}
    return [
        column
        for column, title in titles.items()
        if _SURE_WEIGHT.fullmatch(title)
        or (is_distinct and (_LIKELY_WEIGHT.fullmatch(title) or (is_run and frame[column].nunique() > 2)))
    ]


def like_parameters(frame: pd.DataFrame, unused: list[Any], parameters: Collection[str]) -> list[Any]:
    return _numeric(frame, [column for column in unused if str(column).strip() in parameters])


def _numeric(frame: pd.DataFrame, columns: list[Any]) -> list[Any]:
    """Without those that only number the rows."""
    found = [c for c in columns if isinstance(frame[c], pd.Series) and frame[c].dtype.kind in "iuf"]
    filled = {c: frame[c].dropna().to_numpy(np.float64) for c in found}
    return [c for c, own in filled.items() if len(own) and not (len(own) > 3 and (np.diff(own) == 1).all())]
