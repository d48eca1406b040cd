"""Gives each continuous draw in a parameter's initial assignment a parameter of its own, which each cell sets."""

from collections.abc import Collection
from dataclasses import replace

from .._network.formulas.draws import draws_in, is_continuous, kind_of, typical
from .._network.formulas.expressions import ZERO, Expr, Op, fold, names, parameter, substitute
from .._network.network import Network
from .._network.variates import drawn_at_start, owners
from .report import Report


def with_variates(network: Network, serials: Collection[Expr], report: Report) -> Network:
    """For the draws with these serial numbers. One whose law follows a discrete draw is left as it is."""
    parameters, variates, leaves, discrete = dict[str, Expr](), dict[str, Expr](), dict[Expr, Expr](), set[str]()
    for name, initial in network.parameters.items():
        for draw in draws_in([initial]):
            if draw in leaves or draw.args[0] not in serials or not is_continuous(law := substitute(draw, leaves)):
                continue
            if any(arg.uses_draws for arg in law.args) or names([law], Op.PARAMETER) & discrete:
                continue
            own = f"{name} draw {len(variates) + 1}"
            parameters[own], variates[own], leaves[draw] = typical(law), law, parameter(own)
            report.note(f"Each cell has its own {owners([own])}, from its draw {kind_of(draw).name.lower()}(...).")
        parameters[name] = substitute(initial, leaves)
        if parameters[name].uses_draws or names([initial], Op.PARAMETER) & discrete:
            discrete.add(name)
    return replace(
        network,
        species={name: substitute(start, leaves) for name, start in network.species.items()},
        parameters=parameters,
        variates=variates,
        internal=network.internal | variates.keys(),
    )


def refuse_fractions(network: Network, report: Report) -> None:
    """A whole number may follow a variate only through the arguments of another draw."""
    drawn = drawn_at_start(network, ())

    def follows(node: Expr, args: list[bool]) -> bool:
        is_cut = node.op is Op.DRAW or (node.op is Op.MUL and ZERO in node.args)
        return not is_cut and (any(args) or (node.op is Op.PARAMETER and node.name in drawn))

    whole = [(f"The initial count of {name}", start) for name, start in network.species.items()]
    whole += [(f"The stoichiometry of {c.id}", step) for c in network.channels for step in c.change.values()]
    for owner, formula in whole if drawn else ():
        if fold(formula, follows):
            source = owners(sorted(names([formula], Op.PARAMETER) & drawn))
            report.unsupported(
                f"{owner} follows {source}, which has a continuous outcome, but states are discrete. Draw the number, "
                f"as in poisson({source}), or take floor() of the draw in the parameter's own assignment."
            )
