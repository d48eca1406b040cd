"""How the parameters, and the times at which they switch, depend on those that are varied."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Mask
from .._network.formulas.expressions import Expr, Op, names, parameter
from .._network.formulas.program import evaluate_once
from .._network.time.rate_rules import DEGREE, PIECE_LENGTH, coefficient_names
from .._network.time.timeline import Moment, Segment, Timeline
from .duals import STEP

_SAME_TIME = 1e-10  # relatively
_NODES = (1 + np.polynomial.chebyshev.chebpts1(DEGREE + 1)) / 2
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** np.arange(DEGREE + 1))


def active_parameters(timeline: Timeline, affected: set[str]) -> dict[Expr, int]:
    """Those of a timeline's parameters that can have derivatives, with their numbers."""
    network = timeline.network
    moving = (
        {*network.changing, *(c for name in network.rate_rules for c in coefficient_names(name))} if affected else set()
    )
    return {parameter(name): i for i, name in enumerate(timeline.parameters) if name in affected or name in moving}


class DualSegment(NamedTuple):
    """A segment, with the derivatives of its parameters and of its start."""

    segment: Segment
    slopes: Floats  # (the timeline's parameters, derivatives)
    delays: Floats  # (derivatives,): of the time at which it starts
    arrivals: dict[int, Moment]  # its start under those of the `variants` that change the timeline, by their number


def dual_segments(
    timeline: Timeline, values: Floats, slopes: Floats, first: float, last: float
) -> tuple[list[DualSegment], Mask]:
    """The segments from `first` to `last`, and for each derivative whether it is at a kink.

    Switching times come from a search, and changing parameters from events and from an ODE solver. All are exact to
    rounding, so their derivatives are central differences of the timeline. There is a kink where a switch that moves
    meets one that does not, or meets the start.
    """
    network, padded = timeline.network, np.zeros((len(timeline.parameters), slopes.shape[1]))
    padded[: len(values)] = slopes
    n_derivatives = slopes.shape[1]
    kinks = np.zeros(n_derivatives, np.bool_)
    if not (network.changing or network.events or timeline.guards):  # the usual case of fits at rest, so it is quick
        whole = np.zeros(len(padded))
        whole[: len(values)] = values
        segment = Segment(first, math.nextafter(last, math.inf), whole, None, Moment(first, whole))
        return [DualSegment(segment, padded, np.zeros(n_derivatives), {})], kinks
    segments = list(timeline.segments(values, first, last))
    found = [DualSegment(segment, padded.copy(), np.zeros(n_derivatives), {}) for segment in segments]
    timed = [f for event in network.events for f in (event.trigger, *dict(event.assignments).values())]
    causes = names([*timeline.guards, *timed, *network.rate_rules.values()], Op.PARAMETER) | network.changing
    is_cause, switches = np.isin(list(network.parameters), list(causes)), _switches(timeline, segments)
    margin = 1e3 * STEP * (last - first)  # a switch at the last time may move beyond it
    for j in np.flatnonzero(slopes[is_cause].any(axis=0)).tolist():
        up, down = (list(timeline.segments(values + h * slopes[:, j], first, last + margin)) for h in (STEP, -STEP))
        moved = [[[own[i].arrival for i in switch] for switch in _switches(timeline, own)] for own in (up, down)]
        kinks[j] = any(len(own) < len(switches) for own in moved)
        kinks[j] |= any(extra[0].t < last - margin for own in moved for extra in own[len(switches) :])
        for switch, later, earlier in zip(switches, *moved, strict=False):
            start, shift = segments[switch[0]].start, later[0].t - earlier[0].t
            if abs(later[0].t + earlier[0].t - 2 * start) > 0.01 * abs(shift) + _SAME_TIME * abs(start):
                kinks[j] |= switch[0] > 0 or start == first
                continue
            for i in switch:
                found[i].delays[j] = shift / (2 * STEP)
            for i, *pair in zip(switch, later, earlier, strict=False):
                found[i].arrivals.update(zip((1 + j, 1 + n_derivatives + j), pair, strict=True))
        if network.changing:
            _differentiate_changes(timeline, found, (up, down), j)
    return found, kinks


def _switches(timeline: Timeline, segments: list[Segment]) -> list[list[int]]:
    """The numbers of the segments that begin at each switch. The first segment counts as one.

    A condition may flicker by rounding as it changes, and so begin several. A piece of a rate rule begins none.
    """
    network, found = timeline.network, [[0]]
    is_ruled = np.isin(timeline.parameters, list(network.rate_rules))
    is_stepped = np.isin(timeline.parameters, list(network.changing)) & ~is_ruled
    is_stepped[len(is_stepped) - len(timeline.guards) :] = True
    for i, (before, own) in enumerate(pairwise(segments), 1):
        if len(found) > 1 and own.start - segments[found[-1][-1]].start <= _SAME_TIME * abs(own.start):
            found[-1].append(i)
            continue
        is_changed = own.values != np.where(is_ruled, own.arrival.values, before.values)
        if not network.rate_rules or is_changed[is_ruled | is_stepped].any():
            found.append([i])
    return found


def _differentiate_changes(
    timeline: Timeline, found: list[DualSegment], moved: Sequence[list[Segment]], j: int
) -> None:
    network, index = timeline.network, timeline.parameters.index
    changing = sorted(network.changing)
    program, starts = timeline.compile(list(map(parameter, changing))), [[s.start for s in own] for own in moved]

    def slope(t: float) -> Floats:
        segments = (own[max(bisect_right(s, t) - 1, 0)] for own, s in zip(moved, starts, strict=True))
        up, down = (evaluate_once(program, t, segment.values) for segment in segments)
        return np.nan_to_num(up - down) / (2 * STEP)

    for segment, slopes, *_ in found:
        start, end, values = segment.start, segment.end, segment.values
        slopes[list(map(index, changing)), j] = slope((start + end) / 2)
        if network.rate_rules and end - start > 1e-9 * abs(end):
            fraction = (end - start) / values[index(PIECE_LENGTH)]
            powers = _TO_POWERS @ np.array([slope(t) for t in start + (end - start) * _NODES])
            for name in network.rate_rules:
                places = list(map(index, [name, *coefficient_names(name)]))
                slopes[places, j] = powers[:, changing.index(name)] / fraction ** np.arange(DEGREE + 1)
