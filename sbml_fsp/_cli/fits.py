"""The commands that fit a model to cells."""

from argparse import Namespace

import pandas as pd

from .._analyses.fitting.genes import fit_genes
from .._analyses.fitting.likelihood import Likelihood
from .._analyses.fitting.measured import condition_name, find_column
from .._errors import LimitError, unknown_name
from .._tables.cells import read_by_line
from .running import connect, once_each, prepare, run


def fit_command(arguments: Namespace) -> None:
    model, options = prepare(arguments)
    limits = {name: options.pop(name, None) for name in ("timeout", "threads")}
    cells = _selected(read_by_line(arguments.table, arguments.layout), arguments.where)
    observe, capture = once_each(arguments.observe, "--observe") or None, once_each(arguments.capture, "--capture")
    options |= {} if arguments.t0 is None else {"t0": arguments.t0}
    likelihood = Likelihood(model, cells, observe, capture=capture, **options)
    free = once_each(arguments.free, "--free")
    with connect(arguments.scheduler) as client:
        run(
            arguments,
            lambda: likelihood.fit(free, starts=arguments.starts, seed=arguments.seed, client=client, **limits),
        )


def fit_genes_command(arguments: Namespace) -> None:
    (model, options), free = prepare(arguments), once_each(arguments.free, "--free")
    options |= {"capture": arguments.capture, "layout": arguments.layout}
    with connect(arguments.scheduler) as client:
        ds = run(arguments, lambda: fit_genes(model, arguments.table, free=free, client=client, **options))
    if failures := int((ds["failure"] != "").sum()):
        raise LimitError(f"{failures} of {ds.sizes['gene']} genes have no proper fit. The variable `failure` says why.")


def _selected(cells: pd.DataFrame, wanted: list[tuple[str, str]]) -> pd.DataFrame:
    """A column that is named several times may have any of its values."""
    for name in dict(wanted):
        if (column := find_column(cells, name)) is None:
            raise ValueError(unknown_name("column", name, map(str, cells.columns), owner="table"))
        values, allowed = cells[column].map(condition_name), [condition_name(v) for own, v in wanted if own == name]
        for value in set(allowed) - set(values):
            raise ValueError(f"No cell has {name} = {value}. It has the values {', '.join(values.unique()[:12])}.")
        cells = cells[values.isin(allowed)]
    return cells
