"""One model, fitted to each gene of a table."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import FspError
from ..._host.interrupts import interrupts_held
from ..._inference.estimates import LikelihoodSurface, StoppedError, maximize, uncertainty
from ..._inference.likelihood_function import LikelihoodFunction
from ..._inference.search import Box, Climb
from ..._kernels.jit import Floats
from ..._model import Model, Source
from ..._network.naming import find_id
from ..._relative_solver.accuracy import Effort
from ..._tables.cells import GeneLayout, read_genes
from ..._tables.numbers import check_counts
from ..arguments import Initial, Settings
from ..workers import Stop, run_all
from .design import Condition, Design, capture_settings, checked_chance, checkpoint_for, make_design
from .experiment import Free, check_tol, label_inference, read_free
from .measured import group_of, numbers_in, place_in

_CHUNK = 100  # genes that share their states. It is fixed, so that results do not depend on the number of workers.


class _Gene(NamedTuple):
    estimate: Any = math.nan
    standard_error: Any = math.nan
    at_bound: Any = False
    log_likelihood: float = math.nan
    failure: str = ""


@dataclass(frozen=True)
class _Job:
    design: Design
    names: list[str]
    box: Box
    chances: Floats  # (cells, 1): of capture, if each cell has its own
    tol: float
    stop: Stop

    @cached_property
    def most_states(self) -> float:
        """By default it follows from the memory of the process that asks, which may be a worker."""
        return self.design.most_states(None)


def fit_genes(
    model: Model | Source,
    table: pd.DataFrame | str | os.PathLike[str],
    species: str,
    free: Free,
    *,
    capture: Any = None,
    client: Any = None,
    layout: GeneLayout = None,
    tol: float = 0.01,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit the steady state of one species to the counts of each gene.

    Where a gene has no fit, `failure` says why. A `KeyboardInterrupt` has the finished genes as its `partial`.

    Args:
        table: A DataFrame of cells by genes, as `AnnData.to_df()` gives it, or a path. An empty value is missing.
        species: The one that was counted.
        capture: The chance that a molecule is seen: a number, a parameter, a column, or a value for each cell.
        layout: "genes_in_rows" or "genes_in_columns", where the names in a file do not tell.
        max_states, timeout: For each gene.
        model, tol, parameters, initial: As for `Likelihood`.
        free, client, threads, progress: As for `Likelihood.fit`.
    """
    settings = Settings(
        tol=1e-6,
        parameters=parameters,
        initial=initial,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    check_tol(tol)
    model = settings.model_from(model)
    species = find_id(species, model._network.amounts, model._network.labels)
    genes, counts, chances, shared = _read(table, layout, capture_settings(capture, [species], model)[0])
    design = make_design(model, settings, [species], [Condition({}, None)], [shared])
    names, box = read_free(design, free)
    (condition,) = design.likelihood_function(names, names, []).conditions
    # A model that cannot be fitted fails here, and not once for each gene.
    condition.point(design.values | dict(zip(names, box.start, strict=True)), np.ones(len(names)))
    job = _Job(design, names, box, chances, tol, Stop(None))
    ds = _dataset(genes, _fit_all(job, counts, client), job)
    seen = "for each cell" if np.isfinite(chances).any() else shared
    ds = label_inference(design, ds, "gene_fits", {}, [], tol=tol, observe=species, capture=seen)
    job.stop.raise_with(ds, "the finished genes")
    return ds


def _fit_all(job: _Job, counts: Floats, client: Any) -> list[_Gene]:
    """In chunks. The genes of a chunk whose worker dies are tried again, one by one."""
    fits = [_Gene(failure="The run was interrupted before this gene.")] * counts.shape[1]
    order = np.argsort(np.nan_to_num(counts).max(axis=0), kind="stable")  # like genes need like states
    chunks = [order[first : first + _CHUNK] for first in range(0, len(order), _CHUNK)]
    while chunks:
        tables = [counts[:, chunk] for chunk in chunks]
        found = run_all(partial(_fit_chunk, job), tables, client, job.design.settings, "groups of genes", job.stop)
        for chunk, own in zip(chunks, found, strict=True):
            for gene, result in zip(chunk, own or [], strict=False):
                fits[gene] = result
        lost = [] if job.stop.interrupt else [chunk for chunk, own in zip(chunks, found, strict=True) if own is None]
        for gene in (gene for chunk in lost for gene in chunk):
            fits[gene] = _Gene(failure="The worker died each time that it was given this gene.")
        chunks = [single for chunk in lost if len(chunk) > 1 for single in np.split(chunk, len(chunk))]
    return fits


def _dataset(genes: list[str], fits: list[_Gene], job: _Job) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name in ("estimate", "standard_error", "at_bound"):
        rows = [np.broadcast_to(getattr(own, name), len(job.names)) for own in fits]
        variables[name] = ("gene", "parameter"), np.array(rows)
    for name in ("log_likelihood", "failure"):
        variables[name] = "gene", np.array([getattr(own, name) for own in fits])
    variables |= {"lower_bound": ("parameter", job.box.lower), "upper_bound": ("parameter", job.box.upper)}
    return xr.Dataset(variables, {"gene": np.array(genes, np.str_), "parameter": np.array(job.names, np.str_)})


def _read(table: Any, layout: GeneLayout, capture: Any) -> tuple[list[str], Floats, Floats, float | str | None]:
    """The genes, the (cells, genes) counts, and the chances of capture: for each cell, and shared."""
    if layout not in (None, "genes_in_rows", "genes_in_columns"):
        raise ValueError(f"layout must be 'genes_in_rows' or 'genes_in_columns', not {layout!r}.")
    if isinstance(table, str | os.PathLike):
        frame = read_genes(table, layout, capture if isinstance(capture, str) else None)
    elif isinstance(table, pd.DataFrame):
        frame = table.T if layout == "genes_in_rows" else table
    else:
        raise TypeError(f"table must be a pandas DataFrame of cells by genes, or a path, not {type(table).__name__}.")
    if isinstance(capture, str) and capture in frame.columns:
        capture, frame = numbers_in(frame, capture), frame.drop(columns=capture)
    if frame.empty:
        raise ValueError("The table is empty. It needs a row for each cell, and a column for each gene.")
    for gene in frame.columns[frame.columns.duplicated()]:
        raise ValueError(f"The table names the gene {gene!r} twice. Keep one, or add them up.")
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        counts = frame.to_numpy(np.float64, na_value=np.nan)
    else:
        counts = np.column_stack([numbers_in(frame, gene) for gene in frame])
    check_counts(counts, lambda flat: place_in(frame, flat // frame.shape[1], frame.columns[flat % frame.shape[1]]))
    if np.ndim(capture) == 0:
        return list(map(str, frame.columns)), counts, np.full((len(frame), 1), np.nan), checked_chance(capture)
    chances = np.asarray(capture.reindex(frame.index) if isinstance(capture, pd.Series) else capture, np.float64)
    if chances.shape != (len(frame),) or not np.all((chances >= 0) & (chances <= 1)):
        raise ValueError(
            f"capture must have a chance from 0 to 1 for each of the {len(frame):,} cells; a Series, by their labels."
        )
    return list(map(str, frame.columns)), counts, chances[:, None], None


@interrupts_held()
def _fit_chunk(job: _Job, counts: Floats) -> list[_Gene]:
    likelihood, fits = job.design.likelihood_function(job.names, job.names, []), list[_Gene]()
    with job.stop.catching():
        for column in counts.T:
            fits.append(_fit_gene(job, likelihood, column))
    return fits


def _fit_gene(job: _Job, likelihood: LikelihoodFunction, counts: Floats) -> _Gene:
    is_seen, box, timeout = ~np.isnan(counts), job.box, job.design.settings.timeout
    if not is_seen.any():
        return _Gene(failure="It has no counts.")
    likelihood = replace(likelihood, groups=[[group_of(0, (0,), counts[is_seen, None], job.chances[is_seen])[0]]])
    effort = Effort(job.tol, checkpoint_for(Stop(timeout).is_late, StoppedError), job.most_states, verifies=False)
    surface, state = LikelihoodSurface(likelihood, job.design.values, box, effort), Climb(box.to_search(box.start))
    try:
        maximize(surface, state, np.random.default_rng(0))
        if state.slope is None:
            return _Gene(failure=surface.complaint or "No point that was tried gives all its cells a probability.")
        found = surface.evaluate(state.x, effort)
    except StoppedError:
        return _Gene(failure=f"Stopped by the timeout of {timeout:g} s.")
    except (FspError, MemoryError) as error:
        return _Gene(failure=str(error) or "Out of memory.")
    values = box.to_values(state.x)
    spread = uncertainty(likelihood.information(found), box, values)
    failure = "" if state.has_converged else "The search did not converge."
    if not found.errors.sum() <= job.tol:
        failure = f"The error estimate is {found.errors.sum():.2g}, above tol."
    return _Gene(values, np.sqrt(spread.covariance.diagonal()), spread.at_bound, found.log_likelihood, failure)
