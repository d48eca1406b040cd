"""What each command does."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from .._analyses.arguments import Settings
from .._analyses.ensemble import ensemble
from .._analyses.first_passage import first_passage
from .._analyses.mean_passage_time import mean_passage_time
from .._analyses.posing import pose
from .._analyses.probability import probability
from .._analyses.steady_state import steady_state
from .._analyses.sweep import sweep
from .._analyses.time_course import solve
from .._errors import LimitError
from .._host.writing import printable
from .._kernels.jit import Floats
from .._model import Model, load_quietly, reading_of
from .._result.files import open_result
from .._sampler.forecast import forecast
from .._solver.fixed import FixedStep
from .._solver.monitor import Monitor
from .fits import fit_command, fit_genes_command
from .output import check_writable, write
from .running import connect, once_each, prepare, reading, run

_DEFAULT_POINTS, _MOST_POINTS = 31, 1_000_000


def _solve(arguments: Namespace) -> None:
    earlier = _open(arguments.resume) if arguments.resume else None
    if earlier is None and arguments.model is None:
        raise ValueError("Name a MODEL, or a result to --resume.")
    if earlier is not None and not (earlier.sizes.get("time") and "error_bound" in earlier.data_vars):
        raise ValueError(f"{arguments.resume} holds no finished output time to continue from.")
    stored = json.loads(earlier.attrs["settings"]) if earlier is not None else {}
    model, options = prepare(arguments, stored, earlier)
    options["joint"] = not arguments.no_joint
    if arguments.fixed_step:
        dt, alpha, expansion = arguments.fixed_step
        options["method"] = FixedStep(dt, alpha, int(expansion) if expansion.is_integer() else expansion)
    if earlier is None:
        run(arguments, lambda: solve(model, _times(arguments, model), **options))
        return
    if options["initial"]:
        raise ValueError("--resume brings its own counts, so --set can change parameters only.")
    options |= {"initial": earlier, "parameters": stored["parameters"] | options["parameters"]}
    # The earlier run's error carries on, so by default this one may add as much again.
    options.setdefault("tol", min(stored["tol"] + float(earlier["error_bound"].max()), 0.999))
    in_place = arguments.output and arguments.output.resolve() == arguments.resume.resolve()
    unchanged = model._sbml == earlier.attrs["sbml"] and all(
        reading_of(stored)[key] == value for key, value in model._options.items()
    )
    if in_place and (
        arguments.no_joint or arguments.species or not unchanged or options["parameters"] != stored["parameters"]
    ):
        raise ValueError(
            "One file holds one model, one set of parameters and every joint distribution. Write to another."
        )
    times = _times(arguments, model, float(earlier["time"][-1]))
    run(arguments, lambda: solve(model, times, **options), earlier if in_place else None)


def _steady_state(arguments: Namespace) -> None:
    model, options = prepare(arguments)
    run(arguments, lambda: steady_state(model, joint=not arguments.no_joint, **options))


def _first_passage(arguments: Namespace) -> None:
    if arguments.mean and (arguments.t_end, arguments.points, arguments.tol) != (None, None, None):
        raise ValueError("--mean takes no --t-end, --points or --tol. Its accuracy is set by --rtol.")
    if arguments.tol is not None and arguments.rtol is not None:
        raise ValueError("--rtol takes the place of --tol. Give one of them.")
    model, options = prepare(arguments)
    if arguments.mean:
        run(arguments, lambda: mean_passage_time(model, arguments.condition, **options))
    else:
        run(arguments, lambda: first_passage(model, arguments.condition, _times(arguments, model), **options))


def _probability(arguments: Namespace) -> None:
    if arguments.t_end is None and arguments.points is not None:
        raise ValueError("--points needs --t-end. Without both, the probability is that in the steady state.")
    model, options = prepare(arguments)
    times = None if arguments.t_end is None else _times(arguments, model)
    run(arguments, lambda: probability(model, arguments.condition, times, **options))


def _sweep(arguments: Namespace) -> None:
    (model, options), over = prepare(arguments), once_each(arguments.over, "--over")
    if arguments.steady_states and (arguments.t_end, arguments.points) != (None, None):
        raise ValueError("--steady-states takes neither --t-end nor --points.")
    times = None if arguments.steady_states else _times(arguments, model)
    with connect(arguments.scheduler) as client:
        ds = run(arguments, lambda: sweep(model, times, over, client=client, **options))
    if failures := int((ds["failure"] != "").sum()):
        raise LimitError(f"{failures} of {ds['failure'].size} points stopped early. The variable `failure` says why.")


def _ensemble(arguments: Namespace) -> None:
    model, options = prepare(arguments)
    options |= {"runs": arguments.runs, "seed": arguments.seed, "joint": not arguments.no_joint}
    with connect(arguments.scheduler) as client:
        run(arguments, lambda: ensemble(model, _times(arguments, model), client=client, **options))


def _check(arguments: Namespace) -> None:
    model, _ = load_quietly(arguments.model, **reading(arguments, {}))
    print(model)
    if arguments.t_end is not None:
        problem = pose(model, arguments.t_end, Settings(tol=arguments.tol, species=arguments.species)).problem
        found = forecast(problem, Monitor(problem.network, None, None).capacity(), model._options["system_size"])
        failed = "The pilot runs failed or got nowhere. `sbml-fsp ensemble` says why."
        print(f"\nForecast to t = {arguments.t_end:g}\n  {printable(found.text) if found else failed}")


def _plot(arguments: Namespace) -> None:
    from .._result.plots import overview

    path = arguments.output or arguments.result.with_suffix(".png")
    check_writable([path], [arguments.result])
    figure = overview(_open(arguments.result))
    write(path, lambda temporary: figure.savefig(temporary, format=path.suffix[1:] or "png", dpi=130))
    print(f"Wrote {path}.")


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "solve": _solve,
    "check": _check,
    "ensemble": _ensemble,
    "fit": fit_command,
    "fit-genes": fit_genes_command,
    "plot": _plot,
    "steady-state": _steady_state,
    "first-passage": _first_passage,
    "probability": _probability,
    "sweep": _sweep,
}


def _times(arguments: Namespace, model: Model, resumed_at: float | None = None) -> Floats:
    """The output times. What the flags leave open comes from the model's SED-ML, if it has any."""
    course, end, points = model._time_course, arguments.t_end, arguments.points
    if end is None:
        if course is None:
            raise ValueError("--t-end is required, since the model does not come with one SED-ML time course.")
        end = course.end
    if points is None:
        points = course.points if course else _DEFAULT_POINTS
    start = resumed_at if resumed_at is not None else course.initial_time if course else 0.0
    if not start < end < math.inf:
        raise ValueError(f"--t-end must be finite and after the start at t = {start:g}, not {end:g}.")
    if not 1 <= points <= _MOST_POINTS:
        raise ValueError(f"--points must be from 1 to {_MOST_POINTS:,}, not {points}.")
    if course and start < course.output_start < end:
        start = course.output_start
    return np.linspace(start if points > 1 else end, end, points)


def _open(path: Path) -> xr.Dataset:
    try:
        return open_result(path)
    except OSError as error:
        raise ValueError(str(error)) from None
