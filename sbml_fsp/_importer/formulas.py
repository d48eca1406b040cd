"""A user's conditions and expressions, in terms of a network."""

from .._errors import unknown_name
from .._network.expressions import ONE, ZERO, Expr, Op, apply, count, names, parameter, substitute
from .._network.network import Network
from .mathml import DELAY, RATE_OF, UNKNOWN_OPERATOR, parse_formula

_TRUTH_VALUED = (Op.LT, Op.LE, Op.EQ, Op.AND, Op.OR, Op.NOT)


def resolve_formula(text: str, network: Network, *, condition: bool) -> Expr:
    """A species' id means its number of molecules. Every other id means what it does in the model."""
    meanings = {name: parameter(name) for name in network.parameters if name not in network.internal}
    meanings |= {**network.definitions, **network.amounts, **{name: count(name) for name in network.species}}
    formula = parse_formula(text, list(meanings))
    for name in sorted(names([formula], Op.PARAMETER) - meanings.keys()):
        if name == DELAY.name or name.startswith((RATE_OF, UNKNOWN_OPERATOR)):
            raise ValueError(
                f"The formula {text!r} calls {name.removeprefix(UNKNOWN_OPERATOR)}, which is not available."
            )
        raise ValueError(unknown_name("id", name, meanings))
    formula = substitute(formula, {parameter(name): meaning for name, meaning in meanings.items()})
    if condition and formula.op not in _TRUTH_VALUED and formula not in (ZERO, ONE):
        raise ValueError(f"{text!r} is a number, not a condition. Compare it with something, as in 'X > 10'.")
    return apply(Op.SELECT, formula, ONE, ZERO) if condition else formula
