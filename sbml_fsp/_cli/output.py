"""What the commands print and write."""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._host.writing import atomically, printable
from .._result.files import estimated_parts
from .._result.observables import title_of
from .._result.posterior import table_of_draws
from .chances import chance_summary, chance_table, is_chance, knows_anything

_MOST_ROWS = 40


def check_writable(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Find out before a long run that its result would have nowhere to go."""
    paths = [path for path in outputs if path]
    for path in paths:
        if sum(path.resolve() == other.resolve() for other in paths + inputs) > 1:
            raise ValueError(f"Writing {path} would overwrite another file of this call. Choose another name.")
        if path.is_dir():
            raise ValueError(f"Cannot write {path}: it is a folder. Name a file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"Cannot write {path}: it is read-only.")
        try:
            if path.is_file() or not path.exists():
                tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise ValueError(f"Cannot write {path}: {error.strerror} ({path.parent}).") from None


def write(path: Path, writer: Callable[[Path], Any]) -> None:
    try:
        with atomically(path) as temporary:
            writer(temporary)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as the second
        raise OSError(f"Could not write {path}: {error}. Any earlier file of that name is unchanged.") from None


def has_content(ds: xr.Dataset) -> bool:
    if is_chance(ds):
        return knows_anything(ds)
    return bool(ds["log_likelihood" if "estimate" in ds.data_vars else _error_name(ds)].notnull().any())


def write_table(ds: xr.Dataset, path: Path) -> None:
    """A spreadsheet would run a name that begins like a formula, so that gets an apostrophe."""

    def as_text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    if "samples" in ds.data_vars:
        table = table_of_draws(ds)
    else:
        table = chance_table(ds) if is_chance(ds) else _estimates(ds) if "estimate" in ds.data_vars else _moments(ds)
    table.map(as_text).rename(columns=as_text).to_csv(path, index=False)


def _estimates(ds: xr.Dataset) -> pd.DataFrame:
    """A row for each parameter of a fit, or for each gene."""
    if "gene" not in ds.dims:
        return ds[["estimate", "standard_error", "at_bound"]].to_dataframe().reset_index()
    columns = [("gene", ds["gene"].values)]
    for variable, suffix in (("estimate", ""), ("standard_error", "_standard_error"), ("at_bound", "_at_bound")):
        columns += zip((f"{name}{suffix}" for name in ds["parameter"].values), ds[variable].values.T, strict=True)
    columns += [(name, ds[name].values) for name in ("log_likelihood", "p_value", "failure") if name in ds]
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _moments(ds: xr.Dataset) -> pd.DataFrame:
    """A row for each time and point, and a column for each mean and deviation."""
    statistics = {"mean": ds["means"], "sd": ds["variances"] ** 0.5}
    columns = {
        f"{name}_{statistic}": values.sel(species=name, drop=True)
        for name in ds["species"].values.tolist()
        for statistic, values in statistics.items()
    }
    columns |= {"cdf": ds["cdf"]} if "cdf" in ds.data_vars else {}
    error = ds[_error_name(ds)]
    taken = {name: f"parameter_{name}" for name in map(str, error.dims) if name in columns}
    columns, error = {name: column.rename(taken) for name, column in columns.items()}, error.rename(taken)
    flat = xr.Dataset({**columns, str(error.name): error})
    return flat.to_dataframe(error.dims).reset_index() if error.dims else flat.expand_dims("row").to_dataframe()


def _error_name(ds: xr.Dataset) -> str:
    return next(name for name in ("error_bound", "error_estimate", "cdf_error") if name in ds.data_vars)


def summary(ds: xr.Dataset, seconds: float) -> str:
    if "samples" in ds.data_vars:
        return f"{ds.attrs['summary']}\nIt took {seconds:.2g} s."
    if is_chance(ds):
        return chance_summary(ds, seconds)
    if "estimate" in ds.data_vars:
        return f"{_gene_summary(ds) if 'gene' in ds.dims else ds.attrs['summary']}\nIt took {seconds:.2g} s."
    if ds.sizes.get("time") == 0:
        return "No output time was reached."
    last = ds.isel(time=-1) if "time" in ds.dims else ds
    heading = f"At t = {float(last['time']):g}:" if "time" in ds.dims else "At steady state:"
    if "failure" in ds.data_vars:
        rows = _sweep_rows(last)
    else:
        titles = [title_of(ds, name) for name in ds["species"].values.tolist()]
        width = max(map(len, ["species", *titles]))
        moments = zip(titles, last["means"].values, last["variances"].values ** 0.5, strict=True)
        rows = [f"  {'species':{width}} {'mean':>12} {'sd':>12}"]
        rows += [f"  {name:{width}} {mean:12.6g} {deviation:12.6g}" for name, mean, deviation in moments]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [f"  ... and {len(rows) - _MOST_ROWS} more rows"]
    if "cdf" in ds.data_vars:
        rows.append(f"  P({printable(ds.attrs['condition'])} has held) = {float(last['cdf']):.6g}")
    if (error := _error_name(ds)) == "cdf_error":
        closing = (
            f"Sampled from {ds.attrs['runs']:,} runs with seed {json.loads(ds.attrs['settings'])['seed']}, "
            f"{seconds:.2g} s. With 95% confidence, a cumulative probability is within {float(last[error]):.2g}."
        )
        return "\n".join([heading, *rows, closing])
    worst, peak = (np.nan_to_num(ds[name].values).max() for name in (error, "n_states"))
    peak = max(peak, ds.attrs.get("peak_states", 0))
    title = error.replace("_", " ").capitalize()
    closing = f"{title} {worst:.2g} (tol {ds.attrs['tol']:g}), peak {peak:,.0f} states, {seconds:.2g} s."
    return "\n".join([heading, *rows, closing, *estimated_parts(ds)])


def _sweep_rows(last: xr.Dataset) -> list[str]:
    swept = json.loads(last.attrs["settings"])["swept"]
    rows = []
    for index in np.ndindex(last["failure"].shape):
        point = last.isel(dict(zip(last["failure"].dims, index, strict=True)))
        values = ", ".join(f"{title_of(last, name)} = {float(point[dimension]):g}" for name, dimension in swept.items())
        moments = zip(
            point["species"].values[:4], point["means"].values, point["variances"].values ** 0.5, strict=False
        )
        outcome = point["failure"].item() or ", ".join(
            f"{title_of(last, name)} {mean:.6g} (sd {sd:.4g})" for name, mean, sd in moments
        )
        rows.append(f"  {values}: {outcome}")
    return rows


def _gene_summary(ds: xr.Dataset) -> str:
    fitted = ds.isel(gene=ds["failure"].values == "")
    lines = [f"Fitted {fitted.sizes['gene']:,} of {ds.sizes['gene']:,} genes."]
    for name in ds["parameter"].values.tolist() if fitted.sizes["gene"] else ():
        own = fitted.sel(parameter=name)
        median, n_bound = np.median(own["estimate"]), int(own["at_bound"].sum())
        lines.append(f"  {title_of(ds, name)}: median {median:.4g}, on a bound for {n_bound:,}")
    if "p_value" in ds and (n_tested := int(fitted["p_value"].count())):
        lines.append(
            f"p_value is under 0.01 for {int((fitted['p_value'] < 0.01).sum()):,} of the {n_tested:,} genes that could "
            f"be tested. If the model held for all, about {0.01 * n_tested:,.1f} would be."
        )
    lines += [printable(note) for note in json.loads(ds.attrs["notes"]) if note.startswith("p_value")]
    return "\n".join(lines)
