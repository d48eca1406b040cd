"""Pictures of the results of inference."""

import itertools
import math

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .drawing import add_legend, axes_or_new, count_ticks, plain_text, plain_title
from .observables import title_of

_MOST_BARS = 40
_MOST_PANELS, _MOST_COLUMNS = 64, 4
_PREFIXES = "joint_observed_", "observed_"
_SHOWN = 0.998  # of the cells; the rest lie beyond the axis


Panel = tuple[xr.DataArray, xr.DataArray]  # what was observed, and what is predicted


def plot_fit(ds: xr.Dataset, ax: Axes | None) -> Axes:
    """A panel for each quantity and each pair of them, by condition and time; the first is returned.

    Given `ax`, the histograms all share it.
    """
    if ax is None:
        from matplotlib import pyplot

        return _fill(pyplot.figure(layout="constrained"), ds)
    panels = [panel for panel in _panels(ds) if panel[0].ndim == 1]
    lines = [_draw_panel(*panel, ax, f"C{i}") for i, panel in enumerate(panels)]
    ax.set(xlabel=_quantity(ds, panels[0][0]), ylabel="share of cells")
    if len(lines) > 1:
        add_legend(ax, lines, fontsize="small")
    return ax


def fit_overview(ds: xr.Dataset) -> Figure:
    figure = Figure(layout="constrained")
    _fill(figure, ds)
    return figure


def _panels(ds: xr.Dataset) -> list[Panel]:
    """Where there are pairs, those of one condition and time are together, with the pairs first."""
    pairs, singles = ([name for name in map(str, ds.data_vars) if name.startswith(own)] for own in _PREFIXES)
    found = {}
    for i, name in enumerate([*pairs, *singles]):
        observed, predicted = ds[name], ds[name.replace("observed", "predicted", 1)]
        for index in itertools.product(*map(range, observed.shape[: -2 if name in pairs else -1])):
            if observed[index].notnull().any():
                found[(*index, i) if pairs else (i, *index)] = observed[index], predicted[index]
    if (n_histograms := sum(observed.ndim == 1 for observed, _ in found.values())) > _MOST_PANELS:
        raise ValueError(
            f"This fit has {n_histograms} histograms. Pick some first, as in fit.sel(time=[0, 5]).fsp.plot()."
        )
    return [found[key] for key in sorted(found)]


def _fill(figure: Figure, ds: xr.Dataset) -> Axes:
    panels = _panels(ds)
    has_pairs = any(observed.ndim == 2 for observed, _ in panels)
    columns = 3 * (1 + (len(panels) > 12)) if has_pairs else min(len(panels), _MOST_COLUMNS if len(panels) != 4 else 2)
    rows, axes = math.ceil(len(panels) / columns), []
    figure.set_size_inches(max((2.9 + 0.4 * has_pairs) * columns, 5.5), max((2.2 + 0.4 * has_pairs) * rows, 3.2))
    for i, (observed, predicted) in enumerate(panels):
        axes.append(ax := figure.add_subplot(rows, columns, i + 1))
        if observed.ndim == 2:
            _draw_pair(ds, observed, predicted, ax)
        else:
            _draw_panel(observed, predicted, ax, "C0")
            ax.set(xlabel=_quantity(ds, observed), ylabel="share of cells" * (has_pairs or i % columns == 0))
        ax.set_title(_circumstances(observed), fontsize="medium")
    first = next(ax for ax in axes if ax.patches)
    first.legend(first.patches, ["cells", "model"], fontsize="small")
    return axes[0]


def _draw_pair(ds: xr.Dataset, observed: xr.DataArray, predicted: xr.DataArray, ax: Axes) -> None:
    """The model in colour, and over it a dot for each bin with cells, whose area grows with their number."""
    cells, edges, shown = observed.values, [], []
    for axis, dimension in enumerate(observed.dims):
        starts, below = observed[dimension].values, cells.sum(axis=1 - axis).cumsum()
        first, last = int(np.argmax(below > 0)), int(np.argmax(below >= _SHOWN))
        shown.append(slice(max(first - 2, 0), last + 3 + (last - first) // 10))
        edges.append(starts[shown[-1]][0] - 0.5 + (starts[1] - starts[0]) * np.arange(len(starts[shown[-1]]) + 1))
    cells, model = cells[tuple(shown)], predicted.values[tuple(shown)]
    peak = max(model.max(), cells.max())
    norm = LogNorm(floor := min(cells[cells > 0].min() / 30, peak / 100), peak)
    mesh = ax.pcolormesh(*edges, np.ma.masked_less(model, floor).T, norm=norm, cmap="Blues", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability")
    places, largest = np.nonzero(cells), np.clip(150 / max(cells.shape), 5, 9) ** 2
    x, y = ((own[:-1] + own[1:])[place] / 2 for own, place in zip(edges, places, strict=True))
    ax.scatter(x, y, 1.5 + largest * cells[places] / cells.max(), "C1", linewidths=0, rasterized=True)
    ax.set(xlabel=_quantity(ds, observed), ylabel=_quantity(ds, observed, "quantity_2"))
    for own in (ax.xaxis, ax.yaxis):
        own.set_major_locator(count_ticks())


def _circumstances(observed: xr.DataArray) -> str:
    label = [str(observed["condition"].item())] if "condition" in observed.coords else []
    label.append(f"t = {observed['time'].item():g}" if "time" in observed.coords else "steady state")
    return plain_text(", ".join(label))


def _draw_panel(observed: xr.DataArray, predicted: xr.DataArray, ax: Axes, colour: str) -> Artist:
    below = observed.values.cumsum()
    first, last = int(np.argmax(below > 0)), int(np.argmax(below >= _SHOWN))
    first, last = max(first - 1 - (last - first) // 10, 0), min(last + 2 + (last - first) // 10, len(below))
    edges = np.arange(first, last + (width := -(-(last - first) // _MOST_BARS)), width)
    cells, model = (
        np.diff(np.append(0, own.values.cumsum())[edges.clip(max=len(below))]) for own in (observed, predicted)
    )
    ax.stairs(cells, edges - 0.5, fill=True, color=colour, alpha=0.35)
    ax.xaxis.set_major_locator(count_ticks())
    return ax.stairs(model, edges - 0.5, baseline=None, color=colour, linewidth=1.6, label=_circumstances(observed))


def _quantity(ds: xr.Dataset, observed: xr.DataArray, which: str = "quantity") -> str:
    return plain_title(ds, observed.attrs[which])


def plot_cells(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax, logs = axes_or_new(ax), ds["cell_log_likelihood"].values
    ax.plot(logs, ".", markersize=3, rasterized=True)
    impossible = f"; {np.isinf(logs).sum()} impossible cells are not shown" * bool(np.isinf(logs).any())
    ax.set(
        xlabel="cell, in the order of the table",
        ylabel="log-likelihood",
        title=f"total {ds['log_likelihood'].item():.2f}{impossible}",
    )
    return ax


def plot_profile(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax, values, ends = axes_or_new(ax), ds["value"].values, [ds[name].item() for name in ("lower", "upper")]
    ax.plot(values, ds["log_likelihood"], marker="o", markersize=4)
    ax.axhline(ds["threshold"].item(), color="black", linestyle=":", linewidth=1)
    for end in filter(math.isfinite, ends):
        ax.axvline(end, color="grey", linewidth=1)
    ax.set(xlabel=plain_title(ds, ds.attrs["quantity"]), ylabel="profile log-likelihood")
    ax.set_title(f"{ds.attrs['level']:.0%} interval: {ends[0]:.4g} to {ends[1]:.4g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    if len(values) and 0 < 20 * values.min() < values.max():
        ax.set_xscale("log")
    return ax


def plot_genes(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    steps = []
    estimates = ds["estimate"].transpose(..., "parameter").values.reshape(-1, ds.sizes["parameter"])
    is_log = bool((ds["lower_bound"] > 0).all())
    shown = np.log10(estimates) if is_log else estimates
    edges = np.histogram_bin_edges(shown[np.isfinite(shown)], 40)
    for name, column in zip(ds["parameter"].values.tolist(), shown.T, strict=True):
        heights = np.histogram(column[np.isfinite(column)], edges)[0]
        steps.append(ax.stairs(heights, 10**edges if is_log else edges, linewidth=1.6, label=plain_title(ds, name)))
    ax.set(xlabel="estimate", ylabel="genes", xscale="log" if is_log else "linear")
    add_legend(ax, steps)
    return ax


def plot_information(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax, lines = axes_or_new(ax), []
    for name in ds["parameter"].values.tolist():
        own = np.atleast_1d(ds["information"].sel(parameter=name, parameter_2=name))
        times = np.atleast_1d(ds["time"]) if "time" in ds.coords else ["steady state"]
        lines += ax.plot(times, np.where(own > 0, own, np.nan), marker="o", markersize=3, label=plain_title(ds, name))
    ax.set(xlabel="time", ylabel="Fisher information of one cell", yscale="log")
    add_legend(ax, lines)
    return ax


def plot_sensitivities(ds: xr.Dataset, species: list[str], ax: Axes | None) -> Axes:
    ax, lines, times = axes_or_new(ax), [], np.atleast_1d(ds["time"])
    for name, parameter in itertools.product(species, np.atleast_1d(ds["parameter"]).tolist()):
        slopes = ds["d_means"].sel(species=name)
        label = plain_text(f"{title_of(ds, name)} by {title_of(ds, parameter)}")
        own = slopes.sel(parameter=parameter) if "parameter" in slopes.dims else slopes
        lines += ax.plot(times, np.atleast_1d(own), marker="o" * (len(times) == 1), label=label)
    ax.set(xlabel="time", ylabel="derivative of the mean")
    add_legend(ax, lines, fontsize="small")
    return ax


BY_KIND = {
    "fit": plot_fit,
    "likelihood": plot_cells,
    "profile": plot_profile,
    "gene_fits": plot_genes,
    "fisher_information": plot_information,
}
