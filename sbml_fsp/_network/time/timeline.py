"""The course of the parameters, cut into segments inside which every rate is smooth and no timed event fires."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._errors import LimitError, ModelError, UnsupportedModelError
from ..._host.interrupts import deliver_interrupt
from ..._kernels.jit import Floats, Ints, Mask
from ..draws.outcomes import DrawnFormulas, Instant
from ..events import ENDLESS, compile_events, draw_slots, fire, prepare_firing, read_triggers
from ..formulas.expressions import TIME, ZERO, Expr, Op, substitute
from ..formulas.program import Layout, Program, evaluate, load_registers
from ..formulas.thresholds import robust_thresholds
from ..network import Network
from ..reductions import held
from .delays import Agenda
from .laws import LawCompiler
from .rate_rules import RateRules, polynomials
from .switches import Switches, SwitchTimes, widen_equalities

_CHATTER = 1000  # this many segments in a row that take next to no time mean that time is stuck
_MOST_PASSED = 1e9  # segments before a run's start; days of work


@dataclass(frozen=True)
class Moment:
    t: float
    values: Floats


@dataclass(frozen=True)
class Segment:
    """The times from `start` up to, but not including, `end`."""

    start: float
    end: float
    values: Floats  # of `Timeline.parameters`
    before: Moment | None  # the last time before `start`; None at the origin
    arrival: Moment  # at `start`, before its events


class Timeline:
    """All that is compiled for a network. It holds nothing of any one run, so runs can share it."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._polynomials, coefficients = polynomials(list(network.rate_rules))
        moving = frozenset([TIME, *self._polynomials])
        self._robust = partial(robust_thresholds, moving=moving, scale_error=network.scale_error)
        self.events = [
            replace(
                event,
                trigger=widen_equalities(self._robust(event.trigger), moving),
                priority=self._robust(event.priority),
                assignments=tuple((target, self._robust(value)) for target, value in event.assignments),
            )
            for event in network.events
        ]
        switches = Switches()
        rates = [widen_equalities(self._robust(channel.rate), moving) for channel in network.channels]
        rates = [switches.smooth(substitute(rate, self._polynomials)) for rate in rates]
        # The ODE solver needs the driven variables themselves, with the conditions on them held still.
        variables = {polynomial: variable for variable, polynomial in self._polynomials.items()}
        derivatives = {
            name: substitute(switches.smooth(substitute(rule, self._polynomials)), variables)
            for name, rule in network.rate_rules.items()
        }
        for event in self.events:
            switches.smooth(substitute(event.trigger, self._polynomials))
        slots = [slot.name for slot in draw_slots(self.events).values()]
        self.parameters = [*network.parameters, *coefficients, *slots, *switches.guards.values()]
        self.layout = Layout(list(network.species), self.parameters)
        self.rates, self.guards = rates, list(switches.guards)
        self.laws = LawCompiler(rates, list(network.species), self.layout).laws
        random = [k for k, channel in enumerate(network.channels) if channel.random_change]
        self.drawn = {k: DrawnFormulas(self.changes_of(k), list(network.species), self.parameters) for k in random}
        self.repairs = [substitute(self._robust(test), self._polynomials) for test in network.repairs.values()]
        self.state_events = [event for event in self.events if event.trigger.uses_counts]
        self.all_rules = compile_events(self.events, self.layout)
        self.state_rules = compile_events(self.state_events, self.layout) if self.state_events else None
        self._switch_times = SwitchTimes(list(switches.guards), self.parameters) if switches.guards else None
        self._rate_rules = RateRules(derivatives, self.parameters)
        self._timed = [
            replace(event, assignments=assignments)
            for event in self.events
            if (assignments := tuple(pair for pair in event.assignments if pair[0].op is Op.PARAMETER))
        ]
        self._timed_rules = compile_events(self._timed, Layout((), self.parameters))

    def __reduce__(self) -> tuple[Any, ...]:
        return Timeline, (self.network,)

    def changes_of(self, channel: int) -> list[Expr]:
        """One for each species."""
        return [self._robust(self.network.channels[channel].change.get(name, ZERO)) for name in self.network.species]

    def instant(self, segment: Segment, t: float, t0: float) -> Instant:
        """The events on entering a segment at the time `t`, in a run that starts at `t0`."""
        on_time = t == segment.start
        arrival = segment.arrival.values if on_time else segment.values
        before = (segment.before.t, segment.before.values) if on_time and segment.before else (t, arrival)
        # Before the start a trigger has its initial value, unless the timeline has seen it earlier.
        is_new = [t == t0 and (e.trigger.uses_counts or (on_time and not segment.before)) for e in self.events]
        assumed = np.where(is_new, [event.initial_value for event in self.events], -1)
        return Instant(self.all_rules, t, arrival[None], load_registers(self.all_rules.program, *before, 1), assumed)

    def earlier_instants(self, initial_values: Floats, t0: float, given: Container[str]) -> tuple[Mask, list[Instant]]:
        """Which counts stand for parameters, and the events before `t0`, which act on those as on other parameters."""
        network = self.network
        is_mode = np.array([name not in network.amounts and name not in given for name in network.species], np.bool_)
        if not (is_mode.any() and network.events and network.origin < t0):
            return is_mode, []
        segments = self.segments(initial_values, network.origin, float(np.nextafter(t0, -np.inf)))
        return is_mode, [self.instant(segment, segment.start, network.origin) for segment in segments]

    @cached_property
    def held(self) -> "Timeline":
        """That of the network at rest. Its parameters are those that `values_held_at` gives."""
        return Timeline(held(self.network))

    def values_held_at(self, initial_values: Floats, t: float) -> Floats:
        """The network's parameters at `t`, before the events of that instant, and then `t` itself."""
        values = initial_values
        if self.network.changing:
            segment = next(self.segments(initial_values, t, t))
            values = segment.arrival.values if segment.start == t else self._rate_rules.restart(t, segment.values)
        return np.append(values[: len(initial_values)], t)

    def compile(self, roots: Sequence[Expr]) -> Program:
        """A program for the network's expressions, to be run with the values of a segment."""
        written_out = [substitute(self._robust(root), self._polynomials) for root in roots]
        return self.layout.compile(written_out)

    def segments(self, initial_values: Floats, first: float, last: float) -> Iterator[Segment]:
        """The segments that hold the times from `first` to `last`."""
        has_memory = bool(self.events or self.network.rate_rules or self.network.delays)
        origin = start = min(self.network.origin, first) if has_memory else first
        horizon, n_passed = float(np.nextafter(last, np.inf)), 0
        values = np.zeros(len(self.parameters))
        values[: len(initial_values)] = initial_values
        before, stuck, piece, agenda = None, 0, np.inf, Agenda(self.network.delays, self.parameters)
        switches = self._switch_times
        while start <= last:
            deliver_interrupt()
            arrival = Moment(start, self._rate_rules.restart(start, values))
            agenda.release(start, arrival.values)
            values = self._fire(before, arrival)
            end = min(horizon, agenda.collect(start, values), switches.set(start, values) if switches else horizon)
            end = self._rate_rules.fit(start, end, 4 * piece, values)
            piece, end = end - start, switches.search(start, end, values) if switches else end
            if end > first:
                yield Segment(start, end, values, before, arrival)
            elif (n_passed := n_passed + 1) % _CHATTER == 0 and first - origin > _MOST_PASSED / n_passed * (
                end - origin
            ):
                raise LimitError(
                    f"The model's events and rate rules have to be followed from t = {origin:g} to the start at "
                    f"t = {first:g}, and switch too often for that. Start earlier."
                )
            stuck = stuck + 1 if end - start <= 1e-12 * abs(end) else 0
            if stuck > _CHATTER:
                raise UnsupportedModelError(
                    f"A condition on time or on a rate rule's variable switches back and forth without end at "
                    f"t = {start:g}. Give it two thresholds, or a smooth form."
                )
            previous = float(np.nextafter(end, -np.inf))
            start, before = end, Moment(previous, self._rate_rules.restart(previous, values))

    def evaluate(self, program: Program, counts: Ints, initial_values: Floats, times: Floats) -> Iterator[Floats]:
        """What a compiled program gives in the states at each of the increasing times."""
        for segment in self.segments(initial_values, float(times[0]), float(times[-1])):
            for t in times[(segment.start <= times) & (times < segment.end)]:
                yield evaluate(program, counts, t, segment.values)

    def _fire(self, before: Moment | None, arrival: Moment) -> Floats:
        """The parameters after the events of this instant."""
        if not self._timed:
            return arrival.values.copy()
        firing = prepare_firing(self._timed_rules, arrival.t, arrival.values)
        if before is None:
            firing.were_true[:] = [event.initial_value for event in self._timed]
        else:
            read_triggers(firing, load_registers(firing.rules.program, before.t, before.values, 1))
        report, culprit = fire(firing)
        if report & ENDLESS:
            raise ModelError(f"Event {self._timed[culprit].id} sets itself off without end at t = {arrival.t:g}.")
        return firing.registers[1 : 1 + len(arrival.values), 0].copy()
