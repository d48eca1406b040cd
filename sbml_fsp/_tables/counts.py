"""What a count of molecules is, and the form in which counts go to a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.jit import Floats, Ints, Mask


class Tally(NamedTuple):
    """The distinct measurements of one time that have values for the same quantities."""

    output: int  # the number of the time, among those of its condition
    chosen: tuple[int, ...]  # the quantities
    counts: Ints  # (measurements, chosen)
    weights: Floats  # the number of cells with each
    chances: Floats  # of capture, shaped as the counts; NaN where the table gives none
    covariates: Floats = np.empty((0, 0))  # (measurements, parameters), if there are any


def are_captures(values: Floats, most: float) -> Mask:
    """`most` is 1 for chances, and infinite for the means of Poisson reads."""
    return np.asarray((values >= 0) & (values <= most) & np.isfinite(values))


def are_no_counts(values: NDArray[Any]) -> Mask:
    """NaN is a count that is missing."""
    if values.dtype.kind != "f":
        return np.asarray(values < 0)
    return np.asarray((values < 0) | (values >= np.float64(2**53)) | (values > np.floor(values)))


def no_count(value: float, more: str = "") -> str:
    remedy = "Use raw counts, not normalized ones, or round them."
    if value < 0:
        remedy = "Leave a missing value empty." if value.is_integer() else "Use raw counts, not scaled ones."
    return f"{value:.10g} is no count of molecules{more}. {remedy}"


def check_counts(values: Floats, place: Callable[[int, int], str]) -> None:
    """`place` names an entry by its row and column."""
    if len(wrong := np.argwhere(are_no_counts(values))):
        row, column = wrong[0].tolist()
        more = f", nor are {len(wrong) - 1:,} more values" * (len(wrong) > 1)
        raise ValueError(f"{place(row, column)}: {no_count(float(values[row, column]), more)}")
