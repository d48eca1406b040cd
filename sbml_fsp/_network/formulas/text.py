"""Expressions as formulas for people to read. Nothing parses this text again."""

from .draws import AS_IS, ONE_PARAMETER, Request, comparison_of, kind_of, request_of
from .expressions import ONE, ZERO, Expr, Op, fold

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
    if node.op is Op.DRAW:
        return _write_draw(node, [text for text, _ in args[1:]]), _ATOM
    if node.op in _INFIX:
        sign, strength = _INFIX[node.op]
        needed = strength + (node.op is Op.POW), strength + (node.op not in (Op.ADD, Op.MUL, Op.AND, Op.OR))
        left, right = (text if has >= needs else f"({text})" for (text, has), needs in zip(args, needed, strict=True))
        text = f"-{right}" if node.op is Op.SUB and node.args[0] is ZERO else left + sign + right
    else:
        name, order = ("piecewise", [1, 0, 2]) if node.op is Op.SELECT else (node.op.name.lower(), range(len(args)))
        text, strength = f"{name}({', '.join(args[i][0] for i in order)})", _ATOM
    return text if len(text) <= _LONGEST else text[:_LONGEST] + " ...", strength


def _write_draw(draw: Expr, texts: list[str]) -> str:
    request, written = request_of(draw), Request(*texts)
    arguments = [written.a] if kind_of(draw) in ONE_PARAMETER else [written.a, written.b]
    limits = [] if (written.low, written.high) == ("-inf", "inf") else [written.low, written.high]
    text = f"{kind_of(draw).name.lower()}({', '.join(arguments + limits)})"
    text = f"({written.scale})*{text}" if request.scale is not ONE else text
    text += f" + ({written.offset})" if request.offset is not ZERO else ""
    if comparison := comparison_of(draw):
        return f"({text}{_INFIX[comparison][0]}0)"
    return text if request.use.value == AS_IS else f"floor({text})"
