"""When a condition first holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import UnsupportedModelError
from .._host.interrupts import interrupts_held
from .._importer.formulas import resolve_formula
from .._importer.modes import check_dependence_on_time
from .._importer.report import Report
from .._kernels.jit import Ints
from .._model import Model, Source
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, apply, count, number
from .._network.formulas.program import evaluate
from .._network.network import Event
from .._network.time.timeline import Timeline
from .._sets.jumps import Jumps, describe
from .._sets.landings import list_special
from .._solver.run import Problem, Snapshot
from .arguments import Initial, Settings
from .posing import pose
from .resting import with_resting_start
from .time_course import Collector, run_problem

_PASSED = "condition met"  # an id cannot hold a space


def first_passage(
    model: Model | Source,
    condition: str,
    times: ArrayLike,
    *,
    tol: float = 1e-6,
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
    `error_bound`, the most that `cdf` can be off by.

    Args:
        condition: A formula that is true or false in each state.
        model, times, tol, t0, parameters, initial, max_states, timeout, threads, progress: As for `solve`.
    """
    settings = Settings(
        tol=tol,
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
    posed = pose(settings.model_from(model), times, settings)
    stop = resolve_formula(condition, posed.model._network, condition=True)

    def result(notes: list[str]) -> xr.Dataset:
        ds = posed.label(passages.dataset(), "first_passage", notes, condition=condition)
        return ds.assign_attrs(condition=condition)

    problem, passages = _stop_when(stop, with_resting_start(posed.problem, settings)), _Passages()
    return run_problem(posed, problem, Collector(passages.record, lambda: 0.0, result))


@interrupts_held()
def _stop_when(condition: Expr, problem: Problem) -> Problem:
    """The problem with one more count, which an event sets when the condition holds. Then nothing moves."""
    network, start, waiting = problem.timeline.network, problem.start, ONE - count(_PASSED)
    # All that has passed is gathered in one state. It comes last, so that it sees what other events leave.
    gathered = [(count(name), number(n)) for name, n in zip(network.species, start.counts[0], strict=True)]
    stop = Event(_PASSED, condition, (*gathered, (count(_PASSED), ONE)), False, number(-np.inf), False)
    events = [_while(waiting, event) for event in (*network.events, stop)]
    network = replace(
        network,
        species={**network.species, _PASSED: ZERO},
        channels=tuple(
            replace(channel, rate=apply(Op.SELECT, waiting, channel.rate, ZERO)) for channel in network.channels
        ),
        events=tuple(events),
    )
    report = Report()
    check_dependence_on_time(network, report)
    try:
        report.raise_refusals()
    except UnsupportedModelError:
        raise ValueError(
            "The condition compares counts with something that changes continuously in time. Use a fixed "
            "threshold, joined to conditions on time with &&."
        ) from None
    timeline, counts = Timeline(network), np.pad(start.counts, ((0, 0), (0, 1)))
    if problem.resumed:  # no event fires at the start of a run that continues another
        program, values = timeline.compile([condition]), problem.binding.values
        counts[next(timeline.evaluate(program, counts, values, np.array([start.t])))[0] != 0] = (*start.counts[0], 1)
    binding = replace(problem.binding, changes=np.pad(problem.binding.changes, ((0, 0), (0, 1))))
    return replace(problem, timeline=timeline, binding=binding, start=replace(start, counts=counts))


def _while(waiting: Expr, event: Event) -> Event:
    """The event, without effect on what has passed. If it sets parameters, it still has to fire."""
    if event.trigger.uses_counts or event.id == _PASSED:
        return replace(event, trigger=apply(Op.AND, event.trigger, waiting))
    guarded = [
        (to, apply(Op.SELECT, waiting, value, to) if to.op is Op.COUNT else value) for to, value in event.assignments
    ]
    return replace(event, assignments=tuple(guarded))


class _Passages:
    def __init__(self) -> None:
        self._rows: list[tuple[float, float, float, float, int]] = []
        self._counts: Ints | None = None
        self._sources = self._channels = np.empty(0, np.int64)  # of the jumps that make the condition hold
        self._shares = np.empty(0)

    def record(self, snapshot: Snapshot, jumps: Jumps) -> None:
        counts, p = snapshot.counts, snapshot.p
        if counts is not self._counts:
            listed = list_special(jumps, counts, *describe(jumps, counts))
            passing = listed.counts[:, -1] == 1
            self._counts, self._sources = counts, listed.sources[passing]
            self._channels, self._shares = listed.channels[passing], listed.shares[0, passing]
        rates = evaluate(jumps.rates, counts, snapshot.t, jumps.values)[self._channels, self._sources]
        density = float((rates * self._shares * p[self._sources]).sum())
        cdf = min(float(p[counts[:, -1] == 1].sum()), 1.0)
        self._rows.append((snapshot.t, cdf, density, snapshot.ledger.bound / 2, len(p)))

    def dataset(self) -> xr.Dataset:
        times, cdf, density, bound, n_states = np.reshape(self._rows, (-1, 5)).T.copy()
        # The true cdf never falls, so its running maximum is within the running maximum of the bound.
        variables = {
            "cdf": np.maximum.accumulate(cdf),
            "density": density,
            "error_bound": np.maximum.accumulate(bound),
            "n_states": n_states.astype(np.int64),
        }
        return xr.Dataset({name: ("time", values) for name, values in variables.items()}, {"time": times})
