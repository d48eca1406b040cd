"""From SBML's events to the network's, which have no delays."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

from .._network.formulas.expressions import (
    NAN,
    ONE,
    TIME,
    ZERO,
    Expr,
    Op,
    apply,
    names,
    nodes,
    number,
    parameter,
    substitute,
)
from .._network.network import Delay, Event
from .draws import drawn_parameters
from .elements import Elements, SbmlEvent
from .modes import random_parameters
from .probing import Probe
from .report import Report
from .symbols import Symbols

_RANDOM_DELAY = (
    "is delayed, and counts or draws feed its trigger, its delay or its priority. Replace the delay by a chain of "
    "reactions"
)
_FIRST = number(math.inf)  # a priority


@dataclass
class EventMaker:
    elements: Elements
    symbols: Symbols
    probe: Probe
    is_constant: Callable[[Expr], bool]
    report: Report
    internal: dict[str, Expr] = field(default_factory=dict)  # the new parameters that delays need, and their values
    delays: list[Delay] = field(default_factory=list)
    requirements: dict[Expr, str] = field(default_factory=dict)
    _n_remembered: int = 0

    def events(self) -> list[Event]:
        plain = [self._without_delay(element) for element in self.elements.events]
        random = set(random_parameters(plain, [leaf.name for leaf in drawn_parameters(self.symbols.parameters)]))

        def is_random(value: Expr) -> bool:
            return value.uses_counts or value.uses_draws or bool(names([value], Op.PARAMETER) & random)

        made: list[Event] = []
        for element, event in zip(self.elements.events, plain, strict=True):
            delay = self.symbols.now(element.delay or ZERO)
            if delay is ZERO:
                made.append(event)
            elif not any(map(is_random, (event.trigger, delay, event.priority))):
                made += self._delayed(event, delay, is_random)
            elif self.is_constant(delay) and self.probe.value(delay) == 0:
                self.requirements[apply(Op.EQ, delay, ZERO)] = f"Event {event.id} {_RANDOM_DELAY}."
                made.append(event)
            else:
                self.report.unsupported(f"Event {event.id} {_RANDOM_DELAY}.")
        pairs = zip(plain, self.elements.events, strict=True)
        self._check_ties([(event, element.delay) for event, element in pairs if element.priority])
        return made

    def _without_delay(self, element: SbmlEvent) -> Event:
        now, assigned = self.symbols.now, dict(element.assignments)
        # A concentration that follows a rate rule is diluted when its compartment is resized.
        for name, species in self.elements.species.items():
            if name in self.elements.rate_rules and species.is_concentration and species.compartment in assigned:
                dilution = parameter(species.compartment) / assigned[species.compartment]
                assigned[name] = assigned.get(name, parameter(name)) * dilution
        return Event(
            element.id,
            now(element.trigger),
            tuple(self.symbols.assignment(target, value) for target, value in assigned.items()),
            element.initial_value,
            now(element.priority or ZERO),
            element.persistent,
            element.values_from_trigger,
        )

    def _delayed(self, event: Event, delay: Expr, is_random: Callable[[Expr], bool]) -> Iterator[Event]:
        """An event that puts this one on the timeline's agenda, one that takes it off, and the one that is due."""

        def new(role: str, initial: Expr = ZERO) -> Expr:
            name = f"delay {len(self.delays)} {role}"
            self.internal[name] = initial
            return parameter(name)

        if self.is_constant(delay):
            self.requirements[apply(Op.LE, ZERO, delay)] = f"Event {event.id} has a negative delay."
        wait, due, cancelled, at_once = new("wait", NAN), new("due"), new("cancelled"), apply(Op.EQ, delay, ZERO)
        # The timeline reads NaN as "not triggered", so an undefined delay is passed on as a negative one.
        at_trigger = {wait: apply(Op.SELECT, apply(Op.LE, ZERO, delay), delay, -ONE), due: apply(Op.OR, due, at_once)}
        assignments, carried, may_overlap = dict(event.assignments), {}, True
        for i, (target, value) in enumerate(event.assignments if event.values_from_trigger else ()):
            self._n_remembered += not self.is_constant(substitute(value, {TIME: ZERO}))
            if is_random(value):  # it differs between states, so it becomes a part of the state
                memory = f"_{event.id.replace(' ', '_')}_value{self._n_remembered}"
                self.internal[memory], may_overlap = ZERO, False
                at_trigger[parameter(memory)], assignments[target] = value, parameter(memory)
            elif not self.is_constant(value):
                sent, received = new(f"sent {i}"), new(f"received {i}")
                at_trigger |= {sent: value, received: apply(Op.SELECT, at_once, value, received)}
                assignments[target], carried[sent.name] = received, received.name
        if not may_overlap and any(node.op in (Op.SIN, Op.COS, Op.FLOOR) for node in nodes([event.trigger])):
            self.report.unsupported(
                f"Event {event.id} is delayed, recurs, and uses counts from the time of its trigger. Set "
                "useValuesFromTriggerTime (fromTrigger) to false."
            )
        self.delays.append(Delay(event.id, wait.name, due.name, cancelled.name, carried, may_overlap))
        yield Event(f"{event.id} (triggered)", event.trigger, tuple(at_trigger.items()), event.initial_value, _FIRST)
        if not event.persistent:
            dropped = (cancelled, ONE), (wait, NAN), (due, ZERO)
            yield Event(f"{event.id} (cancelled)", apply(Op.NOT, event.trigger), dropped, True, _FIRST)
        yield replace(
            event,
            trigger=due,
            assignments=(*assignments.items(), (due, ZERO)),
            initial_value=False,
            persistent=False,
            values_from_trigger=False,
        )

    def _check_ties(self, ranked: list[tuple[Event, Expr | None]]) -> None:
        """SBML draws the order of events with equal priorities at random."""
        for (first, first_delay), (second, second_delay) in combinations(ranked, 2):
            if first.priority is not second.priority and not self._equal_constants(first.priority, second.priority):
                continue
            if not (_disturbs(first, second) or _disturbs(second, first)):
                continue
            tie = f"Events {first.id} and {second.id} have the same priority, and their order matters"
            if first.trigger is second.trigger and first_delay is second_delay:
                self.report.unsupported(f"{tie}. SBML would draw it at random. Give them different priorities.")
            else:
                tell = self.report.warn if first.trigger.uses_counts or second.trigger.uses_counts else self.report.note
                tell(f"{tie} if they coincide. They then fire in the order of the file, not at random.")

    def _equal_constants(self, a: Expr, b: Expr) -> bool:
        return self.is_constant(a) and self.is_constant(b) and self.probe.value(a) == self.probe.value(b)


def _disturbs(first: Event, second: Event) -> bool:
    read = [] if second.values_from_trigger else [value for _, value in second.assignments]
    touched = {*nodes([*read, *([] if second.persistent else [second.trigger])]), *dict(second.assignments)}
    return any(
        target in touched and dict(second.assignments).get(target) is not value for target, value in first.assignments
    )
