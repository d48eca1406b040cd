"""Runs a problem with ever smaller tolerances, until a probability is known to a relative accuracy."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import LimitError
from .._kernels.jit import Floats, Mask, working_clock
from .._solver.run import Problem
from .._solver.tightening import SMALLEST_PROBABILITY, Tightening
from .posing import Posed
from .resting import with_resting_start


class Found(NamedTuple):
    """What one run gives for its first times."""

    estimate: Floats
    lower: Floats
    upper: Floats
    notes: list[str]
    peak_states: int
    stop: LimitError | KeyboardInterrupt | None = None


def narrow(
    posed: Posed,
    rtol: float,
    wanted: Mask,
    attempt: Callable[[Posed, Problem], Found],
    result: Callable[[Tightening, list[str]], xr.Dataset],
) -> xr.Dataset:
    """`wanted` are the times at which `rtol` is to be met. `result` makes the dataset from the intervals and notes."""
    settings, times = posed.settings, posed.problem.times
    posed, search = for_several_runs(posed), Tightening(len(times), rtol, settings.max_states is not None)
    notes: list[str] = []
    peak_states, stop, is_worthwhile = 0, None, True
    try:
        while is_worthwhile and not stop:
            needed = times[: np.flatnonzero(wanted & search.is_open)[-1] + 1]
            found = attempt(posed, tightened(posed, needed, search.tol, search.run_rtol))
            search.enter(*found[:3])
            notes, peak_states, stop = found.notes, max(peak_states, found.peak_states), found.stop
            is_worthwhile = search.tighten(wanted, found.peak_states)
    except (LimitError, KeyboardInterrupt) as outside_a_run:
        stop = outside_a_run.with_traceback(None)
    if np.any(wanted & (search.upper < SMALLEST_PROBABILITY)):
        notes = [
            *notes,
            f"Where `upper` is under {SMALLEST_PROBABILITY:g}, the probability is 0 or too small to resolve.",
        ]
    if is_wide := not stop and np.any(wanted & search.is_open):
        notes = [*notes, _why_wide(search, wanted, rtol, settings.brings_distribution)]
    ds = result(search, notes).assign_attrs(rtol=rtol, tol=search.tol, peak_states=peak_states)
    if stop:
        stop.partial = ds  # type: ignore[union-attr]
        raise stop
    if is_wide:
        settings.doubt(notes[-1])
    return ds


def for_several_runs(posed: Posed) -> Posed:
    """They share the timeout, and each warning is given once."""
    settings, told = posed.settings, set[str]()
    quiet = replace(settings, began=working_clock(), warn=_once(settings.warn, told), doubt=_once(settings.doubt, told))
    return replace(posed, settings=quiet)


def tightened(posed: Posed, times: Floats, tol: float, rtol: float) -> Problem:
    problem = replace(posed.problem, times=times, tol=tol, rtol=rtol)
    if posed.own_start:  # its tails are cut by the tolerance
        problem = replace(problem, start=posed.own_start.snapshot(problem.binding.values, tol, is_relative=rtol > 0))
    return with_resting_start(problem, posed.settings)


def wording(message: str) -> str:
    """Each run would say the same, but for its figures."""
    return "".join(filter(str.isalpha, message))[:60]


def _once(tell: Callable[[str], None], told: set[str]) -> Callable[[str], None]:
    def tell_once(message: str) -> None:
        if (words := wording(message)) not in told:
            told.add(words)
            tell(message)

    return tell_once


def _why_wide(search: Tightening, wanted: Mask, rtol: float, has_earlier_error: bool) -> str:
    worst = np.flatnonzero(wanted & search.is_open)[-1]
    if search.is_unseen:
        cause = "No path to the condition was found, so its probability may be 0. Set max_states to search further."
    elif search.upper[worst] - search.lower[worst] == 1:
        cause = "A steady state that it rests on may not be the true one."
    elif has_earlier_error:
        cause = "The error that the start brought, or rounding, allows no better."
    else:
        cause = "Rounding allows no better, as where a rate sets in like a root of the time."
    return (
        f"The interval is {search.lower[worst]:.3g} to {search.upper[worst]:.3g}, wider than rtol = {rtol:g}. {cause}"
    )
