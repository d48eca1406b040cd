"""How the parameters, and the times at which they switch, depend on those that are varied."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats
from .._network.binding import written_out
from .._network.derivatives import derivative
from .._network.expressions import ZERO, Expr, Op, names, parameter
from .._network.network import Network
from .._network.program import compile_program, evaluate_once
from .._network.rate_rules import DEGREE, PIECE_LENGTH, coefficient_names
from .._network.timeline import Moment, Segment, Timeline
from .duals import STEP

_NODES = (1 + np.polynomial.chebyshev.chebpts1(DEGREE + 1)) / 2
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** np.arange(DEGREE + 1))


class InitialValues:
    """All of a network's parameters from those that are set, and their derivatives by the `varied` ones among these."""

    def __init__(self, network: Network, given: Sequence[str], varied: Sequence[str]) -> None:
        parameters, (defaults, roots) = list(network.parameters), written_out(network, given)
        slopes = [derivative(root, parameter(name)) for root in roots for name in varied]
        self._defaults, self._given = defaults, [parameters.index(name) for name in given]
        self._program, self._origin = compile_program([*roots, *slopes], (), parameters), network.origin
        self._shape = len(roots), len(varied)
        self.affected = {
            name for i, name in enumerate(parameters) if set(slopes[i * len(varied) :][: len(varied)]) - {ZERO}
        }

    def __call__(self, given: Sequence[float]) -> tuple[Floats, Floats]:
        values = self._defaults.copy()
        values[self._given] = given
        results = evaluate_once(self._program, self._origin, values)
        return results[: len(values)], results[len(values) :].reshape(self._shape)


def active_parameters(timeline: Timeline, affected: set[str]) -> dict[Expr, int]:
    """Those of a timeline's parameters that can have derivatives, with their numbers."""
    network = timeline.network
    moving = (
        {*network.changing, *(c for name in network.rate_rules for c in coefficient_names(name))} if affected else set()
    )
    return {parameter(name): i for i, name in enumerate(timeline.parameters) if name in affected or name in moving}


class Leg(NamedTuple):
    segment: Segment
    slopes: Floats  # (the timeline's parameters, derivatives)
    delays: Floats  # (derivatives,): of the time at which it starts
    arrivals: dict[int, Moment]  # its start under those of the `variants` that change the timeline, by their number


def legs(timeline: Timeline, values: Floats, slopes: Floats, first: float, last: float) -> list[Leg]:
    """The segments from `first` to `last`.

    Switching times come from a search, and changing parameters from events and from an ODE solver. All are exact to
    rounding, so their derivatives are central differences of the timeline.
    """
    network, padded = timeline.network, np.zeros((len(timeline.parameters), slopes.shape[1]))
    padded[: len(values)] = slopes
    n_derivatives, segments = slopes.shape[1], timeline.segments(values, first, last)
    found = [Leg(segment, padded.copy(), np.zeros(n_derivatives), {}) for segment in segments]
    if not (network.changing or timeline.guards):
        return found
    timed = [f for event in network.events for f in (event.trigger, *dict(event.assignments).values())]
    causes = names([*timeline.guards, *timed, *network.rate_rules.values()], Op.PARAMETER) | network.changing
    is_cause = np.isin(list(network.parameters), list(causes))
    for j in np.flatnonzero(slopes[is_cause].any(axis=0)).tolist():
        margin = 1e3 * STEP * (last - first)  # a switch at the last time may move beyond it
        up, down = (list(timeline.segments(values + h * slopes[:, j], first, last + margin)) for h in (STEP, -STEP))
        starts = np.array([leg.segment.start for leg in found])
        for leg, later, earlier in zip(found, _arrivals(up, starts), _arrivals(down, starts), strict=True):
            # The pieces of a rate rule's solution end where they happen to, and those ends do not move smoothly.
            if abs(later.t + earlier.t - 2 * leg.segment.start) <= 0.01 * abs(later.t - earlier.t):
                leg.delays[j] = (later.t - earlier.t) / (2 * STEP)
                leg.arrivals.update({1 + j: later, 1 + n_derivatives + j: earlier})
        if network.changing:
            _differentiate_changes(timeline, found, (up, down), j)
    return found


def _arrivals(segments: list[Segment], times: Floats) -> list[Moment]:
    """At the segment that starts nearest to each of the times."""
    starts = np.array([segment.start for segment in segments])
    return [segments[i].arrival for i in np.searchsorted((starts[1:] + starts[:-1]) / 2, times)]


def _differentiate_changes(timeline: Timeline, found: list[Leg], moved: Sequence[list[Segment]], j: int) -> None:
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
