"""Comparisons on counts that do not hang on the last digits of a scale.

Three molecules in a volume of 0.1 are a concentration of 30.000000000000004, but `X > 30` is meant to be false.
"""

from .expressions import ONE, ZERO, Expr, Op, apply, combine, fold, nodes, number

_ROUNDING = 2.0**-48  # of a few multiplications and divisions
_MOST_MOLECULES = 1e-3  # no threshold moves by more, however large the counts are


def robust_thresholds(root: Expr, moving: frozenset[Expr], scale_error: float) -> Expr:
    """Make two sides equal, and a floor's argument whole, where they are so within the relative `scale_error`.

    What holds a `moving` leaf, one that changes continuously in time, is left as it is.
    """

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in (Op.LT, Op.LE, Op.EQ, Op.FLOOR) or not node.uses_counts or _is_exact(node):
            return apply(node.op, *args) if args else node
        parts = nodes(node.args)
        if not moving.isdisjoint(parts):
            return apply(node.op, *args)
        tolerance = number(_ROUNDING)
        if scale_error:
            molecules = combine(Op.ADD, [part for part in parts if part.op is Op.COUNT], ZERO)
            tolerance += apply(Op.MIN, scale_error, number(_MOST_MOLECULES) / (molecules + ONE))
        slack = tolerance * combine(Op.MAX, [_size(arg) for arg in args], ZERO)
        meant = apply(Op.FLOOR, args[0] + 0.5) if node.op is Op.FLOOR else args[1]
        is_tie = apply(Op.LT, apply(Op.ABS, args[0] - meant), slack)
        return apply(node.op, apply(Op.SELECT, is_tie, meant, args[0]), *args[1:])

    return fold(root, visit) if root.uses_counts else root


def _is_exact(comparison: Expr) -> bool:
    return all(arg.op in (Op.COUNT, Op.NUMBER) for arg in comparison.args)


def _size(side: Expr) -> Expr:
    """The largest term of a sum, since the error of X - 5 is that of X."""
    terms: list[Expr] = []
    stack = [side]
    while stack and len(terms) + len(stack) < 100:
        node = stack.pop()
        if node.op in (Op.ADD, Op.SUB):
            stack += node.args
        else:
            terms.append(node)
    return combine(Op.MAX, [apply(Op.ABS, term) for term in terms + stack], ZERO)
