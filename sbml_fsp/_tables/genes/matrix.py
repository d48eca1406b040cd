"""Counts of cells by genes, kept sparse and in the smallest type that holds them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._kernels.jit import Floats, Ints
from ..counts import Tally, are_no_counts, no_count
from ..files import require_memory

PIECE = 4_000_000  # values that are handled at once
MAIN = "X"  # the layer that is read unless another is named


@dataclass(frozen=True)
class Layer:
    """A matrix that has not been read yet, and its labels."""

    name: str
    cells: pd.Index
    genes: Sequence[str]
    pieces: Callable[[], Iterable[Any]]  # dense or sparse, each with all genes of the next few cells
    about_cells: Callable[[str], pd.Series | None] = lambda _: None  # finds a column that is no gene
    notes: Sequence[str] = ()
    place: Callable[[int, int], str] | None = None  # of a cell's count of a gene, if a line says it better


Layers = Mapping[str, Callable[[], Layer]]


class NoCountsError(ValueError):
    """A value is fractional or negative."""


class Matrix(NamedTuple):
    """Blocks of cells, which are never joined, since that would take their memory twice. NaN is a missing count."""

    blocks: list[Any]

    def of(self, genes: Ints) -> "Matrix":
        return Matrix([block[:, genes] for block in self.blocks])

    def column(self, gene: int) -> Floats:
        spans = [(block, slice(block.indptr[gene], block.indptr[gene + 1])) for block in self.blocks]
        parts = [np.bincount(block.indices[span], block.data[span], block.shape[0]) for block, span in spans]
        return np.concatenate(parts, dtype=np.float64)

    def tally(self, gene: int, chances: Floats | None) -> Tally:
        """`chances` are those of capture, if each cell has its own."""
        counts = self.column(gene)
        if chances is None:
            # Most counts are 0, and need no sorting.
            seen, weights = np.unique(counts[counts > 0], return_counts=True)
            if n_zeros := np.count_nonzero(counts == 0):
                seen, weights = np.append(0.0, seen), np.append(n_zeros, weights)
            own = np.full(len(seen), np.nan)
        else:
            pairs, weights = np.unique((counts + 1j * chances)[~np.isnan(counts)], return_counts=True)
            seen, own = pairs.real, pairs.imag
        return Tally(0, (0,), seen.astype(np.int64)[:, None], weights.astype(np.float64), own[:, None])

    def largest(self) -> Floats:
        """Of each gene. NaN if no cell has a count of it."""
        largest = np.full(self.blocks[0].shape[1], np.nan)
        for block in self.blocks:
            sizes = np.diff(block.indptr)
            own = np.where(sizes < block.shape[0], 0.0, np.nan)
            own[sizes > 0] = np.fmax(own[sizes > 0], np.fmax.reduceat(block.data, block.indptr[:-1][sizes > 0]))
            largest = np.fmax(largest, own)
        return largest


def in_pieces(matrix: Any) -> Iterator[Any]:
    """Of anything that has a shape and slices by rows, whether in memory or on disk."""
    if getattr(matrix, "format", "csr") != "csr":
        yield matrix
        return
    n_cells, n_genes = matrix.shape
    step = max(1, PIECE * n_cells // max(getattr(matrix, "nnz", n_cells * n_genes), 1))
    for first in range(0, n_cells, step):
        piece = matrix[first : first + step]
        yield piece.compute() if hasattr(piece, "compute") else piece


def read_matrix(layer: Layer) -> Matrix:
    blocks: list[Any] = []
    for block in checked_blocks(layer):
        require_memory(10 * block.data.nbytes * (block.nnz <= 2 * PIECE), layer.name)
        blocks.append(block)
    return Matrix(blocks)


def checked_blocks(layer: Layer) -> Iterator[Any]:
    first = 0
    for piece in layer.pieces():
        block = shrunk(piece)
        if (wrong := _first_wrong(block.data)) is not None:
            cell, gene = first + int(block.indices[wrong]), int(np.searchsorted(block.indptr, wrong, "right")) - 1
            where = f"{layer.name}, cell {str(layer.cells[cell])!r}, gene {layer.genes[gene]!r}"
            value = no_count(float(block.data[wrong]))
            raise NoCountsError(f"{layer.place(cell, gene) if layer.place else where}: {value}")
        first += block.shape[0]
        yield block


def shrunk(piece: Any) -> Any:
    """By columns. It may share memory with `piece`, and changes nothing there."""
    if not sparse.issparse(piece):
        piece = np.ma.filled(piece.astype(np.float64), np.nan) if np.ma.isMaskedArray(piece) else np.asarray(piece)
        piece = piece.astype(np.float32) if piece.dtype == np.float16 else piece  # which SciPy does not take
    block = sparse.csc_array(piece)
    index: Any = np.int32 if max(block.nnz, *block.shape) < 2**31 else np.int64
    indices, starts = (own.astype(index, copy=False) for own in (block.indices, block.indptr))
    return sparse.csc_array((narrowed(block.data), indices, starts), block.shape)


def narrowed(data: Any) -> Any:
    """In the smallest type of integer, if all are counts."""
    if not len(data) or _first_wrong(data) is not None or np.isnan(top := data.max()):
        return data
    return data.astype(np.min_scalar_type(int(top)), copy=False)


def _first_wrong(data: Any) -> int | None:
    for first in range(0, len(data), PIECE):
        if (are_wrong := are_no_counts(data[first : first + PIECE])).any():
            return first + int(are_wrong.argmax())
    return None
