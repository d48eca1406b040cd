"""The network: what an importer produces and a solver consumes.

Every expression is in molecule counts. Rules and functions are already written out, so the only leaves
are numbers, counts, parameters and the time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .expressions import ZERO, Expr


@dataclass(frozen=True)
class Channel:
    """One kind of jump."""

    id: str
    change: Mapping[str, Expr]  # counted species -> net change, from parameters that stay constant
    rate: Expr  # jumps per unit of time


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
    # Counted species -> initial count before rounding, from parameters alone.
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
