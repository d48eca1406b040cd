"""Networks made from others: without what was not asked for, without inputs that do nothing, and at rest."""

from collections.abc import Callable, Collection
from dataclasses import replace

from .._kernels.jit import Floats
from .formulas.expressions import ONE, TIME, ZERO, Expr, Op, apply, fold, names, nodes, number, parameter, substitute
from .formulas.program import compile_program, evaluate_once
from .network import Network

HELD_TIME = "held time"


def restricted(network: Network, kept: Collection[str]) -> Network:
    """The process of some species, which no other may affect."""

    def is_known(formula: Expr) -> bool:
        return all(name in kept for name in names([formula], Op.COUNT))

    channels = (replace(c, change={s: step for s, step in c.change.items() if s in kept}) for c in network.channels)
    # A channel that uses another species changes these by 0, as it does a catalyst.
    needed = tuple(c for c in channels if c.change and all(map(is_known, [c.rate, *c.change.values()])))
    events = (
        replace(e, assignments=tuple(pair for pair in e.assignments if is_known(pair[0]))) for e in network.events
    )
    return replace(
        network,
        species={name: start for name, start in network.species.items() if name in kept},
        channels=needed,
        events=tuple(event for event in events if event.assignments),
        amounts={name: amount for name, amount in network.amounts.items() if is_known(amount)},
        definitions={name: value for name, value in network.definitions.items() if is_known(value)},
        repairs={
            name: test for name, test in network.repairs.items() if any(c.id == name for c in needed) and is_known(test)
        },
        dropped=network.dropped | {name for name in network.species if name not in kept},
    )


def held(network: Network) -> Network:
    """Without timed events or rate rules, and with a last parameter in place of the time."""
    timeless = replace(
        network,
        parameters={**network.parameters, HELD_TIME: ZERO},
        events=tuple(event for event in network.events if event.trigger.uses_counts),
        rate_rules={},
        delays=(),
    )
    return timeless.rewritten(lambda formula: substitute(formula, {TIME: parameter(HELD_TIME)}))


def without_idle_inputs(network: Network, values: Floats) -> Network:
    """Without the functions of time, rate rules and timed assignments that these parameters leave with no effect."""
    network = network.rewritten(_simplifier(network, values))
    acting = [channel.rate for channel in network.channels] + [s for c in network.channels for s in c.change.values()]
    used: set[Expr] = set()
    while True:
        events = [
            replace(e, assignments=tuple(pair for pair in e.assignments if pair[0].uses_counts or pair[0] in used))
            for e in network.events
        ]
        events = list(network.events) if network.delays else [event for event in events if event.assignments]
        rules = {
            name: rule for name, rule in network.rate_rules.items() if parameter(name) in used and rule is not ZERO
        }
        formulas = [f for e in events for f in (e.trigger, e.priority, *dict(e.assignments).values())]
        if (found := set(map(parameter, names([*acting, *formulas, *rules.values()], Op.PARAMETER)))) == used:
            return replace(network, events=tuple(events), rate_rules=rules)
        used = found


def _simplifier(network: Network, values: Floats) -> Callable[[Expr], Expr]:
    """Writes out the constants, and drops what a 0 among them cancels."""
    changing = {TIME, *map(parameter, network.changing)}

    def simplify(formula: Expr) -> Expr:
        constant: dict[Expr, None] = {}
        for node in nodes([formula]):
            if node not in changing and node.op not in (Op.COUNT, Op.DRAW) and all(a in constant for a in node.args):
                constant[node] = None
        program = compile_program(list(constant), (), list(network.parameters))
        numbers = dict(zip(constant, map(number, evaluate_once(program, 0.0, values)), strict=True))

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node in numbers or not args:
                return numbers.get(node, node)
            if node.op is Op.SELECT and args[0].op is Op.NUMBER:
                return args[2 if args[0] is ZERO else 1]
            if (node.op is Op.MUL and ZERO in args) or (node.op is Op.DIV and args[0] is ZERO):
                return ZERO
            return ONE if node.op is Op.POW and args[1] is ZERO else apply(node.op, *args)

        return fold(formula, visit)

    return simplify
