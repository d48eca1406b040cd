"""The distribution that a model settles to."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np
import xarray as xr

from .._errors import AccuracyWarning, LimitError, UnsupportedModelError, warn
from .._host.interrupts import interrupts_held
from .._host.machine import usable_cores
from .._kernels.team import Team
from .._model import Model, Source
from .._result.recorder import Recorder
from .._solver.adaptive import solve_adaptively
from .._solver.monitor import Monitor
from .._solver.run import Problem, Run, Snapshot
from .._solver.stationary import PROMISED_HORIZON, find_stationary
from .arguments import Initial, Settings
from .progress import progress_bar
from .time_course import labeller, pose

_END_OF_TIME = 1e30
_MOST_SWITCHES = 1000
_ROUNDING = 1e-14


def steady_state(
    model: Model | Source,
    *,
    tol: float = 1e-6,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    joint: bool = True,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The stationary distribution that is reached from the initial state, after any timed events.

    The result has the schema of `solve`'s without the time, and with `error_estimate` for `error_bound`.
    The keywords are those of `solve`.

    Raises:
        UnsupportedModelError: The rates never stop changing.
        LimitError: No steady state was found within the limits, as happens when there is none.
    """
    settings = Settings(tol, 0.0, parameters, initial, None, joint, max_states, timeout, threads, progress)
    return _steady_state(settings.model_from(model), settings)


@interrupts_held()
def _steady_state(model: Model, settings: Settings) -> xr.Dataset:
    tol = settings.tol
    model, problem = pose(model, _END_OF_TIME, settings)
    # Up to the last timed change, the time course decides how much ends in each closed class.
    problem = replace(problem, times=np.array([_last_change(problem)]), tol=tol / 2)
    with progress_bar(settings.progress, None) as report, Team(settings.threads or usable_cores()) as team:
        monitor = Monitor(
            model._network,
            settings.state_limit,
            settings.timeout,
            progress=lambda t, n, error: report(0, f"{n:,} states, error {error:.1e}"),
        )
        run = Run(problem, monitor, lambda snapshot, jumps: None, settings.warn, team)
        try:
            solve_adaptively(run)
            found = find_stationary(run, tol / 2, follow_to_limit=settings.max_states is not None)
        except (LimitError, MemoryError):
            raise LimitError(
                f"No steady state was found: the search was stopped by {monitor.last_limit or 'a lack of memory'}. "
                f"{monitor.spread()}If a species can grow without "
                "bound there is none: give it a decay, or follow it with solve. Otherwise raise max_states or "
                "timeout, or lower system_size."
            ) from None
    if found.horizon < PROMISED_HORIZON:
        warn(
            f"Modes that take over {found.horizon:.0e} lifetimes to reach were not looked for, because the state set "
            "would have been too large. If the model has one, this is not its steady state.",
            AccuracyWarning,
        )
    recorder = Recorder(problem.timeline, settings.joint)
    recorder.record(Snapshot(run.t, found.states.counts, found.p, run.ledger), run.jumps)
    ds = recorder.dataset().isel(time=0, drop=True)
    ds = ds.drop_vars(["error_bound", "pruned_mass", "leaked_mass", "integration_error"])
    ds["error_estimate"] = run.ledger.bound + found.error + _ROUNDING
    if ds["error_estimate"] > tol:
        warn(
            f"The error estimate is {ds['error_estimate'].item():.2g}, above tol = {tol:g}, "
            "because of the error that `initial` brought or of rounding.",
            AccuracyWarning,
        )
    finish = labeller(model, problem, settings, "steady_state", settled=run.t)
    return finish(ds, run.faults.notes).assign_attrs(horizon=found.horizon * found.lifetime)


def _last_change(problem: Problem) -> float:
    """The time from which the rates are constant."""
    timeline, network = problem.timeline, problem.timeline.network
    if network.rate_rules:
        cause = f"{', '.join(network.rate_rules)} follow(s) a rate rule"
    else:
        segments = timeline.segments(problem.binding.values, problem.start.t, _END_OF_TIME)
        *_, last = islice(segments, _MOST_SWITCHES)
        varying = [network.channels[k].id for k in timeline.laws(last.start, last.values).varying]
        if last.end > _END_OF_TIME and not varying:
            return max(last.start, problem.start.t)
        cause = f"the law of {', '.join(varying)} depends on time" if varying else "timed switches or events recur"
    raise UnsupportedModelError(
        f"A steady state needs rates that stop changing, but {cause}. Hold the input constant, or follow the "
        "model over time with solve."
    )
