"""A first passage as a problem with one more count, which an event sets. Then nothing moves any more."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._network.formulas.expressions import ONE, ZERO, Expr, Op, apply, count, number
from .._network.network import Event, Network
from .._network.time.timeline import Timeline
from .run import Problem

OUTCOME = "condition met"  # the last count; an id cannot hold a space
WAITING, PASSED, BARRED = range(3)  # its values


def stopped_network(network: Network, condition: Expr, unless: Expr | None, home: Sequence[int]) -> Network:
    """A path is `BARRED` if `unless` holds first. All that end alike gather at the counts `home`, if there are any."""
    waiting = apply(Op.EQ, count(OUTCOME), WAITING)
    gathered = [(count(name), number(n)) for name, n in zip(network.species, home, strict=bool(home))]
    trigger, outcome = _ending(condition, unless)
    # It comes last, so that it sees what other events leave.
    stop = Event(OUTCOME, trigger, (*gathered, (count(OUTCOME), outcome)), False, number(-np.inf), False)
    return replace(
        network,
        species={**network.species, OUTCOME: ZERO},
        channels=tuple(
            replace(channel, rate=apply(Op.SELECT, waiting, channel.rate, ZERO)) for channel in network.channels
        ),
        events=tuple(_while(waiting, event) for event in (*network.events, stop)),
    )


def stopped_problem(problem: Problem, timeline: Timeline, condition: Expr, unless: Expr | None) -> Problem:
    """`timeline` is that of the stopped network."""
    start = problem.start
    counts = np.pad(start.counts, ((0, 0), (0, 1)))
    if problem.resumed:  # no event fires at the start of a run that continues another
        program = timeline.compile(_ending(condition, unless))
        has_ended, outcome = next(timeline.evaluate(program, counts, problem.binding.values, np.array([start.t])))
        counts[:, -1] = np.where(has_ended != 0, outcome, WAITING)
    binding = replace(problem.binding, changes=np.pad(problem.binding.changes, ((0, 0), (0, 1))))
    return replace(problem, timeline=timeline, binding=binding, start=replace(start, counts=counts))


def _ending(condition: Expr, unless: Expr | None) -> tuple[Expr, Expr]:
    """When a path ends, and how."""
    if unless is None:
        return condition, ONE
    return apply(Op.OR, condition, unless), apply(Op.SELECT, condition, PASSED, BARRED)


def _while(waiting: Expr, event: Event) -> Event:
    """The event, without effect on a path that has ended. If it sets parameters, it still has to fire."""
    if event.trigger.uses_counts or event.id == OUTCOME:
        return replace(event, trigger=apply(Op.AND, event.trigger, waiting))
    guarded = [
        (to, apply(Op.SELECT, waiting, value, to) if to.op is Op.COUNT else value) for to, value in event.assignments
    ]
    return replace(event, assignments=tuple(guarded))
