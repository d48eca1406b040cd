"""Matrices in an HDF5 file, read a few cells at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..files import require_memory


@dataclass(frozen=True)
class SparseRows:
    group: Any  # with `data`, `indices` and `indptr`
    shape: tuple[int, int]

    @property
    def nnz(self) -> int:
        return len(self.group["data"])

    def __getitem__(self, rows: slice) -> Any:
        starts = self.group["indptr"][rows.start : rows.stop + 1].astype(np.int64)
        if len(self.group["indptr"]) != self.shape[0] + 1 or starts[-1] > self.nnz or (np.diff(starts) < 0).any():
            raise OSError("its sparse matrix does not fit its shape")
        require_memory(16 * int(starts[-1] - starts[0]), self.group.file.filename)
        data, indices = (self.group[part][starts[0] : starts[-1]] for part in ("data", "indices"))
        # SciPy trusts them, and would write outside its arrays.
        if len(indices) != len(data) or (len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]):
            raise OSError("its sparse matrix has entries outside its shape")
        index = np.int32 if max(len(data), self.shape[1]) < 2**31 else np.int64
        parts = data, indices.astype(index, copy=False), (starts - starts[0]).astype(index)
        return sparse.csr_array(parts, (len(starts) - 1, self.shape[1]))


@dataclass(frozen=True)
class Transposed:
    dataset: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.shape[::-1])

    def __getitem__(self, rows: slice) -> Any:
        return self.dataset[:, rows].T


def on_demand(matrix: Any) -> Any:
    """One of anndata's, in a form for `in_pieces`. What is stored by columns can only be read whole."""
    group = getattr(matrix, "group", matrix)  # of an AnnData that is backed by its file
    attributes = getattr(group, "attrs", {})
    kind = attributes.get("encoding-type", attributes.get("h5sparse_format", ""))[:3]
    if kind not in ("csr", "csc"):
        return matrix
    n_cells, n_genes = map(int, attributes["shape" if "shape" in attributes else "h5sparse_shape"])
    return (
        SparseRows(group, (n_cells, n_genes)) if kind == "csr" else SparseRows(group, (n_genes, n_cells))[0:n_genes].T
    )
