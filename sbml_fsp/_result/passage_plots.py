"""Pictures of the chance of a condition, and of the time until it holds."""

import json
import math
import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._kernels.jit import Floats
from .drawing import axes_or_new, plain_text
from .files import estimated_parts

_SMALL = 0.01  # a probability that stays under it is drawn on a log scale
_MOST_DECADES = 40  # below the largest value, unless rtol holds at each time


def plot_passage(ds: xr.Dataset, ax: Axes | None) -> Axes:
    """Of a first passage, or of an ensemble whose runs stop."""
    cdf, is_sampled = np.atleast_1d(ds["cdf"]), "cdf_error" in ds.data_vars
    if "lower" in ds.data_vars:
        lower, upper = np.atleast_1d(ds["lower"], ds["upper"])
    else:
        error = np.atleast_1d(ds["cdf_error" if is_sampled else "error_bound"])
        lower, upper = (cdf - error).clip(0), (cdf + error).clip(max=1)
    band = f"95% band of {ds.attrs['runs']:,} runs" if is_sampled else _interval(ds)
    ax = _plot_over_time(ds, cdf, lower, upper, band, axes_or_new(ax))
    ax.set_ylabel("probability that it has held")
    return ax


def plot_probability(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax, estimate = axes_or_new(ax), np.atleast_1d(ds["estimate"])
    if "time" in ds.coords:
        _plot_over_time(ds, estimate, *np.atleast_1d(ds["lower"], ds["upper"]), _interval(ds), ax)
        ax.set_ylabel("probability that it holds")
        return ax
    value, error = float(ds["estimate"]), float(ds["error_estimate"])
    text = f"{value:.6g}, with a relative error of about {error:.1g}" if value else "0, or too small to resolve"
    _plot_one_value(ds, value, value * error if value else 0.0, text, ax)
    if 0 < value < _SMALL:
        ax.set(xscale="log", xlim=(value / 100, min(value * 100, 1.0)))
    else:
        ax.set_xlim(-0.02, 1.02)
    ax.set_xlabel("probability that it holds in the steady state")
    return ax


def plot_mean_passage(ds: xr.Dataset, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    chance, mean, deviation = (float(ds[name]) for name in ("chance", "mean", "standard_deviation"))
    text = f"chance {chance:.6g}" + f"\nmean {mean:.6g}, standard deviation {deviation:.6g}" * (chance != 0)
    if not math.isfinite(mean):
        text += "\n\n" + textwrap.fill(plain_text("".join(json.loads(ds.attrs["notes"])[-1:])), 60)
        ax.set_xticks([])
    _plot_one_value(ds, mean, deviation, text, ax)
    ax.set(xlabel="time until it first holds", xlim=(0, None))
    return ax


def _plot_over_time(ds: xr.Dataset, values: Floats, lower: Floats, upper: Floats, band: str, ax: Axes) -> Axes:
    """An end of the interval that is 0 lies at the bottom of a log scale."""
    times, shown = np.atleast_1d(ds["time"]), values
    if 0 < (peak := float(values.max() or upper.max())) < _SMALL or _spans_decades(ds, lower):
        ax.set_yscale("log")
        shown, ends = np.where(values > 0, values, np.nan), np.concatenate([values[values > 0], lower[lower > 0]])
        bottom = max(float(ends.min(initial=peak)) / 3, 1e-300)
        bottom = max(bottom, 0.0 if ds.attrs["kind"] == "probability" else peak * 10.0**-_MOST_DECADES)
        ax.set_ylim(bottom, float(upper.max()) * 2 * (peak / bottom) ** 0.04)
        lower, upper = np.maximum(lower, bottom), np.maximum(upper, bottom)
    (line,) = ax.plot(times, shown, marker="o" if np.isfinite(shown).sum() == 1 else "", label="estimate")
    if len(times) == 1:
        ax.vlines(times, lower, upper, color=line.get_color(), alpha=0.3, linewidth=8, label=band)
    else:
        ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.2, label=band)
    ax.set(xlabel="time", title=_title(ds))
    ax.legend(fontsize="small")
    return ax


def _spans_decades(ds: xr.Dataset, lower: Floats) -> bool:
    """Whether most of the probabilities that were asked for to `rtol` would be too small to see."""
    return bool(ds.attrs.get("kind") == "probability" and np.mean((lower > 0) & (lower < _SMALL)) > 0.5)


def _plot_one_value(ds: xr.Dataset, value: float, spread: float, text: str, ax: Axes) -> None:
    if math.isfinite(value):
        reach = [[min(spread, value)], [spread]] if math.isfinite(spread) else None
        ax.errorbar([value], [0], xerr=reach, marker="o", capsize=5)
    ax.text(0.5, 0.65, text, transform=ax.transAxes, ha="center", va="center")
    ax.set(title=_title(ds), yticks=[], ylim=(-1, 2))


def _interval(ds: xr.Dataset) -> str:
    return "interval, in part an estimate" if estimated_parts(ds) else "proven interval"


def _title(ds: xr.Dataset) -> str:
    unless = f", unless {ds.attrs['unless']}" if "unless" in ds.attrs else ""
    return plain_text(ds.attrs.get("condition", "") + unless)
