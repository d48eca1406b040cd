"""Runs the search for a steady state, for its own sake or as the start of a time course."""

from dataclasses import replace
from itertools import islice

import numpy as np

from .._errors import LimitError, UnsupportedModelError
from .._host.interrupts import interrupts_held
from .._host.machine import usable_cores
from .._host.progress import progress_bar
from .._kernels.team import Team
from .._network.formulas.draws import typical
from .._network.formulas.program import evaluate
from .._network.naming import mentioned
from .._network.reductions import without_idle_inputs
from .._network.time.timeline import Timeline
from .._sets.pruning import bottom_quantile
from .._solver.adaptive import solve_adaptively
from .._solver.bursts import with_relays
from .._solver.headway import StuckError
from .._solver.ledger import MODEL_ROUNDING, Ledger
from .._solver.monitor import Monitor
from .._solver.run import Problem, Run, Snapshot
from .._solver.stationary import NoSteadyStateError, Stationary, find_stationary
from .arguments import Settings

END_OF_TIME = 1e30
_MOST_SWITCHES = 1000
_ROUNDING = 1e-14
_JUST_BEFORE = 1e-12  # relatively
_CLOSED_HORIZON = 1e60  # lifetimes, as stated for a limit that nothing can leave
_SHARE_OF_A_START, _PRUNED_SHARE = 0.3, 1e-6  # of the tolerance


@interrupts_held()
def settle(problem: Problem, settings: Settings) -> tuple[Run, Snapshot, float]:
    """Follow a problem to its last time, after which its rates are constant, and on to the limit.

    Returns the run, the limit with the estimate of its error as the ledger's bound, and the horizon in model time.
    """
    with progress_bar(settings.progress, None) as report, Team(settings.threads or usable_cores()) as team:
        halved = with_relays(replace(problem, tol=problem.tol / 2))
        monitor = Monitor(
            halved.timeline.network,
            settings.state_limit,
            settings.timeout,
            progress=lambda t, n, error: report(0, f"{n:,} states, error {error:.1e}"),
            memory_share=settings.memory_share,
            began=settings.began,
        )
        run = Run(halved, monitor, lambda snapshot, jumps: None, settings.warn, team)
        try:
            solve_adaptively(run)
            found = find_stationary(run, halved.tol, follow_to_limit=settings.max_states is not None)
        except NoSteadyStateError as error:
            raise LimitError(str(error)) from None
        except StuckError as error:
            raise LimitError(error.explained(run.t)) from None
        except (LimitError, MemoryError):
            raise LimitError(
                f"The search for a steady state was stopped by {monitor.last_limit or 'a lack of memory'}. "
                f"{monitor.spread()}Raise max_states or timeout, ask for fewer `species` or a larger tol, or lower "
                "system_size. solve shows whether the counts settle."
            ) from None
    run.faults.conclude()
    _tell_of_modes(found, run, settings)
    estimate = run.ledger.bound + found.error + (0.0 if problem.rtol else _ROUNDING)
    ledger = Ledger(
        integration=estimate if found.missed_mode is None else 2.0,
        relative=run.ledger.relative + MODEL_ROUNDING * bool(problem.rtol),
    )
    run.states = found.states
    return (
        run,
        run.snapshot(run.t, found.p, ledger),
        (found.horizon if found.horizon < np.inf else _CLOSED_HORIZON) * found.lifetime,
    )


def _tell_of_modes(found: Stationary, run: Run, settings: Settings) -> None:
    """Warns of a mode that was seen or not looked for, and notes one that merely cannot be ruled out."""
    beyond, network = f"over {found.horizon:.0e} lifetimes to reach", run.problem.network
    if found.missed_mode is not None:
        counts = zip(network.species, found.missed_mode, strict=True)
        where = ", ".join(f"{mentioned(name, network.labels)}={count:.4g}" for name, count in counts if " " not in name)
        note = (
            f"This may not be the steady state: the rate equations also lead to {where}, which takes {beyond}. The "
            "result is where the model rests until then. Start there with `initial` to see that mode, or lower "
            "system_size to weigh both."
        )
    elif found.may_miss_modes:
        note = (
            f"Modes that take {beyond} were not looked for, because the state set would have been too large. If the "
            "model has one, this is not its steady state."
        )
    elif found.has_barriers:
        note = f"No sign was found of a mode that takes {beyond}, but one cannot be ruled out."
    else:
        return
    run.faults.notes.append(note)
    if found.missed_mode is not None or found.may_miss_modes:
        settings.doubt(note)


def at_rest(problem: Problem) -> Problem:
    """The problem in which the time, and all that it drives, stays as it is at the start."""
    timeline, start = problem.timeline, problem.start
    binding = replace(problem.binding, values=timeline.values_held_at(problem.binding.values, start.t))
    return replace(problem, timeline=timeline.held, binding=binding, times=np.array([start.t]))


def jump_at_start(problem: Problem) -> list[str]:
    """A note if the rates at which the cells rest are not those of just before the start."""
    timeline, t0 = problem.timeline, problem.start.t
    if not timeline.guards:
        return []
    held, values = timeline.held, timeline.values_held_at(problem.binding.values, t0)
    parts = [(c.id, typical(f)) for c in held.network.channels for f in (c.rate, *c.random_change.values())]
    program, counts = (
        held.compile([f for _, f in parts]),
        np.outer([1, 2, 7, 100], np.ones(len(held.network.species), np.int64)),
    )
    padding, step = np.zeros(len(held.parameters) - len(values)), _JUST_BEFORE * (abs(t0) or 1.0)
    now, before, earlier = (
        evaluate(program, counts, t0, np.concatenate([values[:-1], [t0 - n * step], padding])) for n in range(3)
    )
    with np.errstate(invalid="ignore"):  # a steep law changes about as much in the step before
        jumps = np.abs(now - before) > 1e3 * np.abs(before - earlier) + 1e-9 * np.abs(now)
    found = dict.fromkeys(name for (name, _), own in zip(parts, jumps, strict=True) if own.any())
    note = (
        f"The law of {', '.join(mentioned(name, problem.network.labels) for name in found)} jumps exactly at t0 = "
        f"{t0:g}, and the cells rest at its value after the jump. For them to rest at the value before it, let that "
        f"hold at t0 too, as in piecewise(before, time <= {t0:g}, after), or set t0 earlier."
    )
    return [note] * bool(found)


def with_resting_start(problem: Problem, settings: Settings) -> Problem:
    if not isinstance(settings.initial, str):
        return problem
    for note in jump_at_start(problem):
        settings.warn(note)
    _, start, _ = settle(replace(at_rest(problem), tol=_SHARE_OF_A_START * problem.tol), settings)
    is_held = ~bottom_quantile(start.p, _PRUNED_SHARE * problem.tol)  # most states only served to look for other modes
    p, ledger = start.p[is_held], start.ledger.after_pruning(float(start.p[~is_held].sum()))
    return replace(problem, start=Snapshot(start.t, start.counts[is_held], p / p.sum(), ledger))


def until_constant(problem: Problem, asked: str = "A steady state", instead: str = "solve") -> Problem:
    """The problem up to its last timed change. That time course decides how much ends in each closed class."""
    try:
        settled = last_change(problem, asked, instead)
    except UnsupportedModelError:  # perhaps what keeps changing has no effect with these parameters
        problem = replace(problem, timeline=Timeline(without_idle_inputs(problem.network, problem.binding.values)))
        settled = last_change(problem, asked, instead)
    return replace(problem, times=np.array([settled]))


def last_change(problem: Problem, asked: str = "A steady state", instead: str = "solve") -> float:
    """The time from which the rates are constant. A refusal names what was `asked`, and what to call `instead`."""
    timeline, network = problem.timeline, problem.timeline.network
    if network.rate_rules:
        cause = f"{', '.join(network.rate_rules)} follow(s) a rate rule"
    else:
        segments = timeline.segments(problem.binding.values, problem.start.t, END_OF_TIME)
        *_, last = islice(segments, _MOST_SWITCHES)
        varying = [network.channels[k].id for k in timeline.laws(last.start, last.values).varying]
        if last.end > END_OF_TIME and not varying:
            return max(last.start, problem.start.t)
        cause = f"the law of {', '.join(varying)} depends on time" if varying else "timed switches or events recur"
    raise UnsupportedModelError(
        f"{asked} needs rates that stop changing, but {cause}. Hold the input constant, or follow the "
        f"model over time with {instead}."
    )
