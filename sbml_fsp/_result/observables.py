"""What a user's word for a quantity means in a result, and how the quantity is shown."""

import json

import xarray as xr

from .._network.naming import find_id, shown


def labels_of(ds: xr.Dataset) -> dict[str, str]:
    """The SBML name of each id that has one. Files of version 1.0.0 have them only in their model."""
    if "names" not in ds.attrs and {"sbml", "settings"} <= ds.attrs.keys():
        from .formulas import stored_model

        return dict(stored_model(ds)._network.labels)
    return dict(json.loads(ds.attrs.get("names", "{}")))


def observable(ds: xr.Dataset, text: str) -> str:
    """The id for a species' name. Anything else stays as it is, to be read as a formula."""
    counted = [name.removeprefix("marginal_") for name in map(str, ds.data_vars) if name.startswith("marginal_")]
    if not counted:
        raise ValueError("This dataset holds no distributions of counts.")
    if text in counted or not isinstance(text, str):
        return text
    species = ds["species"].values.ravel().tolist() if "species" in ds.coords else []
    return find_id(text, {*counted, *species}, labels_of(ds))


def title_of(ds: xr.Dataset, name: str) -> str:
    return shown(name, labels_of(ds))
