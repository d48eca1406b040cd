"""Pictures of results. Each draws on the axes given, or on new ones, returns them and shows nothing."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from matplotlib.figure import Figure

from .._kernels.jit import Floats
from .drawing import add_legend, axes_or_new, count_ticks, plain_title
from .fit_plots import BY_KIND, fit_overview, plot_sensitivities
from .observables import observable
from .passage_plots import plot_mean_passage, plot_passage, plot_probability
from .posterior_plot import pairs_overview, plot_pairs

_MOST_SPECIES = 10  # drawn unless others are named
_HIDDEN_TAIL = 1e-5  # probability beyond the axes of a marginal
_SHOWN_RUNS = 3
_MOST_DECADES = 12
_MOST_CELLS = 1000  # along a count axis; more are pooled
_BY_KIND = BY_KIND | {"posterior": plot_pairs, "probability": plot_probability, "mean_passage_time": plot_mean_passage}


def plot_main(ds: xr.Dataset, species: str | Sequence[str] | None, ax: Axes | None) -> Axes:
    if "cdf" in ds.data_vars and (species is None or "means" not in ds.data_vars):
        return plot_passage(ds, ax)
    if ds.attrs.get("kind") in _BY_KIND:
        return _BY_KIND[ds.attrs["kind"]](ds, ax)
    names = _chosen(ds, species)
    if "d_means" in ds.data_vars and set(names) <= set(np.atleast_1d(ds["species"])):
        return plot_sensitivities(ds, names, ax)
    if _swept(ds):
        return _plot_sweep(ds, names, ax)
    return _plot_bands(ds, names, ax) if ds.sizes.get("time", 0) > 1 else _plot_distributions(_at(ds, None), names, ax)


def plot_marginal(ds: xr.Dataset, species: str, time: float | None, ax: Axes | None) -> Axes:
    species = observable(ds, species)
    if time is not None or ds.sizes.get("time", 0) <= 1:
        return _plot_distributions(_at(ds, time), [species], ax)
    marginal, count = _visible(_single(ds).fsp.marginal(species), species), f"count_{species}"
    marginal, ax = _pooled(marginal.transpose(count, "time")), axes_or_new(ax)
    # A sharp start would leave the rest dark.
    scale = PowerNorm(0.5, 0.0, float(marginal.max(count).quantile(0.8)))
    mesh = ax.pcolormesh(marginal["time"], marginal[count], marginal, norm=scale, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability", extend="max")
    ax.set(xlabel="time", ylabel=_count_label(ds, species))
    ax.yaxis.set_major_locator(count_ticks())
    return ax


def plot_joint(ds: xr.Dataset, x: str, y: str, time: float | None, ax: Axes | None) -> Axes:
    ds, x, y = _at(ds, time), observable(ds, x), observable(ds, y)
    joint = _pooled(ds.fsp.joint(y, x))
    # What lies far below the tolerance is noise, and would use up the colours.
    peak = float(joint.max())
    floor = min(max(ds.attrs.get("tol", 0.0) * 1e-5, peak * 10.0**-_MOST_DECADES), peak * 1e-3)
    joint = joint.where(joint >= floor)
    for dimension in joint.dims:
        shown = np.flatnonzero(joint.notnull().any([other for other in joint.dims if other != dimension]))
        joint = joint.isel({dimension: slice(shown[0], shown[-1] + 1)})
    ax, edges = axes_or_new(ax), [_edges(joint[f"count_{name}"].values) for name in (x, y)]
    mesh = ax.pcolormesh(*edges, joint, norm=LogNorm(floor, peak), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability")
    ax.set(xlabel=_count_label(ds, x), ylabel=_count_label(ds, y), title=_when(ds))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(count_ticks())
    return ax


def plot_diagnostics(ds: xr.Dataset, ax: Axes | None) -> Axes:
    if "cdf_error" in ds.data_vars:
        raise ValueError("An ensemble has no error bound to diagnose. See its standard_errors and cdf_error.")
    if "rtol" in ds.attrs:
        raise ValueError("This result comes from several runs, and has no one error bound to diagnose. Use plot.")
    if "n_states" not in ds.data_vars:
        raise ValueError("This result has no one error bound to diagnose, as a time course has. Use plot.")
    if "time" not in _single(ds).coords:
        raise ValueError("A steady state has no course in time to diagnose. See its error_estimate and n_states.")
    ax, times = axes_or_new(ax), np.atleast_1d(ds["time"])
    marker = "o" if len(times) == 1 else ""
    for name in ("error_bound", "pruned_mass", "leaked_mass", "integration_error"):
        if name in ds.data_vars and (ds[name] > 0).any():
            values, width = np.atleast_1d(ds[name].where(ds[name] > 0)), 2.2 if name == "error_bound" else 1.0
            ax.plot(times, values, marker=marker, linewidth=width, label=name.replace("_", " "))
    ax.axhline(ds.attrs["tol"], color="black", linestyle=":", linewidth=1, label="tol")
    ax.set(xlabel="time", ylabel="L1 error", yscale="log")
    sizes = ax.twinx()
    lines = sizes.plot(times, np.atleast_1d(ds["n_states"]), "--", marker=marker, color="grey", label="states")
    sizes.set(ylabel="states", ylim=(0, None))
    sizes.legend(handles=[*ax.get_lines(), *lines], loc="lower right", fontsize="small")
    return ax


def overview(ds: xr.Dataset) -> Figure:
    """The pictures that suit a result, in a figure that needs no screen."""
    if ds.sizes.get("time") == 0:
        raise ValueError("This result holds no finished output time, so there is nothing to draw.")
    if ds.attrs["kind"] == "fit":
        return fit_overview(ds)
    if ds.attrs["kind"] == "posterior":
        return pairs_overview(ds)
    if _swept(ds) or ds.attrs["kind"] in _BY_KIND or "rtol" in ds.attrs:
        figure = Figure((7, 4.5), layout="constrained")
        plot_main(ds, None, figure.subplots())
        return figure
    counted = ds["counted"].values.tolist() if "counted" in ds.coords else []
    widest = sorted(counted, key=lambda name: -_spread(ds, name))[:2]
    first = [name for name in counted if name in widest]
    panels = [lambda ax: plot_main(ds, None, ax)]
    if first and ds.sizes.get("time", 0) > 1:
        panels.append(lambda ax: plot_marginal(ds, widest[0], None, ax))
    if len(first) == 2 and "probability" in ds.data_vars:
        panels.append(lambda ax: plot_joint(ds, first[0], first[1], None, ax))
    if "time" in ds.dims and "error_bound" in ds.data_vars:
        panels.append(lambda ax: plot_diagnostics(ds, ax))
    rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = Figure((5.5 * columns, 4 * rows), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        draw(ax)  # type: ignore[no-untyped-call]
    return figure


def _plot_bands(ds: xr.Dataset, names: list[str], ax: Axes | None) -> Axes:
    ax, lines = axes_or_new(ax), []
    for name in names:
        lines += ax.plot(ds["time"], _moments(ds, name)[0], label=plain_title(ds, name))
        if _has_distribution(ds, name):
            for levels in ([0.05, 0.95], [0.25, 0.75]):
                low, high = ds.fsp.quantile(name, levels).transpose("quantile", "time")
                ax.fill_between(ds["time"], low, high, color=lines[-1].get_color(), alpha=0.17, linewidth=0)
        if ds.sizes.get("run") and name in ds["counted"]:
            shown = ds["trajectories"].sel(counted=name).isel(run=slice(_SHOWN_RUNS)).transpose("time", "run")
            ax.plot(ds["time"], shown, color=lines[-1].get_color(), linewidth=0.5, alpha=0.7)
    runs = f", and {min(ds.sizes['run'], _SHOWN_RUNS)} of the runs" if ds.sizes.get("run") else ""
    ax.set(xlabel="time", ylabel="molecules", title=f"mean, with the central 50% and 90%{runs}")
    add_legend(ax, lines)
    return ax


def _plot_distributions(ds: xr.Dataset, names: list[str], ax: Axes | None) -> Axes:
    marginals = [_visible(ds.fsp.marginal(name), name) for name in names]
    ax, steps = axes_or_new(ax), []
    for name, marginal in zip(names, marginals, strict=True):
        counts = marginal[f"count_{name}"].values
        # Each bar is one count wide, also where the coordinate has gaps.
        edges = np.union1d(counts - 0.5, counts + 0.5)
        heights = np.zeros(len(edges) - 1)
        heights[np.searchsorted(edges, counts - 0.5)] = marginal.values
        steps.append(ax.stairs(heights, edges, fill=True, alpha=0.6, label=plain_title(ds, name)))
    ax.set(xlabel=_count_label(ds, names[0]) if len(names) == 1 else "molecules", ylabel="probability", title=_when(ds))
    ax.xaxis.set_major_locator(count_ticks())
    if len(names) > 1:
        add_legend(ax, steps)
    return ax


def _plot_sweep(ds: xr.Dataset, names: list[str], ax: Axes | None) -> Axes:
    along, *others = _swept(ds)
    ds, ax, lines = (ds.isel(time=-1) if "time" in ds.dims else ds).sortby(along), axes_or_new(ax), []
    for index in np.ndindex(*(ds.sizes[other] for other in others)):
        part = ds.isel(dict(zip(others, index, strict=True)))
        point = [f"{plain_title(ds, other)} = {float(part[other]):g}" for other in others]
        for name in names:
            mean, deviation = _moments(part, name)
            label = ", ".join([plain_title(ds, name), *point])
            lines += ax.plot(part[along], mean, marker="o", markersize=4, label=label)
            low = (mean - deviation).clip(0)
            ax.fill_between(part[along], low, mean + deviation, color=lines[-1].get_color(), alpha=0.17, linewidth=0)
    ax.set(xlabel=plain_title(ds, along), ylabel="molecules", title=f"mean and standard deviation at {_when(ds)}")
    if ds[along].min() > 0 and ds[along].max() / ds[along].min() >= 100:
        ax.set_xscale("log")
    add_legend(ax, lines, fontsize="small")
    return ax


def _swept(ds: xr.Dataset) -> list[str]:
    swept = json.loads(ds.attrs.get("settings", "{}")).get("swept", {})
    return [dimension for dimension in swept.values() if dimension in ds.dims]


def _single(ds: xr.Dataset) -> xr.Dataset:
    if swept := _swept(ds):
        raise ValueError(f"This picture shows one point of a sweep. Pick it first, with sel({swept[0]}=...).")
    return ds


def _at(ds: xr.Dataset, time: float | None) -> xr.Dataset:
    """The result at an output time, by default the last."""
    if time is not None:
        times = np.atleast_1d(ds["time"]) if "time" in ds.coords else np.empty(0)
        nearest = np.argsort(np.abs(times - time))[:2]
        if not len(times) or not np.isclose(times[nearest[0]], time, rtol=1e-9, atol=0):
            raise ValueError(
                f"{time:g} is no output time of this result. The nearest are {sorted(times[nearest].tolist())}."
            )
    return _single(ds).isel(time=-1 if time is None else nearest[0]) if "time" in ds.dims else _single(ds)


def _when(ds: xr.Dataset) -> str:
    return f"t = {float(ds['time']):g}" if "time" in ds.coords else "steady state"


def _chosen(ds: xr.Dataset, species: str | Sequence[str] | None) -> list[str]:
    known = np.atleast_1d(ds["species"]).tolist()
    if species is None:
        return [name for name in known if f"marginal_{name}" in ds][:_MOST_SPECIES] or known[:_MOST_SPECIES]
    return [observable(ds, name) for name in ([species] if isinstance(species, str) else species)]


def _moments(ds: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean and the standard deviation."""
    if name in np.atleast_1d(ds["species"]):
        return ds["means"].sel(species=name), ds["variances"].sel(species=name) ** 0.5
    marginal, count = ds.fsp.marginal(name), f"count_{name}"
    mean = (marginal * marginal[count]).sum(count, skipna=False)
    return mean, (marginal * (marginal[count] - mean) ** 2).sum(count, skipna=False) ** 0.5


def _has_distribution(ds: xr.Dataset, name: str) -> bool:
    """A species that a rule defines may have fractional amounts, or need the joint distribution."""
    try:
        ds.fsp.marginal(name)
    except ValueError:
        return False
    return True


def _count_label(ds: xr.Dataset, name: str) -> str:
    return plain_title(ds, name) + " (molecules)" * (name in np.atleast_1d(ds["species"]))


def _spread(ds: xr.Dataset, name: str) -> float:
    return float(ds["covariances"].sel(counted=name, counted_2=name).max())


def _visible(marginal: xr.DataArray, name: str) -> xr.DataArray:
    """Without the tails that are too thin to see."""
    values = np.atleast_2d(marginal.transpose(..., f"count_{name}").values)
    below = values.cumsum(axis=1)
    shown = np.flatnonzero(((below > _HIDDEN_TAIL) & (below - values < 1 - _HIDDEN_TAIL)).any(axis=0))
    if not len(shown):
        raise ValueError("This result holds no distribution here: its run stopped earlier.")
    return marginal.isel({f"count_{name}": slice(max(shown[0] - 1, 0), shown[-1] + 2)})


def _pooled(table: xr.DataArray) -> xr.DataArray:
    """With no more cells along a count than a picture has pixels. Each holds the mean of its counts."""
    widths = {name: -(-size // _MOST_CELLS) for name, size in table.sizes.items() if str(name).startswith("count_")}
    if all(width == 1 for width in widths.values()):
        return table
    return table.coarsen(widths, boundary="pad").mean()


def _edges(centres: Floats) -> Floats:
    return np.concatenate([centres[:1] - 0.5, (centres[1:] + centres[:-1]) / 2, centres[-1:] + 0.5])
