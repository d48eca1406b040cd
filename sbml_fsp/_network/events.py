"""SBML's rules for what happens at the instant of an event, as a kernel over one state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Floats, Ints, Mask, inner_kernel, kernel, signed
from .binding import LARGEST_COUNT, is_whole
from .formulas.draws import REQUEST_SIZE, draws_in, request_of
from .formulas.expressions import Expr, Op, count, names, parameter, substitute
from .formulas.program import Layout, Program, execute, load_registers
from .network import Event

# What `fire` reports, as bits.
FIRED, ROUNDED, NO_COUNT, ENDLESS, NEEDS_DRAW, BAD_DRAW = 1, 2, 4, 8, 16, 32
FAILED = NO_COUNT | ENDLESS | BAD_DRAW
_LONGEST_CASCADE = 10_000


class EventRules(NamedTuple):
    program: Program  # outputs: the triggers, the priorities, the assigned values, then the requests of the draws
    first: Ints  # event e makes the assignments first[e]:first[e + 1]
    targets: Ints  # the register that each assignment writes
    persistent: Mask
    values_from_trigger: Mask
    first_draw: Ints  # event e makes the draws first_draw[e]:first_draw[e + 1]
    slots: Ints  # the register that holds each draw's outcome
    watched: Ints  # the species that some trigger reads


def draw_slots(events: Sequence[Event]) -> dict[Expr, Expr]:
    """A parameter for the outcome of each draw."""
    draws = draws_in(value for event in events for _, value in event.assignments)
    return {draw: parameter(f"draw {i}") for i, draw in enumerate(draws)}


def compile_events(events: Sequence[Event], layout: Layout) -> EventRules:
    assignments, slots = [assignment for event in events for assignment in event.assignments], draw_slots(events)
    draws = [draws_in(value for _, value in event.assignments) for event in events]
    roots = [*(e.trigger for e in events), *(e.priority for e in events), *(value for _, value in assignments)]
    roots += [part for own in draws for draw in own for part in request_of(draw)]
    return EventRules(
        layout.compile([substitute(root, slots) if root.uses_draws else root for root in roots]),
        np.cumsum([0, *(len(event.assignments) for event in events)], dtype=np.int64),
        np.array([layout.leaves[target] for target, _ in assignments], np.int64),
        np.array([event.persistent for event in events], np.bool_),
        np.array([event.values_from_trigger for event in events], np.bool_),
        np.cumsum([0, *map(len, draws)], dtype=np.int64),
        np.array([layout.leaves[slots[draw]] for own in draws for draw in own], np.int64),
        np.array([layout.leaves[count(name)] for name in names((e.trigger for e in events), Op.COUNT)], np.int64),
    )


class Firing(NamedTuple):
    """The rules, with room for one thread to apply them to one state."""

    rules: EventRules
    registers: Floats  # (registers, 1); events change the parameters here
    state: Ints  # (1, species); and the counts here
    were_true: Mask  # for each trigger
    pending: Ints  # for each event, how often it still has to fire
    assigned: Floats  # the value of each assignment
    tape: Floats  # the outcomes of the draws to come, up to a NaN
    request: Floats  # the draw for which the tape has run out


def prepare_firing(rules: EventRules, t: float, values: Floats, n_draws: int = 0) -> Firing:
    return Firing(
        rules,
        load_registers(rules.program, t, values, 1),
        np.zeros((1, rules.program.n_species), np.int64),
        np.zeros(len(rules.persistent), np.bool_),
        np.zeros(len(rules.persistent), np.int64),
        np.empty(len(rules.targets)),
        np.full(n_draws + 1, np.nan),
        np.empty(REQUEST_SIZE),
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
    rules, registers, state, were_true, pending, assigned, _, _ = firing
    n_events, outputs = len(were_true), rules.program.outputs
    report, culprit, n_drawn = signed(0), -1, signed(0)
    for turn in range(_LONGEST_CASCADE):
        execute(rules.program, registers, state, signed(0), signed(1))
        chosen = -1
        for place in range(n_events + 1):  # the last place is for the values of the one that is chosen
            e, is_due = place, False
            if place < n_events:
                is_true = registers[outputs[e], 0] != 0
                triggered, were_true[e] = is_true and not were_true[e], is_true
                pending[e] = (pending[e] if turn else 0) + triggered if is_true or rules.persistent[e] else 0
                priority, is_due = registers[outputs[n_events + e], 0], triggered and rules.values_from_trigger[e]
                if pending[e] and (chosen < 0 or priority > registers[outputs[n_events + chosen], 0]):
                    chosen = e
            elif chosen >= 0:
                e, is_due = chosen, not rules.values_from_trigger[chosen]
            n_drawn = _compute_values(firing, e, n_drawn) if is_due else n_drawn
            if n_drawn < 0:
                return report | FIRED | NEEDS_DRAW, e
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


@inner_kernel
def _compute_values(firing: Firing, e: int, n_drawn: int) -> int:
    """Returns how much of the tape has then been used, or -1 if it has run out."""
    rules, registers, outputs = firing.rules, firing.registers, firing.rules.program.outputs
    first_value = 2 * len(firing.were_true)
    first_request = first_value + len(rules.targets)
    for draw in range(rules.first_draw[e], rules.first_draw[e + 1]):
        if math.isnan(firing.tape[n_drawn]):
            for part in range(REQUEST_SIZE):
                firing.request[part] = registers[outputs[first_request + REQUEST_SIZE * draw + part], 0]
            return -1
        registers[rules.slots[draw], 0], n_drawn = firing.tape[n_drawn], n_drawn + 1
        execute(rules.program, registers, firing.state, signed(0), signed(1))
    for a in range(rules.first[e], rules.first[e + 1]):
        firing.assigned[a] = registers[outputs[first_value + a], 0]
    return n_drawn


@kernel
def fire_between(
    firing: Firing, earlier: Floats, values: Floats, assumed: Ints, before: Ints, after: Ints
) -> tuple[int, int]:
    """`fire`, when the counts have gone from `before` to `after`, and the registers from `earlier` to these `values`.

    `assumed` is each trigger's value before, or -1 to compute it.
    """
    for species in range(len(before)):
        firing.state[0, species] = before[species]
    read_triggers(firing, earlier)
    for e in range(len(assumed)):
        firing.were_true[e] = firing.were_true[e] if assumed[e] < 0 else assumed[e] > 0
    for j in range(len(values)):
        firing.registers[len(before) + 1 + j, 0] = values[j]
    for species in range(len(after)):
        firing.state[0, species] = after[species]
    return fire(firing)


@kernel
def fire_in_each(
    firing: Firing,
    earlier: Floats,
    values: Floats,
    assumed: Ints,
    before: Ints,
    after: Ints,
    tapes: Floats,
    reports: Ints,
    requests: Floats,
) -> None:
    """`fire_between` for each row, on its tape. `after` becomes the counts that the events leave."""
    for i in range(len(after)):
        for draw in range(tapes.shape[1]):
            firing.tape[draw] = tapes[i, draw]
        reports[i, 0], reports[i, 1] = fire_between(firing, earlier, values, assumed, before[i], after[i])
        for species in range(after.shape[1]):
            after[i, species] = firing.state[0, species]
        for part in range(REQUEST_SIZE if reports[i, 0] & NEEDS_DRAW else 0):
            requests[i, part] = firing.request[part]
