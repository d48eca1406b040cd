"""A user's conditions and expressions, in terms of a network."""

import re
from collections.abc import Mapping
from contextlib import suppress

from .._errors import unknown_name
from .._network.formulas.expressions import ONE, ZERO, Expr, Op, apply, count, names, parameter, substitute
from .._network.naming import find_id
from .._network.network import Network
from .mathml import DELAY, RATE_OF, UNKNOWN_OPERATOR, parse_formula

_TRUTH_VALUED = (Op.LT, Op.LE, Op.EQ, Op.AND, Op.OR, Op.NOT)


def resolve_formula(text: str, network: Network, *, condition: bool) -> Expr:
    """A species' id means its number of molecules. Every other id means what it does in the model."""
    meanings = {name: parameter(name) for name in network.parameters if name not in network.internal}
    meanings |= {**network.definitions, **network.amounts, **{name: count(name) for name in network.species}}
    formula = _parse_with_names(text, [*meanings, *network.dropped], network.labels)
    for name in sorted(names([formula], Op.PARAMETER) - meanings.keys()):
        if name == DELAY.name or name.startswith((RATE_OF, UNKNOWN_OPERATOR)):
            raise ValueError(
                f"The formula {text!r} calls {name.removeprefix(UNKNOWN_OPERATOR)}, which is not available."
            )
        left_out = " `species` has left out some of the model; solve again with what you need." * bool(network.dropped)
        raise ValueError(unknown_name("id", name, meanings, network.labels) + left_out)
    formula = substitute(formula, {parameter(name): meaning for name, meaning in meanings.items()})
    if formula.uses_draws:
        raise ValueError(f"The formula {text!r} holds a draw, which has no one value in a state. Use counts only.")
    if condition and formula.op not in _TRUTH_VALUED and formula not in (ZERO, ONE):
        raise ValueError(f"{text!r} is a number, not a condition. Compare it with something, as in 'X > 10'.")
    return apply(Op.SELECT, formula, ONE, ZERO) if condition else formula


def _parse_with_names(text: str, ids: list[str], labels: Mapping[str, str]) -> Expr:
    """A name may stand for its id: in double quotes, or bare if the formula cannot be read in terms of ids."""
    named = sorted({label for name, label in labels.items() if name in ids and label not in ids}, key=len, reverse=True)
    if not isinstance(text, str) or not (present := [label for label in named if label in text]):
        return parse_formula(text, ids)
    words = [label for label in present if label.isidentifier()]
    pattern = "|".join(rf"(?<![\w.]){re.escape(label)}(?![\w.])" for label in present)
    text = re.sub(rf'"({pattern})"', lambda match: find_id(match[1], ids, labels), text)
    with suppress(ValueError):
        if names([formula := parse_formula(text, ids + words)], Op.PARAMETER) <= set(ids):
            return formula
    return parse_formula(re.sub(pattern, lambda match: find_id(match[0], ids, labels), text), ids)
