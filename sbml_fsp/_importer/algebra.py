"""Reading the shape of a kinetic law: its forward and backward parts, and its mass-action powers."""

from collections import Counter
from collections.abc import Callable, Mapping

from .._network.formulas.expressions import NAN, ONE, ZERO, Expr, Op, apply, combine, count, fold, nodes, number

_DEEPEST_SEARCH = 30  # alternations of sums and products
_LARGEST_LAW = 100_000  # nodes, with every rule written out each time that it is used

Parts = tuple[Expr, Expr]


def is_readable(law: Expr) -> bool:
    """Whether the law is small enough for the functions here, which visit a shared part each time that it is used."""
    return fold(law, lambda _, sizes: 1 + sum(sizes)) <= _LARGEST_LAW


def _terms(root: Expr, opaque: frozenset[Expr] = frozenset()) -> tuple[list[Expr], list[Expr]]:
    """What a sum adds, and what it subtracts."""
    sides: tuple[list[Expr], list[Expr]] = [], []
    stack = [(root, False)]
    while stack:
        node, negated = stack.pop()
        if node.op in (Op.ADD, Op.SUB) and node not in opaque:
            stack += [(node.args[1], negated != (node.op is Op.SUB)), (node.args[0], negated)]
        elif node is not ZERO:
            powers, negative = _factors(node, opaque)
            sides[negated != negative].append(_product(powers) if negative else node)
    return sides


def _factors(root: Expr, opaque: frozenset[Expr] = frozenset()) -> tuple[Counter[Expr], bool]:
    """The whole power of each factor of a product, and whether a minus sign stands before it all."""
    powers: Counter[Expr] = Counter()
    stack, negative = [(root, 1)], False
    while stack:
        node, power = stack.pop()
        if node in opaque:
            powers[node] += power
        elif node.op in (Op.MUL, Op.DIV):
            stack += [(node.args[1], power if node.op is Op.MUL else -power), (node.args[0], power)]
        elif node.op is Op.POW and node.args[1].op is Op.NUMBER and node.args[1].value in range(-20, 21):
            stack.append((node.args[0], power * int(node.args[1].value)))
        elif (node.op is Op.SUB and node.args[0] is ZERO) or (node.op is Op.NUMBER and node.value < 0):
            negative ^= power % 2 == 1
            stack.append((node.args[1] if node.args else number(-node.value), power))
        else:
            powers[node] += power
    return powers, negative


def _product(powers: Mapping[Expr, int]) -> Expr:
    above = combine(Op.MUL, [factor**power for factor, power in powers.items() if power > 0], ONE)
    return above / combine(Op.MUL, [factor**-power for factor, power in powers.items() if power < 0], ONE)


def _sum(terms: list[Expr]) -> Expr:
    return combine(Op.ADD, terms, ZERO)


def _orders(root: Expr, species: frozenset[Expr]) -> tuple[float, float]:
    """The kinetic order in `species`, when they are all small and when all are large: (1, 0) for S/(K + S)."""

    def visit(node: Expr, args: list[tuple[float, float]]) -> tuple[float, float]:
        if node in species:
            return 1, 1
        if node.op in (Op.ADD, Op.SUB, Op.SELECT, Op.MAX):
            branches = [order for arg, order in zip(node.args[-2:], args[-2:], strict=True) if arg not in (ZERO, NAN)]
            return min((low for low, _ in branches), default=0), max((high for _, high in branches), default=0)
        if node.op in (Op.MUL, Op.DIV):
            sign = 1 if node.op is Op.MUL else -1
            return args[0][0] + sign * args[1][0], args[0][1] + sign * args[1][1]
        if node.op is Op.POW:
            exponent = node.args[1].value if node.args[1].op is Op.NUMBER else 1
            return args[0][0] * exponent, args[0][1] * exponent
        return args[0] if node.op is Op.ABS else (0, 0)

    return fold(root, visit)


def split_law(law: Expr, consumed: frozenset[Expr], produced: frozenset[Expr], has_products: bool) -> Parts | None:
    """The law as forward - backward, where the backward part belongs to the products, if it has that form.

    `consumed` and `produced` are the nodes that stand for the species on each side of the net reaction.
    """

    def needs_products(forward: Expr, backward: Expr) -> bool:
        (low, high), (forward_low, forward_high) = _orders(backward, produced), _orders(forward, produced)
        return low > forward_low or (low > 0 and high > forward_high)

    def needs_no_reactants(forward: Expr, backward: Expr) -> bool:
        return _orders(forward, consumed)[0] > 0 >= _orders(backward, consumed)[0]

    opaque = consumed | produced
    parts = _split(law, needs_products, consumed, opaque, 0)
    if parts is None and not has_products:  # then the way back is an inflow
        parts = _split(law, needs_no_reactants, consumed, opaque, 0)
        return parts if parts and needs_no_reactants(*parts) else None
    return parts


def split_any_difference(law: Expr) -> Parts | None:
    return _split(law, lambda forward, backward: True, frozenset(), frozenset(), 0)


def _split(
    law: Expr, is_backward: Callable[[Expr, Expr], bool], consumed: frozenset[Expr], opaque: frozenset[Expr], depth: int
) -> Parts | None:
    """Search for the difference in the branches of a choice, in one factor of a product, or in the terms of a sum.

    `is_backward(forward, term)` judges a subtracted term. Nodes in `opaque` stand for species, and are not looked into.
    """

    def split(part: Expr) -> Parts | None:
        return _split(part, is_backward, consumed, opaque, depth + 1)

    if law in opaque or depth > _DEEPEST_SEARCH or not law.args:
        return None
    if law.op is Op.SELECT:
        branches = [split(branch) for branch in law.args[1:]]
        if not any(branches):
            return None
        (a, b), (c, d) = (parts or (branch, ZERO) for parts, branch in zip(branches, law.args[1:], strict=True))
        return apply(Op.SELECT, law.args[0], a, c), apply(Op.SELECT, law.args[0], b, d)
    added, subtracted = _terms(law, opaque)
    if len(added) + len(subtracted) == 1:
        powers, negative = _factors(law, opaque)
        candidates = [factor for factor, power in powers.items() if power == 1 and factor is not law]
        found = {
            factor: parts for factor in candidates if (parts := split(_negated(factor, opaque) if negative else factor))
        }
        if len(found) != 1:
            return None
        factor, parts = found.popitem()
        del powers[factor]
        # Multiplying out cancels the S in S*(1 - P/S), which would be undefined at S = 0.
        forward, backward = (_product(_merged(powers, _factors(part, opaque)[0])) for part in parts)
        return forward, backward
    backwards = [term for term in subtracted if is_backward(_sum(added), term)]
    forwards, outermost = [], bool(backwards)
    for term in added:
        parts = split(term)
        # In k1*(total - X) - k2*X, the outer difference is the one that is meant.
        if parts and (not outermost or _orders(parts[0], consumed)[0] > 0):
            term = parts[0]
            backwards.append(parts[1])
        forwards.append(term)
    others = [term for term in subtracted if term not in backwards]
    return (_sum(forwards) - _sum(others), _sum(backwards)) if backwards and forwards else None


def _negated(difference: Expr, opaque: frozenset[Expr]) -> Expr:
    added, subtracted = _terms(difference, opaque)
    return _sum(subtracted) - _sum(added) if added and subtracted else ZERO


def _merged(left: Counter[Expr], right: Counter[Expr]) -> dict[Expr, int]:
    return {factor: left[factor] + right[factor] for factor in {**left, **right}}


def with_falling_factorials(rate: Expr, stoichiometry: Mapping[str, int]) -> Expr:
    """In each mass-action term, X^n as X (X - 1) ... for the n molecules of X that react."""

    def rewrite(term: Expr) -> Expr:
        powers, changed = _factors(term)[0], False
        compound = {node for factor in powers if factor.args for node in nodes([factor])}
        for species, n in stoichiometry.items():
            if powers[count(species)] >= 2 and count(species) not in compound:
                for taken in range(1, min(n, powers[count(species)])):
                    powers[count(species)] -= 1
                    powers[count(species) - taken] = 1
                    changed = True
        return _product(powers) if changed else term

    powers, negative = _factors(rate)
    sums = [factor for factor, power in powers.items() if power == 1 and factor.op in (Op.ADD, Op.SUB)]
    for factor in sums:
        added, subtracted = _terms(factor)
        if any(rewrite(term) is not term for term in added + subtracted):
            del powers[factor]
            powers[_sum(list(map(rewrite, added))) - _sum(list(map(rewrite, subtracted)))] = 1
            rate = -_product(powers) if negative else _product(powers)
    return rate if negative else rewrite(rate)
