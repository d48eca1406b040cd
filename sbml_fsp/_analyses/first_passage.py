"""When a condition first holds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import warn
from .._model import Model, Source
from .._result.passages import Passages
from .arguments import DEFAULT_TOL, Initial, Settings, check_rtol
from .intervals import narrow
from .population import over_cells
from .posing import Posed, pose, stop_when
from .resting import with_resting_start
from .time_course import Collector, run_for_interval, run_problem

_HINT = "The cdf is under ten times its error bound. Pass rtol, such as rtol=0.01, to resolve so small a probability."
_HINT_FOR_DRAWS = "The cdf is under ten times its error bound. Ask for a smaller tol."


def first_passage(
    model: Model | Source,
    condition: str,
    times: ArrayLike,
    *,
    tol: float = 1e-6,
    rtol: float | None = None,
    unless: str | None = None,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The distribution of the first time at which a condition on counts, such as "U > 200", holds.

    The result has `cdf`, the probability that it has held by each time, its derivative `density`, and
    `error_bound`, the most that `cdf` can be off by. The true `cdf` is proven to lie from `lower` to `upper`.

    Args:
        condition: A formula that is true or false in each state.
        rtol: For a rare event. Then `upper - lower <= rtol*lower` at the last time, and `tol` is not used.
        unless: Another such formula. A path on which it holds before the condition does never counts.
        model, times, tol, t0, parameters, initial, max_states, timeout, threads, progress: As for `solve`.
    """
    asked = {"condition": condition} | ({} if unless is None else {"unless": unless})
    settings = Settings(
        tol=tol if rtol is None else DEFAULT_TOL,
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
    model = settings.model_from(model)
    posed = pose(model, times, settings)
    if rtol is not None:
        posed.refuse_variates("`rtol`", "use a small tol")
        return _to_rtol(posed, asked, check_rtol(rtol))
    if posed.variates:
        ds = over_cells(posed, lambda own: _to_tol(pose(model, times, own), asked, hints=False), **asked)
        ds = ds.assign_attrs(asked)
    else:
        ds = _to_tol(posed, asked, hints=True)
    if _is_unresolved(ds):
        warn(_HINT_FOR_DRAWS if posed.variates else _HINT, UserWarning)
    return ds


def _to_tol(posed: Posed, asked: dict[str, str], hints: bool) -> xr.Dataset:
    """With `hints`, the notes point to `rtol` where the cdf is lost in its error."""
    passages, stopped = Passages(), stop_when(posed, *asked.values())

    def result(notes: list[str]) -> xr.Dataset:
        ds = passages.dataset()
        return _labelled(posed, ds, notes + [_HINT] * (hints and _is_unresolved(ds)), asked)

    problem = stopped(with_resting_start(posed.problem, posed.settings))
    return run_problem(posed, problem, Collector(passages.record, lambda: 0.0, result))


def _to_rtol(posed: Posed, asked: dict[str, str], rtol: float) -> xr.Dataset:
    passages, stopped, times = Passages(), stop_when(posed, *asked.values()), posed.problem.times
    return narrow(
        posed,
        rtol,
        times == times[-1],
        lambda quiet, problem: run_for_interval(quiet, stopped(problem), passages.record),
        lambda search, notes: _labelled(posed, passages.narrowed(times, search), notes, asked, rtol=rtol),
    )


def _labelled(posed: Posed, ds: xr.Dataset, notes: list[str], asked: dict[str, str], **more: float) -> xr.Dataset:
    return posed.label(ds, "first_passage", notes, **asked, **more).assign_attrs(asked)


def _is_unresolved(ds: xr.Dataset) -> bool:
    return bool(np.any(ds["cdf"].values[-1:] < 10 * ds["error_bound"].values[-1:]))
