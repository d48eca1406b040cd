"""From SBML's events to the network's, which have no delays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

from .._network.expressions import TIME, ZERO, Expr, Op, apply, nodes, number, parameter, substitute
from .._network.network import Event
from .elements import Elements, SbmlEvent
from .probing import Probe
from .report import Report
from .symbols import Symbols

_UNTIMED_DELAY = "is delayed and its trigger depends on more than time. Replace the delay by a chain of reactions"


@dataclass
class EventMaker:
    elements: Elements
    symbols: Symbols
    probe: Probe
    is_constant: Callable[[Expr], bool]
    report: Report
    memories: list[str] = field(default_factory=list)  # new parameters that hold a value during a delay
    requirements: dict[Expr, str] = field(default_factory=dict)

    def events(self) -> list[Event]:
        made = [event for element in self.elements.events for event in self._translate(element)]
        self._check_ties([event for event in made if event.id in self._ranked()])
        return made

    def _ranked(self) -> set[str]:
        return {element.id for element in self.elements.events if element.priority}

    def _translate(self, element: SbmlEvent) -> Iterator[Event]:
        now, assigned = self.symbols.now, dict(element.assignments)
        # A concentration that follows a rate rule is diluted when its compartment is resized.
        for name, species in self.elements.species.items():
            if name in self.elements.rate_rules and species.is_concentration and species.compartment in assigned:
                dilution = parameter(species.compartment) / assigned[species.compartment]
                assigned[name] = assigned.get(name, parameter(name)) * dilution
        event = Event(
            element.id,
            now(element.trigger),
            tuple(self.symbols.assignment(target, value) for target, value in assigned.items()),
            element.initial_value,
            now(element.priority or ZERO),
            element.persistent,
            element.values_from_trigger,
        )
        delay = now(element.delay or ZERO)
        if delay is ZERO:
            yield event
        elif not self._is_timed(event.trigger) and self.is_constant(delay) and self.probe.value(delay) == 0:
            self.requirements[apply(Op.EQ, delay, ZERO)] = f"Event {event.id} {_UNTIMED_DELAY}."
            yield event
        else:
            yield from self._delayed(event, delay)

    def _delayed(self, event: Event, delay: Expr) -> Iterator[Event]:
        """A delayed event is one whose trigger sees an earlier time."""
        remembered = [
            value for _, value in event.assignments if event.values_from_trigger and not self._is_timed(value)
        ]
        if not self._is_timed(event.trigger):
            problem = _UNTIMED_DELAY
        elif not self.is_constant(delay) or not self.probe.value(delay) >= 0:
            problem = "has a delay that is negative or not constant. Make it a constant"
        elif (remembered or not event.persistent) and not self._is_threshold(event.trigger, event.persistent):
            problem = (
                "is delayed, can be triggered more than once, and is not persistent or uses values from the time "
                "of its trigger. Make it persistent and set useValuesFromTriggerTime (fromTrigger) to false"
            )
        else:
            problem = ""
        if problem:
            self.report.unsupported(f"Event {event.id} {problem}.")
            return
        self.requirements[apply(Op.LE, ZERO, delay)] = f"Event {event.id} has a negative delay."
        earlier, memory = {TIME: TIME - delay}, {}
        for value in remembered:
            self.memories.append(f"_{event.id.replace(' ', '_')}_value{len(self.memories) + 1}")
            memory[value] = parameter(self.memories[-1])
        if memory:
            saves = tuple((leaf, value) for value, leaf in memory.items())
            yield replace(event, id=f"{event.id} (at its trigger)", assignments=saves, persistent=True)
        if event.values_from_trigger:
            event = replace(
                event, assignments=tuple((t, memory.get(v) or substitute(v, earlier)) for t, v in event.assignments)
            )
        trigger = apply(
            Op.SELECT, apply(Op.LT, TIME, delay), number(event.initial_value), substitute(event.trigger, earlier)
        )
        yield replace(event, trigger=trigger, persistent=True)

    def _is_timed(self, value: Expr) -> bool:
        return self.is_constant(substitute(value, {TIME: ZERO}))

    def _is_threshold(self, trigger: Expr, momentary: bool) -> bool:
        """Whether it turns true once, and stays so unless it may be `momentary`."""
        if trigger.op is Op.EQ and momentary:
            return TIME in trigger.args and any(map(self.is_constant, trigger.args))
        return trigger.op in (Op.LT, Op.LE) and trigger.args[1] is TIME and self.is_constant(trigger.args[0])

    def _check_ties(self, ranked: list[Event]) -> None:
        """SBML draws the order of events with equal priorities at random."""
        for first, second in combinations(ranked, 2):
            if first.priority is not second.priority and not self._equal_constants(first.priority, second.priority):
                continue
            if not (_disturbs(first, second) or _disturbs(second, first)):
                continue
            tie = f"Events {first.id} and {second.id} have the same priority, and their order matters"
            if first.trigger is second.trigger:
                self.report.unsupported(f"{tie}. SBML would draw it at random. Give them different priorities.")
            elif first.trigger.uses_counts or second.trigger.uses_counts:
                self.report.warn(f"{tie} if they coincide. They then fire in the order of the file, not at random.")
            else:
                self.report.note(f"{tie} if they coincide. They then fire in the order of the file, not at random.")

    def _equal_constants(self, a: Expr, b: Expr) -> bool:
        return self.is_constant(a) and self.is_constant(b) and self.probe.value(a) == self.probe.value(b)


def _disturbs(first: Event, second: Event) -> bool:
    read = [] if second.values_from_trigger else [value for _, value in second.assignments]
    touched = {*nodes([*read, *([] if second.persistent else [second.trigger])]), *dict(second.assignments)}
    return any(
        target in touched and dict(second.assignments).get(target) is not value for target, value in first.assignments
    )
