"""The draws of a posterior, as ArviZ and a spreadsheet take them."""

from typing import Any

import pandas as pd
import xarray as xr

from .._inference.posterior.agreement import common_part
from .._inference.posterior.libraries import library

_DIMENSIONS = ("chain", "draw", "parameter")
_TOTAL = "total_log_likelihood"  # ArviZ would take `log_likelihood` for that of each cell


def whole(ds: xr.Dataset) -> xr.Dataset:
    """With any dimension that `sel` has taken away."""
    if "samples" not in ds.data_vars:
        raise ValueError("Only the result of Likelihood.sample holds draws from a posterior.")
    restored = {
        name: ds[name].expand_dims([d for d in dimensions if d not in ds.dims]).transpose(*dimensions)
        for name, dimensions in (("samples", _DIMENSIONS), ("log_likelihood", _DIMENSIONS[:2]))
    }
    return xr.Dataset({name: own.reset_coords(drop=True) for name, own in restored.items()}, attrs=ds.attrs)


def _by_name(ds: xr.Dataset) -> xr.Dataset:
    """A variable for each parameter."""
    taken = {"chain", "draw", "log_likelihood"}
    names = [f"parameter_{name}" if name in taken else name for name in ds["parameter"].values.tolist()]
    return ds["samples"].drop_attrs().assign_coords(parameter=names).to_dataset("parameter")


def to_arviz(ds: xr.Dataset) -> Any:
    ds, arviz = whole(ds), library("arviz")
    chains, length = common_part(ds["log_likelihood"].notnull().values)
    ds = ds.isel(chain=chains, draw=slice(length))
    groups = {"posterior": _by_name(ds), "sample_stats": ds["log_likelihood"].to_dataset(name=_TOTAL)}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def table_of_draws(ds: xr.Dataset) -> pd.DataFrame:
    return _by_name(ds).assign(log_likelihood=ds["log_likelihood"]).to_dataframe().dropna().reset_index()
