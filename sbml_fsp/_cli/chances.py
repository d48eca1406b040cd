"""How the chance of a condition, and the time until it holds, are printed."""

import json
import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import pandas as pd
import xarray as xr

from .._host.writing import printable
from .._result.files import CHANCE_KINDS, estimated_parts

_MOST_DIGITS = 12


def is_chance(ds: xr.Dataset) -> bool:
    return ds.attrs["kind"] in CHANCE_KINDS


def knows_anything(ds: xr.Dataset) -> bool:
    """A run that is stopped at once leaves no time, or intervals from 0 to 1."""
    if "upper" in ds.data_vars:
        return bool((ds["upper"] - ds["lower"] < 1).any())
    return math.isfinite(ds["error_estimate"])


def chance_table(ds: xr.Dataset) -> pd.DataFrame:
    ds = ds.drop_vars("n_states", errors="ignore")
    return ds.to_dataframe().reset_index() if "time" in ds.dims else ds.expand_dims("row").to_dataframe()


def chance_summary(ds: xr.Dataset, seconds: float) -> str:
    asked = ds.attrs["condition"] + " has held" * ("cdf" in ds.data_vars)
    asked += f", unless {ds.attrs['unless']} first" if "unless" in ds.attrs else ""
    if "time" in ds.dims:
        last = ds.isel(time=-1)
        value, lower, upper = (float(last[name]) for name in ("cdf" if "cdf" in ds else "estimate", "lower", "upper"))
        digits = _digits((upper - lower) / upper if upper else 0.0)
        lines = [
            f"At t = {float(last['time']):g}:",
            f"  P({asked}) = {value:.{digits if 'rtol' in ds.attrs else 8}g}",
            f"  proven to lie from {_rounded(lower, digits, ROUND_FLOOR)} to {_rounded(upper, digits, ROUND_CEILING)}",
        ]
        accuracy = f"Relative width {(upper - lower) / lower:.2g}" if lower else "No lower end above 0"
    else:
        digits, accuracy = _digits(error := float(ds["error_estimate"])), f"Relative error estimate {error:.2g}"
        if "estimate" in ds.data_vars:
            lines = ["At steady state:", f"  P({asked}) = {float(ds['estimate']):.{digits}g}"]
        else:
            names = ("chance", "mean", "standard_deviation")
            lines = [
                f"Until {asked}:",
                *(f"  {name.replace('_', ' '):18} {float(ds[name]):.{digits}g}" for name in names),
            ]
    if "rtol" in ds.attrs:
        accuracy += f" (rtol {ds.attrs['rtol']:g})"
    else:
        accuracy = f"Error bound {float(ds['error_bound'].max()):.2g} (tol {ds.attrs['tol']:g})"
    lines.append(f"{accuracy}, peak {ds.attrs['peak_states']:,} states, {seconds:.2g} s.")
    lines += filter(_qualifies, json.loads(ds.attrs["notes"]))
    return printable("\n".join(lines + estimated_parts(ds)))


def _qualifies(note: str) -> bool:
    """Whether it is on the answer, and not on the reading of the model, and has not come as a warning."""
    return note.startswith(("Where `upper`", "The condition cannot", "Paths that drift")) or " is infinite: " in note


def _digits(relative_error: float) -> int:
    """One more than are known."""
    return min(max(2 - math.floor(math.log10(min(max(relative_error, 1e-20), 1.0))), 3), _MOST_DIGITS)


def _rounded(value: float, digits: int, direction: str) -> str:
    """Outwards, so that what is printed is still true."""
    return f"{float(Context(digits, direction).create_decimal(repr(value))):.{digits}g}"
