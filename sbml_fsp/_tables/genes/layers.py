"""Several counts of each gene in each cell, such as unspliced and spliced, matched by their labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.jit import Floats, Ints
from ..._sets.keys import unique_rows
from ..counts import Tally
from ..titles import counted, listed
from .matrix import Matrix
from .table import GeneTable


class MatchedLayers(NamedTuple):
    """A matrix for each quantity. All have the genes of the first, in its order."""

    matrices: list[Matrix]
    cells: list[Ints | None]  # where each has the cells of the first, unless they are in the same order
    outputs: Ints | None = None  # the number of each cell's time, if they have several
    covariates: Floats | None = None  # (cells, parameters)

    def of(self, genes: Ints) -> "MatchedLayers":
        return self._replace(matrices=[matrix.of(genes) for matrix in self.matrices])

    def largest(self) -> Floats:
        """Of each gene. NaN if no cell has a count of it."""
        return np.asarray(np.fmax.reduce([matrix.largest() for matrix in self.matrices]))

    def tallies(self, gene: int, chances: Floats | None) -> list[Tally]:
        """One for each time, and each choice of layers in which some cells have counts.

        `chances` are the (cells, quantities) ones of capture, with NaN for a quantity whose cells share theirs.
        """
        if len(self.matrices) == 1 and self.outputs is None and self.covariates is None:
            tally = self.matrices[0].tally(gene, None if chances is None else chances[:, 0])
            return [tally] * (len(tally.weights) > 0)
        columns = (matrix.column(gene) for matrix in self.matrices)
        counts = np.column_stack([c if own is None else c[own] for c, own in zip(columns, self.cells, strict=True)])
        is_seen, tallies = ~np.isnan(counts), []
        for pattern in is_seen[:1] if is_seen.all() else np.unique(is_seen[is_seen.any(axis=1)], axis=0):
            cells, chosen = np.flatnonzero((is_seen == pattern).all(axis=1)), tuple(np.flatnonzero(pattern).tolist())
            outputs = np.zeros(len(cells), np.int64) if self.outputs is None else self.outputs[cells]
            for output in np.flatnonzero(np.bincount(outputs)).tolist():
                tallies.append(self._tally(output, chosen, cells[outputs == output], counts, chances))
        return tallies

    def _tally(
        self, output: int, chosen: tuple[int, ...], cells: Ints, counts: Floats, chances: Floats | None
    ) -> Tally:
        own = counts[cells[:, None], chosen].astype(np.int64)
        known = np.full(own.shape, np.nan) if chances is None else chances[cells[:, None], chosen]
        covariates = np.empty((len(cells), 0)) if self.covariates is None else self.covariates[cells]
        is_plain = chances is None and self.covariates is None
        distinct, places = unique_rows(own if is_plain else np.hstack([own, _ranks(np.hstack([known, covariates]))]))
        first = np.empty(len(distinct), np.int64)
        first[places] = np.arange(len(places))
        return Tally(
            output, chosen, own[first], np.bincount(places).astype(np.float64), known[first], covariates[first]
        )


def _ranks(values: Floats) -> Ints:
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def matched_layers(tables: Sequence[GeneTable]) -> MatchedLayers:
    first, matrices, cells = tables[0], [], []
    for table in tables:
        genes = _order(first.genes, table.genes, "gene", first, table)
        if genes is not None and len(set(table.written)) < len(table.written):
            raise ValueError(_ambiguous("gene", first, table))
        matrices.append(table.counts if genes is None else table.counts.of(genes))
        cells.append(_order(list(map(str, first.cells)), list(map(str, table.cells)), "cell", first, table))
    return MatchedLayers(matrices, cells)


def _order(wanted: list[str], given: list[str], noun: str, first: GeneTable, table: GeneTable) -> Ints | None:
    """Where each of the wanted labels is among the given ones. None if they are the same."""
    if wanted == given:
        return None
    for own, other, having, lacking in ((wanted, set(given), first, table), (given, set(wanted), table, first)):
        if missing := [label for label in own if label not in other]:
            raise ValueError(
                f"The layers must have the same {noun}s, but {having.name} has {counted(len(missing), noun)} that "
                f"{lacking.name} lacks: {listed(missing)}. Keep those that all layers have."
            )
    if not len(wanted) == len(given) == len(set(given)):
        raise ValueError(_ambiguous(noun, first, table))
    return np.asarray(pd.Index(given).get_indexer(pd.Index(wanted)), np.int64)


def _ambiguous(noun: str, first: GeneTable, table: GeneTable) -> str:
    return (
        f"The {noun}s of {first.name} and {table.name} cannot be matched: their order differs, and some labels are "
        "repeated. Make the labels unique, or put both in one order."
    )
