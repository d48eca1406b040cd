"""Keeps the state discrete: a parameter that events make random is counted, and a continuous one is refused."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._network.formulas.draws import draws_in, is_two_valued
from .._network.formulas.expressions import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Op,
    apply,
    count,
    fold,
    names,
    number,
    parameter,
    substitute,
)
from .._network.formulas.text import formula
from .._network.network import Event, Network
from .probing import Probe
from .report import Report


def count_random_parameters(network: Network, is_constant: Callable[[Expr], bool], report: Report) -> Network:
    """Make a part of the state out of each parameter that events can set differently in different states.

    One that takes a fixed list of values gets a count `<id>_mode`, the index into that list. Any other must be a
    whole number, and is counted itself.
    """
    random = random_parameters(network.events, [name for name, start in network.parameters.items() if start.uses_draws])
    if not random:
        return network
    species, meaning = dict(network.species), {}
    codes: dict[tuple[Expr, Expr], tuple[Expr, Expr]] = {}  # an assignment -> the one that sets the mode
    for name in random:
        leaf, start = parameter(name), network.parameters[name]
        values = [value for event in network.events for target, value in event.assignments if target is leaf]
        options = [option for value in ([start] if start.uses_draws else []) + values for option in _options(value)]
        if not all(map(is_constant, options)):
            species[name], meaning[leaf] = start if start.uses_draws else leaf, count(name)
            report.note(f"Events set {name} from counts or draws, so it is counted with the species.")
            continue
        column = f"{name.replace(' ', '_')}_mode"
        while column in species or column in network.parameters:
            column += "_"
        modes = {mode: number(i) for i, mode in enumerate(dict.fromkeys([start] * (start in options) + options), 1)}
        species[column], meaning[leaf] = _code(start, modes) if start.uses_draws else ZERO, leaf
        for mode, code in modes.items():
            meaning[leaf] = apply(Op.SELECT, apply(Op.EQ, count(column), code), mode, meaning[leaf])
        codes |= {(leaf, value): (count(column), _code(value, modes)) for value in values}
        legend = ["0 for its initial value"] * (not start.uses_draws)
        legend += [f"{code.value:g} for {formula(mode)}" for mode, code in modes.items()]
        report.note(f"Events switch {name}, so {column} is counted with the species: {', '.join(legend)}.")
    events = [
        replace(
            e, assignments=tuple(codes.get(pair) or (meaning.get(pair[0], pair[0]), pair[1]) for pair in e.assignments)
        )
        for e in network.events
    ]
    network = replace(network, species=species, events=tuple(events)).rewritten(
        lambda value: substitute(value, meaning)
    )
    _check_whole(network.events, {count(name) for name in random}, Probe(network.parameters), report)
    return replace(network, definitions={**network.definitions, **{leaf.name: m for leaf, m in meaning.items()}})


def _options(value: Expr) -> list[Expr]:
    """The value itself, or its two forms if it holds the toss of one coin."""
    draws = draws_in([value])
    if len(draws) == 1 and is_two_valued(draws[0]):
        return [substitute(value, {draws[0]: side}) for side in (ZERO, ONE)]
    return [value]


def _code(value: Expr, modes: dict[Expr, Expr]) -> Expr:
    """The index of the mode that assigning `value` leads to."""
    codes = [modes[option] for option in _options(value)]
    return apply(Op.SELECT, draws_in([value])[0], *codes[::-1]) if len(codes) == 2 else codes[0]


def random_parameters(events: Sequence[Event], drawn: Sequence[str]) -> list[str]:
    """Those that are `drawn` at the start, and those that events can set differently in different states."""
    random = dict.fromkeys(drawn)
    while found := [
        target.name
        for event in events
        for target, value in event.assignments
        if target.op is Op.PARAMETER
        and target.name not in random
        and any(
            cause.uses_counts or cause.uses_draws or names([cause], Op.PARAMETER) & random.keys()
            for cause in (event.trigger, event.priority, value)
        )
    ]:
        random |= dict.fromkeys(found)
    return list(random)


def _check_whole(events: tuple[Event, ...], counted: set[Expr], probe: Probe, report: Report) -> None:
    for event in events:
        for target, value in event.assignments:
            if target in counted:
                outcomes = {draw: count(f"draw {i}") for i, draw in enumerate(draws_in([value]))}
                samples = probe.samples([substitute(value, outcomes) + parameter(target.name)])
                if (np.abs(samples - samples.round()) > 1e-6).any():
                    report.unsupported(
                        f"Event {event.id} makes {target.name} depend on counts or draws, with values that are neither "
                        "whole numbers nor a fixed list. Assign constants, or a whole number of some small unit."
                    )


def check_dependence_on_time(network: Network, report: Report) -> None:
    """Refuse what would make the state continuous."""
    moving = {TIME, *map(parameter, network.rate_rules)}

    def drifts(node: Expr, args: list[bool]) -> bool:
        steps = node.op in (Op.LT, Op.LE, Op.EQ, Op.FLOOR) and not node.uses_counts
        return node in moving or (any(args) and not steps)

    for name, rule in network.rate_rules.items():
        if rule.uses_counts or name in network.species or network.definitions.get(name, ZERO).uses_counts:
            report.unsupported(
                f"The rate rule for {name} is fed by molecule counts, which makes it a continuous random variable. "
                "Write it as reactions that make and remove a species."
            )
    for event in network.events:
        if event.trigger.uses_counts and any(
            fold(v, drifts) for v in (event.trigger, *dict(event.assignments).values())
        ):
            report.unsupported(
                f"Event {event.id} is triggered by counts or random parameters, and compares them with or assigns "
                "something that changes continuously in time. Use a fixed threshold, joined to conditions on time "
                "with &&, as in (T == 1 && time > 1) || (T == 2 && time > 2)."
            )
