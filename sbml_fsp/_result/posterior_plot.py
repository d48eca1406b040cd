"""The picture of a posterior: each parameter's histogram, and below those the pairs, with a colour for each chain."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from .._kernels.jit import Floats
from .drawing import plain_title
from .posterior import whole

_MOST_PARAMETERS = 16
_MOST_DOTS = 4000
_BINS = 30
_WIDE = 20  # the ratio of the largest draw to the smallest, from which an axis is logarithmic
_GAP = 0.08  # of a panel, between two that share given axes


def plot_pairs(ds: xr.Dataset, ax: Axes | None) -> Axes:
    """The first panel is returned. Given `ax`, the panels divide its area, and it is returned."""
    n = _n_parameters(ds)
    if ax is None:
        from matplotlib import pyplot

        return _fill(pyplot.figure(layout="constrained"), ds).axes[0]
    ax.set_axis_off()
    side = (1 - _GAP) / n
    _draw(ds, lambda row, column: ax.inset_axes((column / n, (n - 1 - row) / n, side, side)))
    return ax


def pairs_overview(ds: xr.Dataset) -> Figure:
    return _fill(Figure(layout="constrained"), ds)


def _n_parameters(ds: xr.Dataset) -> int:
    if (n := ds["parameter"].size) > _MOST_PARAMETERS:
        raise ValueError(
            f"This posterior has {n} parameters. Pick some first, as in ds.isel(parameter=[0, 1, 2]).fsp.plot()."
        )
    return n


def _fill(figure: Figure, ds: xr.Dataset) -> Figure:
    n = _n_parameters(ds)
    figure.set_size_inches(max(1.9 * n + 0.8, 5.0), max(1.7 * n + 0.8, 3.4))
    grid = figure.add_gridspec(n, n)
    _draw(ds, lambda row, column: figure.add_subplot(grid[row, column]))
    return figure


def _draw(ds: xr.Dataset, panel: Callable[[int, int], Axes]) -> None:
    samples = whole(ds)["samples"]
    names = [plain_title(ds, name) for name in samples["parameter"].values.tolist()]
    draws = samples.values.transpose(2, 0, 1)
    edges = [_edges(own) for own in draws]
    colours = np.array([[f"C{chain % 10}"] * draws.shape[2] for chain in range(draws.shape[1])])
    # In a shuffled order, so that no chain covers the others.
    shown = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(draws[0])))[:_MOST_DOTS]
    for row, name in enumerate(names):
        for column in range(row + 1):
            ax = panel(row, column)
            if row == column:
                _histogram(ax, draws[row], edges[row])
            else:
                x, y = draws[column].flat[shown], draws[row].flat[shown]
                ax.scatter(x, y, s=4, c=colours.flat[shown], alpha=0.35, linewidths=0, rasterized=True)
                ax.set(yscale=_scale(draws[row]), ylim=edges[row][[0, -1]], ylabel=name * (column == 0))
                _few_ticks(ax.yaxis)
            is_lowest = row == len(names) - 1
            ax.set(xscale=_scale(draws[column]), xlim=edges[column][[0, -1]], xlabel=names[column] * is_lowest)
            _few_ticks(ax.xaxis)
            ax.tick_params(labelbottom=is_lowest, labelleft=column == 0, labelsize="small")
            if row == column:
                low, median, high = np.nanquantile(draws[row], [0.025, 0.5, 0.975])
                ax.set_title(f"{name}\n{median:.4g} ({low:.4g} to {high:.4g})", fontsize="small")
                ax.axvspan(low, high, color="0.92", zorder=0)


def _histogram(ax: Axes, draws: Floats, edges: Floats) -> None:
    for chain, own in enumerate(draws):
        if len(own := own[np.isfinite(own)]):
            ax.stairs(np.histogram(own, edges)[0] / len(own), edges, color=f"C{chain % 10}", linewidth=1)
    ax.set_yticks([])


def _scale(draws: Floats) -> str:
    return "log" if 0 < _WIDE * np.nanmin(draws) < np.nanmax(draws) else "linear"


def _edges(draws: Floats) -> Floats:
    draws = draws[np.isfinite(draws)]
    if _scale(draws) == "log":
        return np.geomspace(draws.min(), draws.max(), _BINS + 1)
    return np.asarray(np.histogram_bin_edges(draws, _BINS), np.float64)


def _few_ticks(axis: Axis) -> None:
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(4))
    axis.set_minor_locator(NullLocator())
