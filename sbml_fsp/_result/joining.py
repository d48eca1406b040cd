"""One time course out of a result and its continuation."""

import numpy as np
import xarray as xr

from .._sets.keys import unique_rows
from .files import COMPRESSION
from .statistics import common_levels


def join_in_time(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """Both hold joint distributions. The attributes are those of `later`."""
    later = later.isel(time=later["time"].values > earlier["time"].values[-1])
    parts = [part.sel(counted=later["counted"], counted_2=later["counted_2"]) for part in (earlier, later)]
    counts, positions = unique_rows(np.concatenate([part["counts"].values for part in parts]))
    places = np.split(positions, [earlier.sizes["state"]])
    axes = [name for name in map(str, later.coords) if name.startswith("count_")]
    levels = {name: common_levels([part[name].values for part in parts]) for name in axes}
    aligned = [
        part.drop_vars("counts")
        .assign_coords(state=own)
        .reindex(levels | {"state": np.arange(len(counts))}, fill_value=0.0)
        for part, own in zip(parts, places, strict=True)
    ]
    joined = xr.concat(aligned, "time", data_vars="all", join="outer").drop_vars("state")
    joined["counts"] = later["counts"].dims, counts, later["counts"].attrs
    joined["probability"].encoding = dict(COMPRESSION)
    return joined.assign_attrs(later.attrs)
