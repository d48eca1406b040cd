"""The chance that a condition holds, however small it is."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._importer.formulas import resolve_formula
from .._model import Model, Source
from .._network.formulas.program import evaluate
from .._sets.jumps import Jumps
from .._solver.run import Problem, Snapshot
from .._solver.tightening import Tightening
from .arguments import Initial, Settings, check_rtol
from .intervals import Found, narrow
from .posing import Posed, pose
from .resting import END_OF_TIME, settle, until_constant
from .time_course import run_for_interval


def probability(
    model: Model | Source,
    condition: str,
    times: ArrayLike | None,
    *,
    rtol: float = 1e-3,
    t0: float = 0.0,
    parameters: Mapping[str, float] | None = None,
    initial: Initial = None,
    max_states: int | None = None,
    timeout: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The probability that a condition on counts, such as "X >= 200", holds at each time, down to 1e-280.

    The result has `estimate`, and the proven ends `lower` and `upper`. For the steady state it has `estimate` and a
    relative `error_estimate`.

    Args:
        condition: A formula that is true or false in each state.
        times: One time, an increasing sequence, or None for the steady state.
        rtol: `upper - lower <= rtol*lower` at each time.
        model, t0, parameters, initial, max_states, timeout, threads, progress: As for `solve`.
    """
    settings = Settings(
        t0=t0,
        parameters=parameters,
        initial=initial,
        species=[condition],
        joint=False,
        max_states=max_states,
        timeout=timeout,
        threads=threads,
        progress=progress,
    )
    rtol, posed = check_rtol(rtol), pose(settings.model_from(model), END_OF_TIME if times is None else times, settings)
    posed.refuse_variates("A probability to `rtol`", "use solve or steady_state with a small tol")
    formula = resolve_formula(condition, posed.model._network, condition=True)
    if times is None and formula.uses_time:
        raise ValueError("In the steady state, the condition cannot depend on time.")

    def attempt(quiet: Posed, problem: Problem) -> Found:
        problem = until_constant(problem) if times is None else problem
        program = problem.timeline.compile([formula])

        def chance(snapshot: Snapshot, jumps: Jumps) -> float:
            holds = evaluate(program, snapshot.counts, snapshot.t, jumps.values)[0] != 0
            return min(float(snapshot.p[holds].sum()), 1.0)

        if times is not None:
            return run_for_interval(quiet, problem, chance)
        run, limit, _ = settle(problem, quiet.settings)
        estimate, lower, upper = np.array([value := chance(limit, run.jumps), *limit.ledger.interval(value)])[:, None]
        return Found(estimate, lower, upper, run.faults.notes, len(limit.p))

    def result(search: Tightening, notes: list[str]) -> xr.Dataset:
        ds = _at_rest(search) if times is None else _over_time(search, posed.problem)
        return posed.label(ds, "probability", notes, condition=condition, rtol=rtol).assign_attrs(condition=condition)

    return narrow(posed, rtol, np.ones(len(posed.problem.times), np.bool_), attempt, result)


def _over_time(search: Tightening, problem: Problem) -> xr.Dataset:
    variables = {"estimate": search.estimate, "lower": search.lower, "upper": search.upper}
    return xr.Dataset({name: ("time", values) for name, values in variables.items()}, {"time": problem.times})


def _at_rest(search: Tightening) -> xr.Dataset:
    estimate, width = float(search.estimate[0]), float(search.upper[0] - search.lower[0])
    return xr.Dataset(
        {"estimate": estimate, "error_estimate": width / estimate if estimate else np.inf if width else 0.0}
    )
