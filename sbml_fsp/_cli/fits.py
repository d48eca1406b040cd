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
    cells = _selected(read_by_line(arguments.table, arguments.layout), once_each(arguments.where, "--where"))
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


def _selected(cells: pd.DataFrame, wanted: dict[str, str]) -> pd.DataFrame:
    for name, value in wanted.items():
        if (column := find_column(cells, name)) is None:
            raise ValueError(unknown_name("column", name, map(str, cells.columns), owner="table"))
        values = cells[column].map(condition_name)
        if not (is_wanted := values == condition_name(value)).any():
            raise ValueError(f"No cell has {name} = {value}. It has the values {', '.join(values.unique()[:12])}.")
        cells = cells[is_wanted]
    return cells
