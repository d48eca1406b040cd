"""From MathML to expression trees. Every id becomes a parameter leaf, to be resolved later.

The maths is read as XML, because libsbml's syntax trees stop working once tellurium has been imported.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

import libsbml

from .._errors import ModelError
from .._network.formulas.draws import Kind, drawn_afresh, new_draw
from .._network.formulas.expressions import (
    NAN,
    ONE,
    TIME,
    ZERO,
    Expr,
    Op,
    apply,
    combine,
    nodes,
    number,
    parameter,
    substitute,
)
from .annotated_draws import annotated_draw, names_a_draw
from .logic_words import logic_as_symbols
from .nesting import check_formula_text

_MOST_NODES = 100_000  # in one function or formula, with the functions that it calls written out
_MATHML = "http://www.w3.org/1998/Math/MathML"
_SBML_AVOGADRO = 6.02214179e23  # the value that SBML fixes for its csymbol

# Leaves for what has no value of its own. An id cannot hold a space.
DELAY = parameter("csymbol delay")
RATE_OF = "rateOf "
UNKNOWN_OPERATOR = "operator "


@dataclass(frozen=True)
class Function:
    arguments: list[str]
    body: Expr


def _not(x: Expr) -> Expr:
    return apply(Op.NOT, x)


def _ln(x: Expr) -> Expr:
    return apply(Op.LN, x)


def _cosh(x: Expr) -> Expr:
    return (apply(Op.EXP, x) + apply(Op.EXP, -x)) / 2


def _arccos(x: Expr) -> Expr:
    return number(math.pi / 2) - apply(Op.ARCSIN, x)


def _arccosh(x: Expr) -> Expr:
    return _ln(x + (x * x - 1) ** 0.5)


def _arctanh(x: Expr) -> Expr:
    return _ln((ONE + x) / (ONE - x)) / 2


def _ceiling(x: Expr) -> Expr:
    return -apply(Op.FLOOR, -x)


def _quotient(x: Expr, y: Expr) -> Expr:
    return apply(Op.SELECT, apply(Op.LT, x / y, ZERO), _ceiling(x / y), apply(Op.FLOOR, x / y))


def _xor(args: Sequence[Expr]) -> Expr:
    n_true = combine(Op.ADD, [_not(_not(arg)) for arg in args], ZERO)
    return n_true - apply(Op.FLOOR, n_true / 2) * 2


def _root(x: Expr, degree: Expr) -> Expr:
    if degree.op is Op.NUMBER and degree.value % 2 == 1:
        return apply(Op.SELECT, apply(Op.LT, x, ZERO), -((-x) ** (1 / degree.value)), x ** (1 / degree.value))
    return x ** (ONE / degree)


def _primitive(op: Op) -> Callable[..., Expr]:
    return lambda *args: apply(op, *args)


_CONSTANTS = {
    "true": ONE,
    "false": ZERO,
    "pi": number(math.pi),
    "exponentiale": number(math.e),
    "infinity": number(math.inf),
    "notanumber": NAN,
    "time": TIME,
    "avogadro": number(_SBML_AVOGADRO),
}
_UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{op.name.lower(): _primitive(op) for op in Op if op >= Op.ABS or op is Op.NOT},
    "ceiling": _ceiling,
    "tan": lambda x: apply(Op.SIN, x) / apply(Op.COS, x),
    "cosh": _cosh,
    "arccos": _arccos,
    "arccosh": _arccosh,
    "arctanh": _arctanh,
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "minus": _primitive(Op.SUB),
    "divide": _primitive(Op.DIV),
    "power": _primitive(Op.POW),
    "quotient": _quotient,
    "rem": lambda x, y: x - y * _quotient(x, y),
    "implies": lambda x, y: apply(Op.OR, _not(x), y),
    "root": lambda degree, x: _root(x, degree),
    "log": lambda base, x: _ln(x) / _ln(base),
    "delay": lambda x, lag: x if lag is ZERO else x + DELAY,
}
_ASSOCIATIVE = {"plus": (Op.ADD, ZERO), "times": (Op.MUL, ONE), "and": (Op.AND, ONE), "or": (Op.OR, ZERO)}
_RELATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "eq": _primitive(Op.EQ),
    "neq": lambda x, y: _not(apply(Op.EQ, x, y)),
    "lt": _primitive(Op.LT),
    "leq": _primitive(Op.LE),
    "gt": lambda x, y: apply(Op.LT, y, x),
    "geq": lambda x, y: apply(Op.LE, y, x),
}
_FIRST_ARGUMENT_DEFAULTS = {"minus": ZERO, "root": number(2), "log": number(10)}


def read_math(syntax_tree: Any, functions: Mapping[str, Function]) -> Expr:
    return _convert(_as_xml(syntax_tree), functions)


def read_functions(definitions: Sequence[Any], overruled: Collection[str] = ()) -> dict[str, Function]:
    """A model's functions, which may call each other in any order.

    A recursive one stays unknown. So does one whose body only stands in for something that its level of SBML
    cannot write, unless that is a rate or a known draw: an annotation then names the meaning, or the caller has found
    it to be `overruled`.
    """
    waiting: dict[str, ElementTree.Element] = {}
    functions: dict[str, Function] = {}
    for definition in (d for d in definitions if d.isSetMath() and d.getId() not in overruled):
        name, element, annotation = definition.getId(), _as_xml(definition.getMath()), definition.getAnnotationString()
        is_blank = len(element) > 0 and _tag(element[-1]) == "notanumber"
        is_marked = "sbml.org/annotations/symbols" in annotation
        if (is_marked and "wiki/Derivative" in annotation) or (is_blank and name == "rateOf"):
            functions[name] = Function(["x"], parameter(RATE_OF + "x"))
        elif names_a_draw(annotation):
            if (plain := _function(element, {})) and (draw := annotated_draw(annotation, plain.arguments, plain.body)):
                functions[name] = Function(plain.arguments, draw)
        elif not is_marked:
            waiting[name] = element
    while ready := [
        name
        for name, element in waiting.items()
        if not any(_text(call[0]) in waiting for call in element.iterfind(".//{*}apply") if len(call))
    ]:
        for name in ready:
            if function := _function(waiting.pop(name), functions):
                functions[name] = function
    return functions


def _function(element: ElementTree.Element, functions: Mapping[str, Function]) -> Function | None:
    """None if it has no body."""
    element = element if _tag(element) == "lambda" else next(element.iterfind(".//{*}lambda"), element)
    if not len(element) or _tag(element[-1]) == "bvar":
        return None
    return Function([_text(bound[0]) for bound in element.iterfind("{*}bvar")], _convert(element[-1], functions))


def parse_formula(text: str, ids: Sequence[str]) -> Expr:
    """A formula in Antimony's syntax. `ids` take precedence over built-in names such as pi."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text, such as 'X > 10', not {text!r}.")
    document = libsbml.SBMLDocument(3, 2)
    settings, model = libsbml.L3ParserSettings(), document.createModel()
    for name in ids:
        if name in text:
            model.createParameter().setId(name)
    settings.setModel(model)
    settings.setComparisonCaseSensitivity(True)
    settings.setParseUnits(False)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    try:
        check_formula_text(text, "The text")
        tree = libsbml.parseL3FormulaWithSettings(logic_as_symbols(text), settings)
        if tree is None:
            raise ModelError(" ".join(libsbml.getLastParseL3Error().split()) or "It is empty.")
        return read_math(tree, {})
    except ModelError as error:
        raise ValueError(f"Cannot read the formula {text[:200]!r}. {error}") from None


def _as_xml(syntax_tree: Any) -> ElementTree.Element:
    text = libsbml.writeMathMLToString(syntax_tree)
    # A unit on a number has a prefix that this fragment does not always declare.
    root = ElementTree.fromstring(text.replace(" sbml:units=", " units="))
    return root[0] if len(root) else root


def _tag(element: ElementTree.Element) -> str:
    """The element's name, or a csymbol's meaning."""
    name = element.tag.rpartition("}")[2]
    return element.get("definitionURL", "").rpartition("/")[2] if name == "csymbol" else name


def _text(element: ElementTree.Element) -> str:
    return (element.text or "").strip()


def _convert(root: ElementTree.Element, functions: Mapping[str, Function]) -> Expr:
    for semantics in list(root.iter(f"{{{_MATHML}}}semantics")):
        del semantics[1:]  # annotations, which may hold any XML
    done: dict[ElementTree.Element, Expr] = {}
    for element in reversed(list(root.iter())):  # children before their parents
        tag = _tag(element)
        if tag == "apply" and len(element):
            done[element] = _apply(element[0], [done[child] for child in element[1:]], functions)
        elif tag == "piecewise":
            done[element] = NAN
            for piece in reversed(element):
                value, *condition = (done[child] for child in piece)
                done[element] = apply(Op.SELECT, condition[0], value, done[element]) if condition else value
        elif tag in ("degree", "logbase", "semantics") and len(element):
            done[element] = done[element[0]]
        elif tag == "cn":
            done[element] = _number(element)
        elif tag == "ci":
            done[element] = parameter(_text(element))
        else:
            done[element] = _CONSTANTS.get(tag) or parameter(UNKNOWN_OPERATOR + tag)
    return done[root]


def _number(element: ElementTree.Element) -> Expr:
    parts = [_text(element), *((separator.tail or "").strip() for separator in element)]
    if element.get("type") == "rational":
        return number(float(parts[0])) / float(parts[1])
    return number(float("e".join(parts)))


def _apply(head: ElementTree.Element, args: list[Expr], functions: Mapping[str, Function]) -> Expr:
    name = _tag(head)
    if name == "ci":
        return _call(_text(head), args, functions)
    if "/distrib/" in head.get("definitionURL", "") and name.upper() in Kind.__members__:
        return new_draw(Kind[name.upper()], args) or _unknown_call(name, args)
    if name in _FIRST_ARGUMENT_DEFAULTS and len(args) == 1:
        args = [_FIRST_ARGUMENT_DEFAULTS[name], *args]
    if name in ("and", "or") and len(args) == 1:
        return _not(_not(args[0]))
    if name in _ASSOCIATIVE:
        return combine(_ASSOCIATIVE[name][0], args, _ASSOCIATIVE[name][1])
    if name == "xor":
        return _xor(args)
    if name in ("min", "max") and args:
        return combine(Op[name.upper()], args, NAN)
    if name in _RELATIONS and args:
        return combine(Op.AND, [_RELATIONS[name](x, y) for x, y in pairwise(args)], ONE)
    if name in _BINARY and len(args) == 2:
        return _BINARY[name](*args)
    if len(args) == 1:
        if name in _UNARY:
            return _UNARY[name](args[0])
        if name in _RECIPROCALS:
            return ONE / _UNARY[_RECIPROCALS[name]](args[0])
        if name.removeprefix("arc") in _RECIPROCALS:
            return _UNARY["arc" + _RECIPROCALS[name.removeprefix("arc")]](ONE / args[0])
        if name == "rateOf":
            return _rate_of(args[0])
    return _unknown_call(name, args)


def _unknown_call(name: str, args: list[Expr]) -> Expr:
    return parameter(f"{UNKNOWN_OPERATOR}{name} with {len(args)} argument(s)")


def _rate_of(argument: Expr) -> Expr:
    is_id = argument.op is Op.PARAMETER
    return parameter(RATE_OF + argument.name if is_id else f"{UNKNOWN_OPERATOR}rateOf of a formula")


def _call(name: str, args: list[Expr], functions: Mapping[str, Function]) -> Expr:
    function = functions.get(name)
    if function is None or len(function.arguments) != len(args):
        return _unknown_call(name, args)
    pairs = list(zip(function.arguments, args, strict=True))
    rates = {parameter(RATE_OF + bound): _rate_of(arg) for bound, arg in pairs}
    value = substitute(drawn_afresh(function.body), {parameter(bound): arg for bound, arg in pairs} | rates)
    if len(nodes([value])) > _MOST_NODES:
        raise ModelError(f"Function {name}, written out, passes the limit of {_MOST_NODES:,} operations.")
    return value
