"""SBML's rules for what happens at the instant of an event, as a kernel over one state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, Mask, kernel
from .binding import LARGEST_COUNT, is_whole
from .expressions import TIME, count, parameter
from .network import Event
from .program import Program, compile_program, execute

# What `fire` reports, as bits.
FIRED, ROUNDED, NO_COUNT, ENDLESS = 1, 2, 4, 8
_LONGEST_CASCADE = 10_000


class EventRules(NamedTuple):
    program: Program  # outputs: the triggers, the priorities, then the assigned values
    first: Ints  # event e makes the assignments first[e]:first[e + 1]
    targets: Ints  # the register that each assignment writes
    persistent: Mask
    values_from_trigger: Mask


def compile_events(events: Sequence[Event], species: Sequence[str], parameters: Sequence[str]) -> EventRules:
    assignments = [assignment for event in events for assignment in event.assignments]
    roots = [*(e.trigger for e in events), *(e.priority for e in events), *(value for _, value in assignments)]
    register = {leaf: i for i, leaf in enumerate([*map(count, species), TIME, *map(parameter, parameters)])}
    return EventRules(
        compile_program(roots, species, parameters),
        np.cumsum([0, *(len(event.assignments) for event in events)], dtype=np.int64),
        np.array([register[target] for target, _ in assignments], np.int64),
        np.array([event.persistent for event in events], np.bool_),
        np.array([event.values_from_trigger for event in events], np.bool_),
    )


@kernel
def read_triggers(rules: EventRules, registers: Floats, state: Ints) -> Mask:
    """Each trigger's value in a (1, species) state."""
    execute(rules.program, registers, state)
    truth = np.empty(len(rules.persistent), np.bool_)
    for e in range(len(truth)):
        truth[e] = registers[rules.program.outputs[e], 0] != 0
    return truth


@kernel
def fire(rules: EventRules, registers: Floats, state: Ints, were_true: Mask) -> tuple[int, int]:
    """Run the events whose triggers have turned true, and those that they set off.

    Counts change in `state` and parameters in `registers`. Returns the report and the last event that it
    is about.
    """
    n_events, outputs = len(were_true), rules.program.outputs
    pending, assigned = np.zeros(n_events, np.int64), np.empty(len(rules.targets))
    report, culprit = 0, -1
    for _ in range(_LONGEST_CASCADE):
        are_true = read_triggers(rules, registers, state)
        chosen = -1
        for e in range(n_events):
            triggered = are_true[e] and not were_true[e]
            pending[e] = pending[e] + triggered if are_true[e] or rules.persistent[e] else 0
            if triggered or not rules.values_from_trigger[e]:
                for a in range(rules.first[e], rules.first[e + 1]):
                    assigned[a] = registers[outputs[2 * n_events + a], 0]
            priority = registers[outputs[n_events + e], 0]
            if pending[e] and (chosen < 0 or priority > registers[outputs[n_events + chosen], 0]):
                chosen = e
        if chosen < 0:
            return report, culprit
        were_true = are_true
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
