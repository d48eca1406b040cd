"""Keeps the state discrete: a parameter that events make random is counted, and a continuous one is refused."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._network.expressions import TIME, ZERO, Expr, Op, apply, count, fold, names, number, parameter, substitute
from .._network.network import Event, Network
from .._network.text import formula
from .probing import Probe
from .report import Report


def count_random_parameters(network: Network, is_constant: Callable[[Expr], bool], report: Report) -> Network:
    """Make a part of the state out of each parameter that events can set differently in different states."""
    random = random_parameters(network.events)
    if not random:
        return network
    species, meaning, codes = dict(network.species), {}, {}
    for name in random:
        leaf = parameter(name)
        values = [value for event in network.events for target, value in event.assignments if target is leaf]
        if all(map(is_constant, values)):
            modes = list(dict.fromkeys([network.parameters[name], *values]))
            column = f"{name.replace(' ', '_')}_mode"
            while column in species or column in network.parameters:
                column += "_"
            species[column], meaning[leaf] = ZERO, leaf
            for i, mode in enumerate(modes[1:] if modes[0] not in values else modes, 1):
                codes[leaf, mode] = count(column), number(i)
                meaning[leaf] = apply(Op.SELECT, apply(Op.EQ, count(column), i), mode, meaning[leaf])
            legend = ", ".join(
                f"{code.value:g} for {formula(mode)}" for (of, mode), (_, code) in codes.items() if of is leaf
            )
            report.note(
                f"Events switch {name}, so {column} is counted with the species: 0 for its initial value, {legend}."
            )
        else:
            species[name], meaning[leaf] = leaf, count(name)
            report.note(f"Events set {name} from the counts, so it is counted with the species.")

    def resolve(value: Expr) -> Expr:
        return substitute(value, meaning)

    events = tuple(
        replace(
            event,
            trigger=resolve(event.trigger),
            priority=resolve(event.priority),
            assignments=tuple(codes.get(pair) or (resolve(pair[0]), resolve(pair[1])) for pair in event.assignments),
        )
        for event in network.events
    )
    _check_whole(events, {count(name) for name in random}, Probe(network.parameters), report)
    return replace(
        network,
        species=species,
        channels=tuple(replace(channel, rate=resolve(channel.rate)) for channel in network.channels),
        events=events,
        rate_rules={name: resolve(rule) for name, rule in network.rate_rules.items()},
        amounts={name: resolve(amount) for name, amount in network.amounts.items()},
        definitions={name: resolve(d) for name, d in network.definitions.items()}
        | {k.name: v for k, v in meaning.items()},
    )


def random_parameters(events: Sequence[Event]) -> list[str]:
    """Those that events can set differently in different states."""
    random: dict[str, None] = {}
    while found := [
        target.name
        for event in events
        for target, value in event.assignments
        if target.op is Op.PARAMETER
        and target.name not in random
        and any(
            cause.uses_counts or names([cause], Op.PARAMETER) & random.keys()
            for cause in (event.trigger, event.priority, value)
        )
    ]:
        random |= dict.fromkeys(found)
    return list(random)


def _check_whole(events: tuple[Event, ...], counted: set[Expr], probe: Probe, report: Report) -> None:
    for event in events:
        for target, value in event.assignments:
            if target in counted:
                samples = probe.samples([value + parameter(target.name)])
                if (np.abs(samples - samples.round()) > 1e-6).any():
                    report.unsupported(
                        f"Event {event.id} makes {target.name} depend on the counts, with values that are neither "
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
                f"Event {event.id} is triggered by counts, and compares them with or assigns something that changes "
                "continuously in time. Use a fixed threshold, joined to conditions on time with &&."
            )
