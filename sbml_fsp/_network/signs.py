"""What the form of an expression proves about its sign."""

from collections.abc import Container

from .draws import AS_IS, FLOORED, Kind, kind_of, request_of
from .expressions import Expr, Op, fold

_NEVER_NEGATIVE = (Op.COUNT, Op.LT, Op.LE, Op.EQ, Op.AND, Op.OR, Op.NOT, Op.ABS, Op.EXP)
_KEEPING_SIGNS = (Op.ADD, Op.MUL, Op.DIV, Op.MIN, Op.FLOOR, Op.FACTORIAL, Op.TANH, Op.SINH, Op.ARCTAN, Op.ARCSINH)
_SIGNED_KINDS = (Kind.UNIFORM, Kind.NORMAL, Kind.LAPLACE, Kind.CAUCHY)


def is_never_negative(formula: Expr, leaves: Container[Expr] = ()) -> bool:
    """`leaves` are known not to be negative. False means only that the form does not show it."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if node.op is Op.DRAW:
            use = request_of(node).use.value
            is_variate_fine = kind_of(node) not in _SIGNED_KINDS or args[4]
            return use not in (AS_IS, FLOORED) or (is_variate_fine and args[6] and args[7])
        if node.op is Op.POW:
            return args[0] or (node.args[1].op is Op.NUMBER and node.args[1].value % 2 == 0)
        if node.op in (Op.MAX, Op.SELECT):
            return any(args) if node.op is Op.MAX else all(args[1:])
        if node.op is Op.NUMBER:
            return not node.value < 0
        return node.op in _NEVER_NEGATIVE or node in leaves or (node.op in _KEEPING_SIGNS and all(args))

    return fold(formula, visit)
