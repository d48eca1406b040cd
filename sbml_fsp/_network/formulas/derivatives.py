"""Derivatives of expressions. A condition or a floor counts as constant, and a kink has one of its two slopes."""

from .expressions import ONE, ZERO, Expr, Op, apply, fold


def derivative(root: Expr, leaf: Expr) -> Expr:
    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if all(slope is ZERO for slope in slopes):
            return ONE if node is leaf else ZERO
        return _chain_rule(node, slopes)

    return fold(root, visit)


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    op, x, y, dx, dy = node.op, node.args[0], node.args[-1], slopes[0], slopes[-1]
    if op in (Op.ADD, Op.SUB):
        return apply(op, dx, dy)
    if op is Op.MUL:
        return _times(y, dx) + _times(x, dy)
    if op is Op.DIV:
        return (dx - _times(node, dy)) / y
    if op is Op.POW:  # at a base of 0, the terms would be 0 times infinity
        by_base = ZERO if dx is ZERO else _unless_zero(dx, y * x ** (y - 1) * dx)
        return by_base + (ZERO if dy is ZERO else _unless_zero(node, node * apply(Op.LN, x) * dy))
    if op in (Op.MIN, Op.MAX):
        return apply(Op.SELECT, apply(Op.EQ, node, x), dx, dy)
    if op is Op.SELECT:
        return ZERO if slopes[1] is slopes[2] is ZERO else apply(Op.SELECT, x, *slopes[1:])
    outer = {
        Op.ABS: lambda: apply(Op.SELECT, apply(Op.LT, x, ZERO), -ONE, ONE),
        Op.EXP: lambda: node,
        Op.LN: lambda: ONE / x,
        Op.SIN: lambda: apply(Op.COS, x),
        Op.COS: lambda: -apply(Op.SIN, x),
        Op.TANH: lambda: ONE - node * node,
        Op.SINH: lambda: (node * node + 1) ** 0.5,
        Op.ARCSIN: lambda: (ONE - x * x) ** -0.5,
        Op.ARCTAN: lambda: ONE / (x * x + 1),
        Op.ARCSINH: lambda: (x * x + 1) ** -0.5,
        Op.FACTORIAL: lambda: (apply(op, x + 1e-5) - apply(op, x - 1e-5)) / 2e-5,  # programs have no digamma function
    }
    return outer[op]() * dx if op in outer else ZERO


def _times(factor: Expr, slope: Expr) -> Expr:
    return ZERO if slope is ZERO else factor * slope


def _unless_zero(test: Expr, value: Expr) -> Expr:
    return apply(Op.SELECT, test, value, ZERO)
