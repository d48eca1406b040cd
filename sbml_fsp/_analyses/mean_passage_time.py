"""How long it takes until a condition first holds."""

from __future__ import annotations

import math
from collections.abc import Mapping

import xarray as xr

from .._errors import LimitError
from .._host.interrupts import interrupts_held
from .._host.machine import usable_cores
from .._host.progress import progress_bar
from .._kernels.team import Team
from .._model import Model, Source
from .._network.influence import has_nonlinear_feedback
from .._solver.headway import StuckError
from .._solver.mean_passage.early import Record
from .._solver.mean_passage.moments import Moments
from .._solver.mean_passage.whole import Passage, find_moments
from .._solver.monitor import Monitor
from .._solver.run import Problem, Run
from .arguments import Initial, Settings, check_rtol
from .intervals import for_several_runs, tightened
from .posing import Posed, pose, stop_when
from .resting import END_OF_TIME, until_constant


def mean_passage_time(
    model: Model | Source,
    condition: str,
    *,
    rtol: float = 1e-3,
    unless: str | None = None,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The chance that a condition on counts, such as "X == 0", ever holds, and the time until it first does.

    The result has `chance`; the `mean` and `standard_deviation` of the time from the start, over the paths on which
    the condition comes to hold; and `error_estimate`, which is relative and covers all three. A time is inf if it is
    infinite, and NaN if the condition cannot be reached. The notes then say so.

    Args:
        condition: A formula that is true or false in each state.
        rtol: The largest relative error allowed.
        unless: Another such formula. A path on which it holds before the condition does never counts.
        model, t0, parameters, initial, max_states, timeout, threads, progress: As for `solve`.

    Raises:
        UnsupportedModelError: The rates never stop changing.
        LimitError: `max_states` or `timeout` was reached.
    """
    asked = {"condition": condition} | ({} if unless is None else {"unless": unless})
    settings = Settings(
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=list(asked.values()),
        joint=False,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    rtol, posed = check_rtol(rtol), pose(settings.model_from(model), END_OF_TIME, settings)
    posed.refuse_variates("A mean passage time", "use first_passage")
    found, run = _search(for_several_runs(posed), condition, unless, rtol)
    notes = [*run.faults.notes, *filter(None, [found.note])]
    if found.error == math.inf and found.note:
        settings.doubt(found.note)
    elif found.error > rtol and found.chance:
        cause = "The error that the start brought, or rounding," if settings.brings_distribution else "Rounding"
        notes.append(f"The error estimate is {found.error:.2g}, above rtol = {rtol:g}. {cause} allows no better.")
        settings.doubt(notes[-1])
    ds = xr.Dataset(dict(zip(("chance", "mean", "standard_deviation", "error_estimate"), found, strict=False)))
    ds = posed.label(ds, "mean_passage_time", notes, **asked, rtol=rtol)
    del ds.attrs["tol"]
    return ds.assign_attrs(asked, rtol=rtol, peak_states=run.monitor.peak_states)


@interrupts_held()
def _search(posed: Posed, condition: str, unless: str | None, rtol: float) -> tuple[Moments, Run]:
    settings, own = posed.settings, posed.problem
    stopped, runs = stop_when(posed, condition, unless), list[Run]()

    def problem_for(tol: float, run_rtol: float) -> Problem:
        problem = stopped(tightened(posed, own.times, tol, run_rtol))
        return until_constant(problem, "A mean passage time", "first_passage")

    def new_run(problem: Problem, record: Record) -> Run:
        monitor = Monitor(
            problem.network,
            settings.state_limit,
            settings.timeout,
            progress=lambda t, n, error: report(0, f"{n:,} states"),
            began=settings.began,
        )
        runs[:] = [Run(problem, monitor, record, settings.warn, team)]
        return runs[0]

    has_barriers = has_nonlinear_feedback(own.network, own.changes)
    with progress_bar(settings.progress, None) as report, Team(settings.threads or usable_cores()) as team:
        try:
            found = find_moments(Passage(problem_for, new_run, has_barriers, settings.max_states is not None), rtol)
        except StuckError as error:
            raise LimitError(error.explained(runs[0].t)) from None
        except (LimitError, MemoryError) as error:
            if not runs or (isinstance(error, LimitError) and not runs[0].monitor.last_limit):
                raise
            monitor = runs[0].monitor
            raise LimitError(
                f"The search for a mean passage time was stopped by {monitor.last_limit or 'a lack of memory'}. "
                f"{monitor.spread()}Raise max_states or timeout, or lower system_size. If counts grow without end, "
                "cut those paths off with `unless`. first_passage follows the passage over a limited time."
            ) from None
    runs[0].faults.conclude()
    return found, runs[0]
