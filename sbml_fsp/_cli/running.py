"""What the commands share: reading the model and the flags, and delivering a result."""

import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from .._errors import LimitError
from .._host.interrupts import interrupts_held
from .._model import Model, load
from .._network.naming import by_id
from .._result.joining import join_in_time
from .output import check_writable, has_content, summary, write, write_table

_CONNECTION_TIMEOUT = 10  # seconds


def prepare(
    arguments: Namespace, stored: dict[str, Any] | None = None, earlier: xr.Dataset | None = None
) -> tuple[Model, dict[str, Any]]:
    """The model, and the keywords that every analysis takes. `stored` are the settings of an earlier run."""
    stored = stored or {}
    check_writable(
        [arguments.output, arguments.csv],
        [Path(path) for path in (arguments.model, getattr(arguments, "table", None)) if path],
    )
    if earlier is not None:
        check_writable([arguments.csv], [arguments.resume])
    source = earlier.attrs["sbml"] if earlier is not None and not arguments.model else arguments.model
    model = load(source, **reading(arguments, stored))
    network = model._network
    values = by_id(once_each(arguments.set, "--set"), {*network.parameters, *network.species}, network.labels)
    options: dict[str, Any] = {
        "parameters": {name: value for name, value in values.items() if name not in model.species},
        "initial": {name: value for name, value in values.items() if name in model.species},
    }
    if getattr(arguments, "from_steady_state", False):
        if options["initial"] or earlier is not None:
            raise ValueError(
                "--from-steady-state brings its own counts, so it goes with no --resume and no count in --set."
            )
        options["initial"] = "steady"
    if model._time_course and earlier is None and "t_end" in arguments:  # a steady state has no clock
        options["t0"] = model._time_course.initial_time
        model = model._with_origin(options["t0"])
    flags = ("tol", "rtol", "unless", "until", "species", "max_states", "timeout", "threads")
    limits = {name: getattr(arguments, name, None) for name in flags}
    return model, options | {name: value for name, value in limits.items() if value is not None}


def reading(arguments: Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    return {
        "system_size": stored.get("system_size") if arguments.system_size is None else arguments.system_size,
        "reversible": once_each(arguments.reversible, "--reversible") or stored.get("reversible"),
        "combinatorial": arguments.combinatorial or stored.get("combinatorial", False),
        "invalid_rates": "repair" if arguments.repair_rates else stored.get("invalid_rates", "stop"),
    }


def run(arguments: Namespace, compute: Callable[[], xr.Dataset], earlier: xr.Dataset | None = None) -> xr.Dataset:
    """Compute a result and deliver it, or as much of it as there is when the run is stopped."""
    began = time.monotonic()

    @interrupts_held(to_the_end=True)
    def deliver(ds: xr.Dataset) -> None:
        text = summary(ds, time.monotonic() - began)
        ds = ds if earlier is None else join_in_time(earlier, ds)
        if arguments.output:
            write(arguments.output, lambda path: ds.to_netcdf(path, engine="netcdf4"))
        if arguments.csv:
            write(arguments.csv, lambda path: write_table(ds, path))
        written = " and ".join(str(path) for path in (arguments.output, arguments.csv) if path)
        print(text, f"Wrote {written}." if written else "Add -o FILE to save the result.", sep="\n")

    try:
        result = compute()
    except (LimitError, KeyboardInterrupt) as stop:
        partial = getattr(stop, "partial", None)
        if partial is not None and has_content(partial):  # an empty result must not replace a file
            deliver(partial)
        raise
    deliver(result)
    return result


def once_each(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{flag} names an id twice: {', '.join(name for name, _ in pairs)}.")
    return dict(pairs)


def connect(address: str | None) -> Any:
    """A context manager that gives a Dask client, or None."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install it with: pip install 'sbml-fsp[dask]'") from None
    try:
        return Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
    except OSError as error:
        raise OSError(f"No Dask scheduler answers at {address}: {error}") from None
