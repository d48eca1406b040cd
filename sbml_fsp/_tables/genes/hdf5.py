"""The HDF5 files of anndata, Cell Ranger and loompy, told apart by what they hold."""

import html
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from ..files import File
from ..titles import listed
from .arrangement import GeneLayout
from .features import only_genes
from .matrix import MAIN, Layer, Layers, in_pieces
from .scverse import h5ad_layers
from .stored import SparseRows, Transposed

_LOOM_GENES = ("Gene", "var_names", "gene_names", "GeneName", "gene_name", "Accession")
_LOOM_CELLS = ("CellID", "obs_names", "cell_names", "Barcode")


@contextmanager
def hdf5_layers(file: File, layout: GeneLayout) -> Iterator[Layers]:
    try:
        import anndata  # noqa: F401
        import h5py
    except ImportError:
        raise ValueError(
            f"{file.name} is an HDF5 file, which needs anndata and h5py. Install them with: "
            "pip install 'sbml-fsp[single-cell]'"
        ) from None
    try:
        with h5py.File(file.path, "r") as root:
            yield _layers(root, file.name, layout)
    except Exception as error:  # h5py and anndata have no one class for a damaged file
        if type(error) is ValueError or isinstance(error, MemoryError):
            raise
        raise ValueError(
            f"{file.name} cannot be read: {error}. It may be damaged or open for writing. Copy or save it again."
        ) from error


def _layers(root: Any, name: str, layout: GeneLayout) -> Layers:
    if "mod" in root:
        raise ValueError(f"{name} is a MuData file. Pass one of its modalities, as mudata.read_h5mu(path)['rna'].")
    if "obs" in root and "var" in root:
        return h5ad_layers(root, name, layout)
    if "matrix" in root and "row_attrs" in root:
        paths = {MAIN: "matrix"} | {key: f"layers/{key}" for key in root.get("layers", ())}
        return {key: partial(_loom, root, name, key, paths) for key in paths}
    # Before version 3, Cell Ranger wrote a group for each genome.
    if groups := [key for key in root if f"{key}/barcodes" in root and f"{key}/indptr" in root]:
        return {MAIN if key == "matrix" else key: partial(_cell_ranger, root[key], name) for key in groups}
    raise ValueError(
        f"{name} is an HDF5 file with {listed(root) or 'nothing'} in it, but none of anndata, loompy or Cell Ranger. "
        "Save its counts as .h5ad."
    )


def _texts(dataset: Any) -> list[str]:
    return [own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in dataset[()].tolist()]


def _require_labels(name: str, shape: tuple[int, ...], cells: list[str], genes: list[str]) -> None:
    if shape != (len(cells), len(genes)):
        raise ValueError(
            f"{name} has a matrix of the shape {shape}, but {len(cells):,} cells and {len(genes):,} genes."
        )


def _cell_ranger(group: Any, name: str) -> Layer:
    n_genes, n_cells = group["shape"][()].tolist()
    cells, genes = _texts(group["barcodes"]), _texts(group["features/name" if "features" in group else "gene_names"])
    _require_labels(name, (n_cells, n_genes), cells, genes)
    layer = Layer(name, pd.Index(cells), genes, partial(in_pieces, SparseRows(group, (n_cells, n_genes))))
    return only_genes(layer, _texts(group["features/feature_type"])) if "features/feature_type" in group else layer


def _loom(root: Any, name: str, key: str, paths: dict[str, str]) -> Layer:
    matrix, about = Transposed(root[paths[key]]), root.get("col_attrs", {})
    cells, genes = _names(about, _LOOM_CELLS, matrix.shape[0]), _names(root["row_attrs"], _LOOM_GENES, matrix.shape[1])
    _require_labels(name, matrix.shape, cells, genes)
    notes = [f"Layers not used: {listed(own for own in paths if own != key)}."] * (len(paths) > 1)
    if not any(own in root["row_attrs"] for own in _LOOM_GENES):
        notes.append("The genes are numbered, since it has no row attribute 'Gene'.")

    def about_cells(column: str) -> pd.Series | None:
        return pd.Series(about[column][()]) if column in list(about) else None

    name = name if key == MAIN else f"the layer {key!r} of {name}"
    return Layer(name, pd.Index(cells), genes, partial(in_pieces, matrix), about_cells, notes)


def _names(attributes: Any, keys: tuple[str, ...], n: int) -> list[str]:
    """Loom writes what is not ASCII as XML entities."""
    found = [attributes[key] for key in keys if key in attributes]
    return list(map(html.unescape, _texts(found[0]))) if found else list(map(str, range(n)))
