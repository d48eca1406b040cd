"""Expressions as formulas for people to read. Nothing parses this text again."""

from .expressions import ZERO, Expr, Op, fold

_LONGEST = 2000  # written out, a rule that uses another twice doubles in length
_ATOM = 9
_INFIX = {
    Op.OR: (" || ", 1),
    Op.AND: (" && ", 2),
    Op.LT: (" < ", 3),
    Op.LE: (" <= ", 3),
    Op.EQ: (" == ", 3),
    Op.ADD: (" + ", 4),
    Op.SUB: (" - ", 4),
    Op.MUL: ("*", 5),
    Op.DIV: ("/", 5),
    Op.POW: ("^", 6),
}


def formula(root: Expr) -> str:
    return fold(root, _write)[0]


def _write(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """The node's text, and how tightly its outermost operation binds."""
    if node.op is Op.NUMBER:
        return f"{node.value:.10g}", _ATOM if node.value >= 0 else 4
    if not args:
        return node.name or "time", _ATOM
    if node.op in _INFIX:
        sign, strength = _INFIX[node.op]
        needed = strength + (node.op is Op.POW), strength + (node.op not in (Op.ADD, Op.MUL, Op.AND, Op.OR))
        left, right = (text if has >= needs else f"({text})" for (text, has), needs in zip(args, needed, strict=True))
        text = f"-{right}" if node.op is Op.SUB and node.args[0] is ZERO else left + sign + right
    else:
        name, order = ("piecewise", [1, 0, 2]) if node.op is Op.SELECT else (node.op.name.lower(), range(len(args)))
        text, strength = f"{name}({', '.join(args[i][0] for i in order)})", _ATOM
    return text if len(text) <= _LONGEST else text[:_LONGEST] + " ...", strength
