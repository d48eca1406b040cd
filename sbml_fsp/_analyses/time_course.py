"""The distribution over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import LimitError
from .._host.interrupts import interrupts_held
from .._host.machine import usable_cores
from .._host.progress import progress_bar
from .._kernels.team import Team
from .._model import Model, Source
from .._result.recorder import Recorder
from .._sampler.forecast import ENSEMBLE_ADVICE, SizeForecast, forecast
from .._sets.jumps import Jumps
from .._solver.adaptive import solve_adaptively
from .._solver.bursts import with_relays
from .._solver.fixed import FixedStep, a_priori_bound, solve_with_fixed_step
from .._solver.headway import StuckError
from .._solver.monitor import Monitor
from .._solver.run import Problem, Run, Snapshot
from .arguments import Initial, Settings, Species
from .intervals import Found
from .population import over_cells
from .posing import Posed, pose
from .resting import with_resting_start

_WORTH_A_FORECAST = 1_000_000  # states


class Collector(NamedTuple):
    """Takes a run's snapshots, and makes a result of those that it has."""

    record: Callable[[Snapshot, Jumps], object]
    size: Callable[[], float]  # the bytes that this will take
    result: Callable[[list[str]], xr.Dataset]  # from the run's notes


def solve(
    model: Model | Source,
    times: ArrayLike,
    *,
    tol: float = 1e-6,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    species: Species = None,
    method: FixedStep | None = None,
    joint: bool = True,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability distribution of a model's counts at the given times, with a proven error bound.

    Args:
        model: A `Model`, or anything that `load` takes.
        times: One time, or an increasing sequence.
        tol: The largest L1 error allowed at any output time.
        t0: The time at which the initial counts hold.
        parameters: New values by id. Initial assignments, rules and triggers see them.
        initial: Counts or distributions by species; "steady" for the steady state under the conditions at `t0`; or
            an earlier result, whose distribution, time and bound carry on.
        species: Solve only for these and for all that can affect them, which is exact.
        method: None adapts to `tol`; `FixedStep` is the published algorithm.
        joint: Whether to keep the joint distribution, which is most of a result's size.
        max_states: The largest state set allowed; by default, what fits in the available memory.
        timeout: In seconds.
        threads: For large sets; by default, one for each core.
        progress: Whether to show a bar; by default, in a terminal or a notebook.

    Raises:
        LimitError: `max_states` or `timeout` was reached. Its `partial` holds the finished output times, as
            does that of a `KeyboardInterrupt`.
    """
    settings = Settings(
        tol=tol,
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=species,
        method=method,
        joint=joint,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    return time_course(settings.model_from(model), times, settings)


def time_course(model: Model, times: ArrayLike, settings: Settings) -> xr.Dataset:
    posed = pose(model, times, settings)
    if settings.method:
        posed.refuse_variates("FixedStep", "use method=None")
    if posed.variates:
        return over_cells(posed, lambda own: time_course(model, times, own))
    recorder = Recorder(posed.problem.timeline, settings.joint)
    collector = Collector(
        lambda snapshot, jumps: recorder.record(snapshot, jumps.values),
        recorder.size,
        lambda notes: posed.label(recorder.dataset(), "time_course", notes),
    )
    return run_problem(posed, with_resting_start(posed.problem, settings), collector)


def run_problem(posed: Posed, problem: Problem, collector: Collector) -> xr.Dataset:
    """`problem` is the posed one, or one that is made from it."""
    settings = posed.settings
    start, span, method = problem.start.t, float(problem.times[-1]) - problem.start.t, settings.method
    forecasts: list[SizeForecast | None] = []

    def outlook() -> SizeForecast | None:
        if not forecasts:
            forecasts.append(forecast(problem, monitor.capacity(), posed.model._options["system_size"]))
        return forecasts[0]

    def watch(t: float, n_states: int, error: float) -> None:
        report(t - start, f"t = {t:.4g}, {n_states:,} states, error {error:.1e}")
        if n_states > _WORTH_A_FORECAST and not forecasts and (found := outlook()) and found.is_hopeless:
            settings.warn(f"This run is unlikely to finish. {found.text}")

    def result() -> xr.Dataset:
        run.faults.conclude()
        ds = collector.result(run.faults.notes).assign_attrs(peak_states=run.monitor.peak_states)
        if method:
            figure = a_priori_bound(method, ds["time"].values - start, problem.tol, span)
            ds["a_priori_bound"] = ("time", figure, {"long_name": "the published error figure, which is no bound"})
        return ds

    with progress_bar(settings.progress, span) as report, Team(settings.threads or usable_cores()) as team:
        solved = problem if method else with_relays(problem)
        monitor = Monitor(
            solved.timeline.network,
            settings.state_limit,
            settings.timeout,
            result_size=collector.size,
            progress=watch,
            memory_share=settings.memory_share,
            began=settings.began,
        )
        run = Run(solved, monitor, collector.record, settings.warn, team)
        try:
            with interrupts_held():
                stop = _drive(run, method)
                ds = result()
                if isinstance(stop, StuckError):
                    stop = LimitError(stop.explained(run.t))
                elif isinstance(stop, LimitError):  # a run that is out of time does not wait for a pilot
                    found = outlook() if forecasts or not monitor.is_late else None
                    stop = LimitError(
                        f"{stop} {found.text if found and found.is_too_large else f'Otherwise, {ENSEMBLE_ADVICE}.'}"
                    )
        except KeyboardInterrupt as late:  # it came after the last step
            stop, ds = late, result()
    if stop:
        stop.partial = ds  # type: ignore[union-attr]
        raise stop
    if "error_bound" in ds.data_vars and (bound := float(ds["error_bound"].values.max())) > problem.tol:
        settings.doubt(f"The error bound is {bound:.2g}, above tol = {problem.tol:g}. {_advice(run, method)}")
    return ds


def run_for_interval(posed: Posed, problem: Problem, chance: Callable[[Snapshot, Jumps], float]) -> Found:
    """`chance` reads the probability of an event from a snapshot."""
    rows: list[tuple[float, float, float]] = []

    def record(snapshot: Snapshot, jumps: Jumps) -> None:
        rows.append((value := chance(snapshot, jumps), *snapshot.ledger.interval(value)))

    stop = None
    try:
        ds = run_problem(
            posed, problem, Collector(record, lambda: 0.0, lambda notes: xr.Dataset(attrs={"notes": notes}))
        )
    except (LimitError, KeyboardInterrupt) as early:
        if getattr(early, "partial", None) is None:
            raise
        stop, ds = early.with_traceback(None), early.partial  # type: ignore[union-attr, assignment]
    estimate, lower, upper = np.reshape(rows, (-1, 3)).T
    return Found(estimate, lower, upper, ds.attrs["notes"], ds.attrs["peak_states"], stop)


def _drive(run: Run, method: FixedStep | None) -> LimitError | StuckError | KeyboardInterrupt | None:
    """Returns what stopped the run early, without the traceback that would keep its arrays alive."""
    try:
        if method:
            solve_with_fixed_step(run, method)
        else:
            solve_adaptively(run)
    except (LimitError, StuckError, KeyboardInterrupt) as stop:
        return stop.with_traceback(None)
    except MemoryError:
        return run.monitor.out_of_memory()
    return None


def _advice(run: Run, method: FixedStep | None) -> str:
    carried, spent = run.problem.start.ledger, run.ledger
    if carried.bound > spent.bound / 3:
        return f"The start brought {carried.bound:.2g} of it. Solve the earlier result with a smaller tol."
    if method is None:
        return "Rounding errors allow no better for this model. Ask for a larger tol."
    if spent.leaked > spent.pruned:
        return "Most of it is flow blocked at the edge of the set. Raise expansion or lower dt, or use method=None."
    return "Most of it is pruned mass. Lower alpha or raise dt, or use method=None."
