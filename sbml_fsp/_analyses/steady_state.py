"""The distribution that a model settles to."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from .._host.interrupts import interrupts_held
from .._model import Model, Source
from .._result.recorder import Recorder
from .arguments import Initial, Settings, Species
from .population import over_cells
from .posing import pose
from .resting import END_OF_TIME, settle, until_constant, with_resting_start


def steady_state(
    model: Model | Source,
    *,
    tol: float = 1e-6,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    species: Species = None,
    joint: bool = True,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The stationary distribution that is reached from the initial state, after any timed events.

    The result has the schema of `solve`'s without the time, and with `error_estimate` for `error_bound`.

    Args:
        model, tol, parameters, initial, species, joint, max_states, timeout, threads, progress: As for `solve`.

    Raises:
        UnsupportedModelError: The rates never stop changing.
        LimitError: No steady state was found within the limits, as happens when there is none.
    """
    settings = Settings(
        tol=tol,
        parameters=parameters,
        initial=initial,
        species=species,
        joint=joint,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    return stationary_result(settings.model_from(model), settings)


@interrupts_held()
def stationary_result(model: Model, settings: Settings) -> xr.Dataset:
    posed, tol = pose(model, END_OF_TIME, settings), settings.tol
    if posed.variates:
        return over_cells(posed, lambda own: stationary_result(model, own))
    problem = until_constant(with_resting_start(posed.problem, settings))
    run, limit, horizon = settle(problem, settings)
    recorder = Recorder(problem.timeline, settings.joint)
    recorder.record(limit, run.jumps.values)
    ds = recorder.dataset().isel(time=0, drop=True)
    ds = ds.drop_vars(["pruned_mass", "leaked_mass", "integration_error"]).rename(error_bound="error_estimate")
    if tol < ds["error_estimate"] < 2:  # 2 comes with a warning of its own
        settings.doubt(
            f"The error estimate is {ds['error_estimate'].item():.2g}, above tol = {tol:g}, "
            "because of the error that `initial` brought or of rounding."
        )
    return posed.label(ds, "steady_state", run.faults.notes, settled=run.t).assign_attrs(horizon=horizon)
