"""Checks for text that would crash libsbml or antimony."""

import re
from itertools import accumulate
from xml.parsers import expat

from .._errors import ModelError

DEEPEST_NESTING = 1000  # libsbml and antimony recurse, and would crash on much more
_MOST_CHILDREN = 10_000  # of one MathML operator; libsbml nests them


def check_formula_text(text: str, name: str) -> None:
    """Refuse what would crash a parser of infix formulas."""
    if "\0" in text or not re.fullmatch(r"[^\ud800-\udfff]*", text):
        raise ModelError(f"{name} holds characters that are not text.")
    code = re.sub(r'"[^"\n]*"|(#|//).*', "", text)
    depth = max(accumulate(1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", code)), default=0)
    operators = max(len(re.findall(r"[-+*/^%!&|<>]", statement)) for statement in re.split(r"[;\n]", code))
    if depth > DEEPEST_NESTING or operators > 5 * DEEPEST_NESTING:
        raise ModelError(
            f"{name} has a formula that is nested too deeply. The limits are a depth of {DEEPEST_NESTING} and "
            f"{5 * DEEPEST_NESTING} operators. Break it into several rules."
        )


def check_xml(text: str, name: str, root: str = "sbml") -> None:
    """Find malformed or oversized XML before libsbml does, which is vague about one and crashes on the other."""
    parser, children = expat.ParserCreate(), [0]

    def enter(tag: str, _: object) -> None:
        if len(children) == 1 and tag.rpartition(":")[2] != root:
            raise ModelError(f"{name} is XML, but not SBML: its root element is <{tag}>.")
        children[-1] += 1
        children.append(0)
        if len(children) > DEEPEST_NESTING:
            raise ModelError(
                f"{name} is nested too deeply at line {parser.CurrentLineNumber}: the limit is a depth of "
                f"{DEEPEST_NESTING}. Break the expression into several rules."
            )

    def leave(tag: str) -> None:
        if children.pop() > _MOST_CHILDREN and tag.endswith("apply"):
            raise ModelError(f"{name} has an operator with more than the limit of {_MOST_CHILDREN} arguments.")

    def refuse_entity(*_: object) -> None:
        raise ModelError(f"{name} declares XML entities, which SBML does not use. Remove its DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = (enter, leave, refuse_entity)
    try:
        parser.Parse(text.encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        raise ModelError(f"{name} is not well-formed XML: {error}. It may be damaged or cut short.") from None
