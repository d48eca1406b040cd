"""AnnData, in memory or as .h5ad. It carries its own layout, so nothing is inferred."""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import pandas as pd

from ..titles import listed
from .arrangement import GeneLayout
from .matrix import MAIN, Layer, Layers, in_pieces
from .stored import on_demand


def is_anndata(table: object) -> bool:
    return isinstance(table, getattr(sys.modules.get("anndata"), "AnnData", ()))


def anndata_layers(adata: Any, name: str, layout: GeneLayout) -> Layers:
    _require_cells_in_rows(name, layout)
    found: dict[str, Callable[[], tuple[Any, pd.Index]]] = {}
    if adata.X is not None:
        found[MAIN] = lambda: (adata.X, adata.var_names)
    if adata.raw is not None:
        found["raw"] = lambda: (adata.raw.X, adata.raw.var_names)
    for key in (key for key in adata.layers if key is not None):  # newer versions list X so
        found[key] = partial(lambda key: (adata.layers[key], adata.var_names), key)
    return {key: partial(_layer, name, key, list(found), lambda: adata.obs, own) for key, own in found.items()}


def h5ad_layers(root: Any, name: str, layout: GeneLayout) -> Layers:
    """Only the layer that is asked for is read, where anndata would read them all."""
    _require_cells_in_rows(name, layout)
    paths = {MAIN: ("X", "var"), "raw": ("raw/X", "raw/var") if "raw" in root else ("raw.X", "raw.var")}
    paths |= {key: (f"layers/{key}", "var") for key in root.get("layers", ())}
    paths = {key: own for key, own in paths.items() if own[0] in root}
    obs = cache(lambda: _frame(root["obs"]))

    def read(matrix: str, var: str) -> tuple[Any, pd.Index]:
        return root[matrix], _frame(root[var]).index

    return {key: partial(_layer, name, key, list(paths), obs, partial(read, *own)) for key, own in paths.items()}


def _require_cells_in_rows(name: str, layout: GeneLayout) -> None:
    if layout == "genes_in_rows":
        raise ValueError(f"The genes of {name} are its `var`. Leave layout out; if they are its `obs`, pass adata.T.")


def _frame(element: Any) -> pd.DataFrame:
    from anndata import OldFormatWarning
    from anndata.io import read_elem

    with warnings.catch_warnings(action="ignore", category=OldFormatWarning):
        stored = read_elem(element)
    if isinstance(stored, pd.DataFrame):
        return stored
    # Before version 0.7 it was an array of records, with the names first.
    names = [own.decode() if isinstance(own, bytes) else str(own) for own in stored[stored.dtype.names[0]]]
    return pd.DataFrame({key: list(stored[key]) for key in stored.dtype.names[1:]}, names)


def _layer(
    name: str, key: str, keys: list[str], obs: Callable[[], pd.DataFrame], read: Callable[[], tuple[Any, pd.Index]]
) -> Layer:
    (stored, genes), about = read(), obs()
    matrix, name = on_demand(stored), f"{'X' if key == MAIN else f'the layer {key!r}'} of {name}"
    if tuple(matrix.shape) != (len(about), len(genes)):
        raise ValueError(f"{name} has the shape {matrix.shape}, but {len(about):,} cells and {len(genes):,} genes.")
    notes = [f"Layers not used: {listed(own for own in keys if own != key)}."] * (len(keys) > 1)
    return Layer(name, about.index, list(map(str, genes)), partial(in_pieces, matrix), about.get, notes)
