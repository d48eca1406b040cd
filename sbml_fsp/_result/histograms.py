"""The variables of a fit that show the cells beside the model."""

import itertools

import numpy as np
import xarray as xr

from .._inference.likelihood_function import Evaluation, LikelihoodFunction
from .._inference.marginals import cells_by_count
from .._tables.measured import Measured

_MOST_BINS = 80  # of each quantity of a pair


def histograms(measured: Measured, likelihood: LikelihoodFunction, found: Evaluation) -> dict[str, xr.DataArray]:
    """The share of the cells with each count and its probability, for each quantity and each pair of them."""
    names = [text if text.isidentifier() else f"quantity_{q + 1}" for q, text in enumerate(measured.quantities)]
    tops, variables = (np.nanmax(measured.counts, axis=0, initial=0) * 1.25).astype(np.int64) + 5, {}
    times = np.zeros(1) if measured.times is None else np.unique(measured.times)
    for shown in (own for size in (1, 2) for own in itertools.combinations(range(len(names)), size)):
        is_pair, own_tops = len(shown) > 1, tops[list(shown)]
        widths = 1 + is_pair * (own_tops // _MOST_BINS)
        tables = np.zeros((2, len(likelihood.conditions), len(times), *(own_tops // widths + 1)))
        for condition, (groups, terms) in enumerate(zip(likelihood.groups, found.terms, strict=True)):
            own, captures = measured.times_of(condition), found.captures[condition]
            for output, cells in cells_by_count(groups, terms.distributions, captures, shown, own_tops, widths).items():
                tables[:, condition, 0 if own is None else np.searchsorted(times, own[output])] = cells
        totals = tables[0].sum(axis=tuple(range(-len(shown), 0)), keepdims=True)
        if is_pair and not totals.any():  # no cell has both
            continue
        coordinates = {"condition": np.array(measured.conditions, np.str_), "time": times}
        for q, width in zip(shown, widths, strict=True):
            coordinates[f"{'bin' if is_pair else 'count'}_{names[q]}"] = np.arange(0, tops[q] + 1, width)
        about = dict(zip(("quantity", "quantity_2"), (measured.quantities[q] for q in shown), strict=False))
        for side, shares in zip(("observed", "predicted"), tables / np.where(totals > 0, totals, np.nan), strict=True):
            array = xr.DataArray(shares, coordinates, list(coordinates), attrs=about)
            array = array.isel(time=0, drop=True) if measured.times is None else array
            name = "_".join(["joint"] * is_pair + [side, *(names[q] for q in shown)])
            variables[name] = array.isel(condition=0, drop=True) if measured.conditions == [""] else array
    return variables
