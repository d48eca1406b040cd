"""Geometric bursts at the cost of ordinary reactions.

Listing a burst's outcomes takes hundreds of jumps from each state. But a geometric burst has no memory: it can add one
molecule at a time, and go on with the same chance after each. So it enters a relay, a state that has one more count to
say which burst is under way. A relay passes to the next one or ends the burst, at a rate so high that no time passes.
That doubles the states, and leaves three jumps.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._network.binding import Binding, is_whole
from .._network.formulas.draws import FLOORED, Kind, as_line, draws_in, kind_of, request_of
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, apply, count, names, number
from .._network.formulas.program import compile_program, evaluate_once
from .._network.network import Channel, Network
from .._network.time.timeline import Timeline
from .._sets.relays import INSTANT_RATE
from .run import Problem

_SMALLEST_TOL = 1e-300 * INSTANT_RATE  # under it, what a relay holds would underflow
_BURSTING = "burst under way"  # an id cannot hold a space


def with_relays(problem: Problem) -> Problem:
    """The same problem with a last count for the relays, if it has geometric bursts and no jump sets off an event."""
    timeline, start = problem.timeline, problem.start
    if not timeline.drawn or timeline.state_events or problem.tol < _SMALLEST_TOL:
        return problem
    found = (
        (k, _as_geometric(timeline.network, timeline.network.channels[k], problem.binding)) for k in timeline.drawn
    )
    if not (plan := tuple((k, *steps) for k, steps in found if steps)):
        return problem
    changes = np.pad(problem.binding.changes, ((0, 2 * len(plan)), (0, 1)))
    for j, (k, least, each) in enumerate(plan, 1):
        changes[k], changes[2 * (j - len(plan)) - 2, :-1], changes[2 * (j - len(plan)) - 1, -1] = (*least, j), each, -j
    return replace(
        problem,
        timeline=_relayed(timeline, tuple(k for k, _, _ in plan)),
        binding=replace(problem.binding, changes=changes),
        start=replace(start, counts=np.pad(start.counts, ((0, 0), (0, 1)))),
        unrelayed=problem,
    )


def _as_geometric(
    network: Network, channel: Channel, binding: Binding
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The change of the counts when the burst is empty, and what each molecule adds. None if it is no such burst."""
    draws = draws_in(channel.change.values())
    if len(draws) != 1 or kind_of(draws[0]) is not Kind.EXPONENTIAL or request_of(draws[0]).use.value != FLOORED:
        return None
    _, rate, _, low, high, scale, offset, _ = request_of(draws[0])
    lines = [as_line(channel.change.get(name, ZERO), draws[0]) for name in network.species]
    shape = [low, high, offset, *(part for line in lines if line for part in line)]
    changing = names(shape, Op.PARAMETER) & network.changing
    if None in lines or changing or any(part.uses_counts for part in (rate, scale, *shape)):
        return None
    values = evaluate_once(compile_program([rate, scale, *shape], (), list(network.parameters)), 0.0, binding.values)
    (positive, sign, lowest, highest, shift), (slopes, intercepts) = values[:5], values[5:].reshape(-1, 2).T
    if not (positive > 0 and abs(sign) > 0 and lowest <= 0 and highest == np.inf and np.isfinite(values[5:]).all()):
        return None
    if positive == np.inf and sign < 0:  # the ceiling of a draw that is always 0 is 0 too
        return None
    # With G the floor of |scale| z, the draw is offset + G, or offset - 1 - G if the scale is negative.
    least, each = intercepts + slopes * (shift - (sign < 0)), slopes * np.sign(sign)
    if shift % 1 or not all(map(is_whole, [*least, *each])) or each.min() < 0 or each.max() < 1:
        return None
    return None if np.any((each > 0) & (least < 0)) else (tuple(map(round, least)), tuple(map(round, each)))


@lru_cache(maxsize=4)
def _relayed(timeline: Timeline, bursts: tuple[int, ...]) -> Timeline:
    """The channels' changes are left to the binding. Each burst adds a channel that goes on, and one that ends."""
    network, relay = timeline.network, count(_BURSTING)

    def only_at(j: int, rate: Expr) -> Expr:
        return apply(Op.SELECT, apply(Op.EQ, relay, j), rate, ZERO)

    channels = [
        Channel(channel.id, {} if k in bursts else channel.change, only_at(0, channel.rate))
        for k, channel in enumerate(network.channels)
    ]
    for j, k in enumerate(bursts, 1):
        request = request_of(draws_in(network.channels[k].change.values())[0])
        going_on = apply(Op.EXP, -request.a / apply(Op.ABS, request.scale))
        for chance in (going_on, ONE - going_on):
            channels.append(Channel(f"{network.channels[k].id}:burst", {}, only_at(j, number(INSTANT_RATE) * chance)))
    return Timeline(replace(network, species={**network.species, _BURSTING: ZERO}, channels=tuple(channels)))
