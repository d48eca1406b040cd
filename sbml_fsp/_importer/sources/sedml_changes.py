"""SED-ML's changes of values, written into SBML text."""

import math
import re
from collections.abc import Callable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import libsbml
import numpy as np

from ..._errors import ModelError
from ..._network.formulas.expressions import Op, names
from ..._network.formulas.program import compile_program, evaluate_once
from ..mathml import read_math

_VALUES = {  # the attributes that hold an element's value
    "parameter": ("value",),
    "localParameter": ("value",),
    "compartment": ("size", "volume"),
    "species": ("initialConcentration", "initialAmount"),
    "speciesReference": ("stoichiometry",),
}
_START_TAG = re.compile(rb"""(<[^\s/>]+)((?:\s+[^\s=]+\s*=\s*(?:"[^"]*"|'[^']*'))*)""")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=]+)\s*=\s*(?:"[^"]*"|'[^']*')""")
_STEP = re.compile(r"""(//?)(descendant::)?(?:[\w.-]+:)?(\w+|\*)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")


class CannotApply(Exception):
    """Says why a change cannot be made."""


class EditableSbml:
    """SBML text in which values can be replaced. All the rest stays as it is, to the byte."""

    def __init__(self, text: str) -> None:
        self._data = text.encode()
        self._offsets: dict[Element, int] = {}
        self._edits: dict[Element, str] = {}  # the attribute that holds the new value
        builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate("utf-8")

        def enter(tag: str, attributes: dict[str, str]) -> None:
            plain = {key.rpartition(":")[2]: value for key, value in attributes.items()} | attributes
            self._offsets[builder.start(tag.rpartition(":")[2], plain)] = parser.CurrentByteIndex

        parser.StartElementHandler = enter
        parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
        builder.start("document", {})
        parser.Parse(self._data, True)
        self._top = builder.end("document")
        self._parents = {child: parent for parent in self._top.iter() for child in parent}

    def get(self, target: str) -> float:
        element, attribute = self._locate(target)
        if attribute not in element.attrib:
            raise CannotApply(f"the model does not state the {attribute} of {self._label(element)}")
        return number(element.get(attribute))

    def set(self, target: str, value: float) -> str:
        """Returns the change in words."""
        element, attribute = self._locate(target)
        for other in _VALUES[element.tag]:  # a species has an amount or a concentration, never both
            element.attrib.pop(other, None)
        self._edits[element] = attribute
        element.set(attribute, repr(value).removesuffix(".0"))
        return f"the {attribute} of {self._label(element)} to {element.get(attribute)}"

    def text(self) -> str:
        data = self._data
        for element in sorted(self._edits, key=self._offsets.__getitem__, reverse=True):
            attribute, tag = self._edits[element], _START_TAG.match(data, self._offsets[element])
            assert tag
            kept = (a[0] for a in _ATTRIBUTE.finditer(tag[2]) if a[1].decode() not in _VALUES[element.tag])
            new = f' {attribute}="{element.get(attribute)}"'.encode()
            data = b"".join([data[: tag.end(1)], *kept, new, data[tag.end() :]])
        return data.decode()

    def _locate(self, target: str) -> tuple[Element, str]:
        """The element and the attribute that an XPath means."""
        path, _, attribute = target.strip().partition("/@")
        element = self._select(path)
        if not attribute and element.tag in _VALUES:
            attribute = self._meaning(element)
        if attribute not in _VALUES.get(element.tag, ()):
            raise CannotApply("it is not the value of a parameter, species, compartment or stoichiometry")
        if self._is_overridden(element):
            raise CannotApply(f"a rule, an initial assignment or a submodel sets {self._label(element)}")
        return element, attribute

    def _select(self, path: str) -> Element:
        steps = list(_STEP.finditer(path))
        # ElementTree knows enough XPath once the prefixes, the axes and the spaces are gone.
        plain = "".join(f"{'//' if step[2] else step[1]}{step[3]}{step[4]}" for step in steps)
        try:
            if not steps or "".join(step[0] for step in steps) != path:
                raise SyntaxError
            found = self._top.findall("." + re.sub(r"\[\s*@(?:[\w.-]+:)?", "[@", plain))
        except (SyntaxError, TypeError, KeyError):
            raise CannotApply("its XPath is not a plain path of elements and their attributes") from None
        if len(found) != 1:
            raise CannotApply(f"it matches {len(found) or 'no'} elements of the model")
        return found[0]

    def _meaning(self, element: Element) -> str:
        """The attribute for which an element's id stands in formulas."""
        level_1 = self._top[0].get("level") == "1"
        if element.tag == "species" and (level_1 or element.get("hasOnlySubstanceUnits") in ("true", "1")):
            return "initialAmount"
        return "volume" if level_1 and element.tag == "compartment" else _VALUES[element.tag][0]

    def _is_overridden(self, element: Element) -> bool:
        if element.find("replacedBy") is not None or element.find("stoichiometryMath") is not None:
            return True
        owner = self._owner(element)
        assigned = [assignment.get("symbol") for assignment in owner.iter("initialAssignment")]
        assigned += [rule.get("variable") for rule in owner.iter("assignmentRule")]
        return element.get("id", "") in assigned

    def _owner(self, element: Element) -> Element:
        """The model or the kinetic law within which an element's id holds."""
        while element in self._parents and element.tag not in ("kineticLaw", "model", "modelDefinition"):
            element = self._parents[element]
        return element

    def _label(self, element: Element) -> str:
        label, owner = element.get("id") or element.get("name") or element.get("species") or "", self._owner(element)
        return f"{label} in {self._parents[owner].get('id')}" if owner.tag == "kineticLaw" else label


def new_value(change: Element, read: Callable[[Element], float]) -> float:
    """The value that a change asks for. `read` gives that of one of its <variable>s."""
    if change.tag.endswith("changeAttribute"):
        return number(change.get("newValue"))
    if not change.tag.endswith("computeChange"):
        raise CannotApply("only changes of values are supported")
    known = {p.get("id", ""): number(p.get("value")) for p in change.iterfind("{*}listOfParameters/{*}parameter")}
    known |= {v.get("id", ""): read(v) for v in change.iterfind("{*}listOfVariables/{*}variable")}
    try:
        formula = read_math(_syntax_tree(change.find("{*}math")), {})
    except (ModelError, RecursionError) as error:
        raise CannotApply(f"its formula cannot be read: {error}") from None
    if unknown := sorted(names([formula], Op.PARAMETER) - known.keys()) + ["time"] * formula.uses_time:
        raise CannotApply(f"its formula uses {', '.join(unknown)}, which has no value there")
    program = compile_program([formula], (), list(known))
    return number(str(evaluate_once(program, 0.0, np.array(list(known.values()), np.float64))[0]))


def number(text: str | None) -> float:
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise CannotApply(f"{text!r} is not a finite number")


def _syntax_tree(maths: Element | None) -> object:
    tree = None if maths is None else libsbml.readMathMLFromString(ElementTree.tostring(maths, encoding="unicode"))
    if tree is None:
        raise ModelError("it is missing or is not MathML")
    return tree
