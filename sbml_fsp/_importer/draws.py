"""Checks where a model's draws stand, and makes each of them discrete, or else a variate."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from .._network.formulas.draws import (
    COMPARISONS,
    FLOORED,
    as_line,
    draws_in,
    has_no_spread,
    is_continuous,
    kind_of,
    request_of,
    typical,
)
from .._network.formulas.expressions import TIME, Expr, Op, apply, count, fold, names, nodes, parameter, substitute
from .._network.formulas.signs import is_never_negative
from .._network.network import Network
from .elements import Elements
from .report import Report, listed
from .variates import refuse_fractions, with_variates

_USES = {Op.FLOOR: FLOORED} | {op: use for use, op in COMPARISONS.items()}
_ONCE_PER_CELL = (
    "To draw a value once for each cell, give it as an initial assignment, as in k = 2 + 10*bernoulli(0.25)"
)


def drawn_parameters(parameters: Mapping[str, Expr]) -> dict[Expr, Expr]:
    """The parameters that are drawn at the start, each written out in terms of the draws and the other parameters."""
    drawn: dict[Expr, Expr] = {}
    for name, initial in parameters.items():
        if initial.uses_draws or (drawn and not drawn.keys().isdisjoint(nodes([initial]))):
            drawn[parameter(name)] = substitute(initial, drawn)
    return drawn


def read_draws(network: Network, elements: Elements, report: Report) -> Network:
    if not any(formula.uses_draws for formula in (*network.formulas(), *network.parameters.values())):
        return network
    network = with_variates(network, _continuous_at_start(network), report)
    drawn = {leaf: _discretized(value) for leaf, value in drawn_parameters(network.parameters).items()}
    network = replace(
        network.rewritten(_discretized),
        species={name: _discretized(substitute(start, drawn)) for name, start in network.species.items()},
        parameters={name: drawn.get(parameter(name), initial) for name, initial in network.parameters.items()},
        counted_draws=frozenset(leaf.name for leaf in drawn) - network.internal,
    )
    _refuse_misplaced(network, report)
    refuse_fractions(network, report)
    for owner, formulas in _places(network):
        _refuse_continuous(owner, formulas, report)
    for channel in (c for c in network.channels if any(step.uses_draws for step in c.change.values())):
        drawn_steps = [step for step in channel.change.values() if step.uses_draws]
        rules = [name for name, rule in elements.rules.items() if _serials([rule]) & _serials(drawn_steps)]
        source = f", from the rule for {listed(rules)}," if rules else ""
        blocking = (
            "" if all(map(is_never_negative, drawn_steps)) else " A draw that would make a count negative is blocked."
        )
        report.note(f"The stoichiometry of {channel.id}{source} is drawn afresh at each firing.{blocking}")
    if random_starts := [name for name, start in network.species.items() if start.uses_draws]:
        report.note(f"Drawn for each cell, unless `initial` gives it: the initial count of {listed(random_starts)}.")
    return _count_outcomes(network, {leaf: v for leaf, v in drawn.items() if leaf.name not in network.changing}, report)


def _continuous_at_start(network: Network) -> set[Expr]:
    """The serial numbers of the draws whose continuous outcomes a run uses."""
    drawn = drawn_parameters(network.parameters)
    used = names(replace(network, species={}).formulas(), Op.PARAMETER)
    starts = [value for leaf, value in drawn.items() if leaf.name in used]
    starts += [substitute(start, drawn) for start in network.species.values()]
    return {draw.args[0] for draw in draws_in(map(_discretized, starts)) if is_continuous(draw)}


def _serials(formulas: list[Expr]) -> set[Expr]:
    return {draw.args[0] for draw in draws_in(formulas)}


def _discretized(root: Expr) -> Expr:
    """A draw that stays continuous is replaced by its value if it has only one, which may set another one free."""
    root = _with_discrete_uses(root)
    certain = {draw: typical(draw) for draw in draws_in([root]) if is_continuous(draw) and has_no_spread(draw)}
    return _discretized(substitute(root, certain)) if certain else root


def _with_discrete_uses(root: Expr) -> Expr:
    """With each floor of a continuous draw, and each comparison with one, as a draw of its own."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in _USES:
            inner = args[0] if node.op is Op.FLOOR else args[0] - args[1]
            variates = [draw for draw in draws_in([inner]) if is_continuous(draw)]
            if len(variates) == 1 and (line := as_line(inner, variates[0])):
                return apply(Op.DRAW, *variates[0].args[:-3], *line, _USES[node.op])
        return apply(node.op, *args) if args else node

    return fold(root, visit) if root.uses_draws else root


def _places(network: Network) -> Iterator[tuple[str, list[Expr]]]:
    """The formulas that are drawn together, each with their owner."""
    used = names(network.formulas(), Op.PARAMETER)
    starts = {name: start for name, start in network.parameters.items() if name in used} | dict(network.species)
    drawn = {name: start for name, start in starts.items() if start.uses_draws}
    yield f"The initial value of {listed(drawn)}", list(drawn.values())
    for channel in network.channels:
        yield f"The stoichiometry of {channel.id}", list(channel.change.values())
    for event in network.events:
        yield f"Event {event.id}", [value for _, value in event.assignments]


def _refuse_continuous(owner: str, formulas: list[Expr], report: Report) -> None:
    draws = draws_in(formulas)
    for draw in draws:
        name = kind_of(draw).name.lower()
        if is_continuous(draw):
            report.unsupported(
                f"{owner} has a continuous outcome of the draw {name}(...), but states are discrete. Take floor() or "
                f"ceiling() of the draw itself or of a multiple of it, as in floor(10*{name}(...) + 0.5)/10."
            )
        elif sum(other.args[0] is draw.args[0] for other in draws) > 1 and not has_no_spread(draw):
            report.unsupported(
                f"{owner} rounds or compares one draw {name}(...) in several ways. Take its floor once, in a rule, "
                "and use that."
            )


def _refuse_misplaced(network: Network, report: Report) -> None:
    places = {f"The kinetic law of {c.id.partition(':')[0]}": c.rate for c in network.channels}
    places |= {f"The trigger or the priority of event {e.id}": e.trigger + e.priority for e in network.events}
    places |= {f"The rule for {name}": rule for name, rule in (*network.rate_rules.items(), *network.amounts.items())}
    for owner, formula in places.items():
        for draw in draws_in([formula]):
            report.unsupported(
                f"{owner} holds the draw {kind_of(draw).name.lower()}(...), which would have a new value at every "
                f"instant. {_ONCE_PER_CELL}; to draw it again later, assign it in an event."
            )
    moving = {TIME, *map(parameter, network.rate_rules)}
    for channel in network.channels:
        if not moving.isdisjoint(nodes(step for step in channel.change.values() if step.uses_draws)):
            report.unsupported(
                f"The draw in the stoichiometry of {channel.id} changes continuously with time. Put the dependence "
                "on time in the law, or change the draw's parameters with timed events."
            )


def _count_outcomes(network: Network, drawn: dict[Expr, Expr], report: Report) -> Network:
    """A parameter that is drawn once for each cell becomes a function of its draws, which are counted."""
    used, species, columns = names(network.formulas(), Op.PARAMETER), dict(network.species), {}
    needed = draws_in(value for leaf, value in drawn.items() if leaf.name in used)
    for leaf, value in drawn.items():
        for draw in (draw for draw in draws_in([value]) if draw in needed and draw not in columns):
            column = f"{leaf.name.replace(' ', '_')}_draw"
            while column in species or column in network.parameters:
                column += "_"
            # A count cannot be negative, and a ceiling is written with the floor of the negative.
            scale = request_of(draw).scale
            sign = -1.0 if scale.op is Op.SUB and is_never_negative(scale.args[1]) and scale.args[0].value == 0 else 1.0
            sign = sign if request_of(draw).use.value == FLOORED else 1.0
            species[column], columns[draw] = draw * sign, count(column) * sign
            report.note(
                f"{leaf.name} is drawn once for each cell, so {column}, the outcome of its {kind_of(draw).name.lower()}"
                "(...), is counted with the species."
            )
    meaning = {leaf: substitute(value, columns) for leaf, value in drawn.items()}
    network = network.rewritten(lambda formula: substitute(formula, meaning))
    return replace(
        network,
        species=species,
        parameters={name: initial for name, initial in network.parameters.items() if parameter(name) not in drawn},
        definitions={**network.definitions, **{leaf.name: value for leaf, value in meaning.items()}},
    )
