"""The distribution over time."""

from collections.abc import Callable, Mapping
from typing import Protocol

import xarray as xr
from numpy.typing import ArrayLike

from .._errors import LimitError
from .._host.interrupts import interrupts_held
from .._host.machine import usable_cores
from .._kernels.team import Team
from .._model import Model, Source
from .._result.recorder import Recorder
from .._solver.adaptive import solve_adaptively
from .._solver.bursts import with_relays
from .._solver.fixed import FixedStep, a_priori_bound, solve_with_fixed_step
from .._solver.monitor import Monitor
from .._solver.run import Problem, Run, Snapshot
from .._solver.sets.jumps import Jumps
from .arguments import Initial, Settings, Species
from .posing import pose
from .progress import progress_bar
from .resting import with_resting_start


class Collector(Protocol):
    """Takes a run's snapshots, and makes a dataset of those that it has."""

    def record(self, snapshot: Snapshot, jumps: Jumps) -> None: ...
    def size(self) -> float: ...
    def dataset(self) -> xr.Dataset: ...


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
    problem, recorder = with_resting_start(posed.problem, settings), Recorder(posed.problem.timeline, settings.joint)
    return run_problem(problem, settings, recorder, lambda ds, notes: posed.label(ds, "time_course", notes))


def run_problem(
    problem: Problem, settings: Settings, collector: Collector, finish: Callable[[xr.Dataset, list[str]], xr.Dataset]
) -> xr.Dataset:
    problem = problem if settings.method else with_relays(problem)
    start, span, method = problem.start.t, float(problem.times[-1]) - problem.start.t, settings.method

    def result() -> xr.Dataset:
        ds = finish(collector.dataset(), run.faults.notes)
        ds.attrs["peak_states"] = run.monitor.peak_states
        if method:
            figure = a_priori_bound(method, ds["time"].values - start, problem.tol, span)
            ds["a_priori_bound"] = ("time", figure, {"long_name": "the published error figure, which is no bound"})
        return ds

    with progress_bar(settings.progress, span) as report, Team(settings.threads or usable_cores()) as team:
        monitor = Monitor(
            problem.timeline.network,
            settings.state_limit,
            settings.timeout,
            result_size=collector.size,
            progress=lambda t, n, error: report(t - start, f"t = {t:.4g}, {n:,} states, error {error:.1e}"),
            memory_share=settings.memory_share,
        )
        run = Run(problem, monitor, collector.record, settings.warn, team)
        try:
            with interrupts_held():
                stop = _drive(run, method)
                ds = result()
        except KeyboardInterrupt as late:  # it came after the last step
            stop, ds = late, result()
    if stop:
        stop.partial = ds  # type: ignore[union-attr]
        raise stop
    if run.ledger.bound > problem.tol:
        settings.doubt(
            f"The error bound is {run.ledger.bound:.2g}, above tol = {problem.tol:g}. {_advice(run, method)}"
        )
    return ds


def _drive(run: Run, method: FixedStep | None) -> LimitError | KeyboardInterrupt | None:
    """Returns what stopped the run early, without the traceback that would keep its arrays alive."""
    try:
        if method:
            solve_with_fixed_step(run, method)
        else:
            solve_adaptively(run)
    except (LimitError, KeyboardInterrupt) as stop:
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
