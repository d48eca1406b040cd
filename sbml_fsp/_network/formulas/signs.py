"""What the form of an expression proves about its sign."""

from collections.abc import Mapping

from .draws import Kind, comparison_of, kind_of
from .expressions import Expr, Op, fold

UNKNOWN, NOT_NEGATIVE, POSITIVE = -1.0, 0.0, 1.0

_NEVER_NEGATIVE = (Op.COUNT, Op.LT, Op.LE, Op.EQ, Op.AND, Op.OR, Op.NOT, Op.ABS, Op.EXP)
_KEEPING_SIGNS = (Op.MUL, Op.DIV, Op.MIN, Op.FACTORIAL, Op.TANH, Op.SINH, Op.ARCTAN, Op.ARCSINH)
_SIGNED_KINDS = (Kind.UNIFORM, Kind.NORMAL, Kind.LAPLACE, Kind.CAUCHY)


def sign_of(formula: Expr, leaves: Mapping[Expr, float]) -> float:
    """Where it is defined. `leaves` are the parameters whose signs are known."""

    def visit(node: Expr, args: list[float]) -> float:
        if node.op is Op.NUMBER:
            return UNKNOWN if node.value < 0 else float(node.value > 0)
        if node.op is Op.DRAW:
            variate = args[4] if kind_of(node) in _SIGNED_KINDS else NOT_NEGATIVE
            return NOT_NEGATIVE if comparison_of(node) else min(variate, *args[6:8], NOT_NEGATIVE)
        if node.op is Op.POW:
            is_even = node.args[1].op is Op.NUMBER and node.args[1].value % 2 == 0
            return max(args[0], NOT_NEGATIVE if is_even else UNKNOWN)
        if node.op is Op.MAX or (node.op is Op.ADD and min(args) != UNKNOWN):
            return max(args)
        if node.op in (Op.SELECT, Op.FLOOR):
            return min(args[1:]) if node.op is Op.SELECT else min(args[0], NOT_NEGATIVE)
        if node.op in _KEEPING_SIGNS:
            return min(args)
        return NOT_NEGATIVE if node.op in _NEVER_NEGATIVE else leaves.get(node, UNKNOWN)

    return fold(formula, visit)


def is_never_negative(formula: Expr) -> bool:
    return sign_of(formula, {}) != UNKNOWN
