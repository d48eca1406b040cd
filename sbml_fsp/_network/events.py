"""SBML's rules for what happens at the instant of an event, as a kernel over one state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, Mask, kernel, signed
from .binding import LARGEST_COUNT, is_whole
from .network import Event
from .program import Layout, Program, execute, load_registers

# What `fire` reports, as bits.
FIRED, ROUNDED, NO_COUNT, ENDLESS = 1, 2, 4, 8
_LONGEST_CASCADE = 10_000


class EventRules(NamedTuple):
    program: Program  # outputs: the triggers, the priorities, then the assigned values
    first: Ints  # event e makes the assignments first[e]:first[e + 1]
    targets: Ints  # the register that each assignment writes
    persistent: Mask
    values_from_trigger: Mask


def compile_events(events: Sequence[Event], layout: Layout) -> EventRules:
    assignments = [assignment for event in events for assignment in event.assignments]
    roots = [*(e.trigger for e in events), *(e.priority for e in events), *(value for _, value in assignments)]
    return EventRules(
        layout.compile(roots),
        np.cumsum([0, *(len(event.assignments) for event in events)], dtype=np.int64),
        np.array([layout.leaves[target] for target, _ in assignments], np.int64),
        np.array([event.persistent for event in events], np.bool_),
        np.array([event.values_from_trigger for event in events], np.bool_),
    )


class Firing(NamedTuple):
    """The rules, with room for one thread to apply them to one state."""

    rules: EventRules
    registers: Floats  # (registers, 1); events change the parameters here
    state: Ints  # (1, species); and the counts here
    were_true: Mask  # for each trigger
    pending: Ints  # for each event, how often it still has to fire
    assigned: Floats  # the value of each assignment


def prepare_firing(rules: EventRules, t: float, values: Floats) -> Firing:
    return Firing(
        rules,
        load_registers(rules.program, t, values, 1),
        np.zeros((1, rules.program.n_species), np.int64),
        np.zeros(len(rules.persistent), np.bool_),
        np.zeros(len(rules.persistent), np.int64),
        np.empty(len(rules.targets)),
    )


@kernel
def read_triggers(firing: Firing, registers: Floats) -> None:
    """Note each trigger's value in the present state, at the time and with the parameters of `registers`."""
    execute(firing.rules.program, registers, firing.state, signed(0), signed(1))
    for e in range(len(firing.were_true)):
        firing.were_true[e] = registers[firing.rules.program.outputs[e], 0] != 0


@kernel
def fire(firing: Firing) -> tuple[int, int]:
    """Run the events whose triggers have turned true since they were read, and those that they set off.

    Returns the report, and the last event that it is about.
    """
    rules, registers, state, were_true, pending, assigned = firing
    n_events, outputs = len(were_true), rules.program.outputs
    report, culprit = 0, -1
    for turn in range(_LONGEST_CASCADE):
        execute(rules.program, registers, state, signed(0), signed(1))
        chosen = -1
        for e in range(n_events):
            is_true = registers[outputs[e], 0] != 0
            triggered, were_true[e] = is_true and not were_true[e], is_true
            pending[e] = (pending[e] if turn else 0) + triggered if is_true or rules.persistent[e] else 0
            if triggered or not rules.values_from_trigger[e]:
                for a in range(rules.first[e], rules.first[e + 1]):
                    assigned[a] = registers[outputs[2 * n_events + a], 0]
            priority = registers[outputs[n_events + e], 0]
            if pending[e] and (chosen < 0 or priority > registers[outputs[n_events + chosen], 0]):
                chosen = e
        if chosen < 0:
            return report, culprit
        pending[chosen] -= 1
        report |= FIRED
        culprit = culprit if report & ROUNDED else chosen
        for a in range(rules.first[chosen], rules.first[chosen + 1]):
            if rules.targets[a] >= rules.program.n_species:
                registers[rules.targets[a], 0] = assigned[a]
                continue
            whole = np.floor(assigned[a] + 0.5)
            if not 0 <= whole < LARGEST_COUNT:
                return report | NO_COUNT, chosen
            state[0, rules.targets[a]] = whole
            report |= 0 if is_whole(assigned[a]) else ROUNDED
    return report | ENDLESS, culprit
