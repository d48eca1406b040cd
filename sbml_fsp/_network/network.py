"""The network: what an importer produces and a solver consumes.

Every expression is in molecule counts. Rules and functions are already written out, so the only leaves
are numbers, counts, parameters and the time. Draws stand only in changes, assigned values, initial values and
`variates`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from .formulas.expressions import ZERO, Expr, Op


@dataclass(frozen=True)
class Channel:
    """One kind of jump."""

    id: str
    change: Mapping[str, Expr]  # counted species -> net change
    rate: Expr  # jumps per unit of time

    @property
    def random_change(self) -> dict[str, Expr]:
        """The changes that are drawn, at each firing or once for each cell. The others are constant."""
        return {species: step for species, step in self.change.items() if step.uses_draws or step.uses_counts}


@dataclass(frozen=True)
class Event:
    """Assignments made at the instant when `trigger` turns true.

    A trigger may join conditions on counts with conditions on time, but no single comparison holds both.
    An event assigns a parameter only if neither its trigger nor that value uses a count, so parameters
    are the same in every state. A value that differs between states is a counted species instead.
    """

    id: str
    trigger: Expr
    assignments: tuple[tuple[Expr, Expr], ...]  # (a count or a parameter, its new value)
    initial_value: bool = True  # the trigger's value just before the start
    priority: Expr = ZERO  # the highest goes first; ties go in the network's order
    persistent: bool = True  # fires even if an earlier event of the same instant undoes the trigger
    values_from_trigger: bool = True  # else they are computed when its turn comes


@dataclass(frozen=True)
class Delay:
    """The internal parameters through which a delayed event, written as undelayed ones, talks to the timeline."""

    event: str
    wait: str  # set to the delay when the event is triggered; the timeline queues it, and resets this to NaN
    due: str  # set to 1 by the timeline when the delay has passed, which triggers the assignments
    cancelled: str  # set to 1 if what is queued is to be dropped
    # Where a value is put at the trigger -> where the timeline puts it when it is due.
    carried: Mapping[str, str]
    may_overlap: bool  # false if a value from the counts is kept in the state, which has room for one


@dataclass(frozen=True)
class Network:
    name: str
    # Counted species -> initial count before rounding, from parameters and draws.
    species: Mapping[str, Expr]
    # Parameter -> initial value, from numbers and the parameters before it. A user's value replaces it.
    parameters: Mapping[str, Expr]
    channels: tuple[Channel, ...]
    events: tuple[Event, ...] = ()
    # Parameter -> its derivative in time, which uses no count.
    rate_rules: Mapping[str, Expr] = field(default_factory=dict)
    # Every species of the source, counted or not -> its number of molecules.
    amounts: Mapping[str, Expr] = field(default_factory=dict)
    # Each other id that a rule defines -> its value, for use in a user's formulas.
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    # Parameters that the importer made for its own use, which users neither see nor set.
    internal: frozenset[str] = frozenset()
    # Conditions on the parameters under which this reading holds -> what is wrong otherwise.
    requirements: Mapping[Expr, str] = field(default_factory=dict)
    # The time at which the initial values of the parameters hold.
    origin: float = 0.0
    delays: tuple[Delay, ...] = ()
    # The relative error of the factors between counts and the model's quantities, beyond that of rounding.
    scale_error: float = 0.0
    # Id -> its SBML name, where that is another.
    labels: Mapping[str, str] = field(default_factory=dict)
    # Channel -> the condition under which its law is negative or not finite, and is repaired.
    repairs: Mapping[str, Expr] = field(default_factory=dict)
    # The source's counted species that were left out, because none that was asked for depends on them.
    dropped: frozenset[str] = frozenset()
    # Internal parameter -> the continuous draw that sets it in each cell. Its initial value is a typical outcome.
    variates: Mapping[str, Expr] = field(default_factory=dict)
    # The source's parameters whose draws became counts. To fix one, the source is read again.
    counted_draws: frozenset[str] = frozenset()

    @cached_property
    def changing(self) -> frozenset[str]:
        """The parameters that rate rules or events change."""
        assigned = (
            target.name for event in self.events for target, _ in event.assignments if target.op is Op.PARAMETER
        )
        return frozenset([*self.rate_rules, *assigned])

    def formulas(self) -> list[Expr]:
        """All that a run computes."""
        formulas = [*self.species.values(), *self.amounts.values(), *self.rate_rules.values()]
        for channel in self.channels:
            formulas += [channel.rate, *channel.change.values()]
        for event in self.events:
            formulas += [event.trigger, event.priority, *(value for _, value in event.assignments)]
        return formulas

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Self:
        """With each formula rewritten, except for initial values and for what events assign to."""

        def each(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
            return {name: rewrite(formula) for name, formula in formulas.items()}

        events = [
            replace(
                event,
                trigger=rewrite(event.trigger),
                priority=rewrite(event.priority),
                assignments=tuple((target, rewrite(value)) for target, value in event.assignments),
            )
            for event in self.events
        ]
        return replace(
            self,
            channels=tuple(Channel(c.id, each(c.change), rewrite(c.rate)) for c in self.channels),
            events=tuple(events),
            rate_rules=each(self.rate_rules),
            amounts=each(self.amounts),
            definitions=each(self.definitions),
            repairs=each(self.repairs),
        )
