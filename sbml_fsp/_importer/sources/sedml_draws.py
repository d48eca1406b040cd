"""A change that holds a draw becomes an initial assignment, so the changed SBML says all that there is to say."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from ..._network.formulas.draws import Kind
from ..annotated_draws import NAMESPACE, definition_of
from .editable_sbml import CONCENTRATION, CannotApply, EditableSbml, Place

DISTRIB = "http://www.sbml.org/sbml/symbols/distrib/"
_MATHML = {"xmlns": "http://www.w3.org/1998/Math/MathML"}


def assign_draw(
    sbml: EditableSbml, place: Place, maths: Element, known: Mapping[str, float], per_unit: float
) -> EditableSbml:
    """The draws are written as annotated functions, which need neither Level 3 nor a package."""
    name = place.element.get("id")
    if not name or place.is_local or sbml.level < ((3, 1) if place.element.tag == "speciesReference" else (2, 2)):
        raise CannotApply(f"it holds a draw, and {place.label} can have no initial assignment in this SBML")
    value, functions = _without_namespaces(maths[0]), list[Element]()
    for leaf in list(value.iter("ci")):
        leaf.tag, leaf.text = "cn", repr(known[(leaf.text or "").strip()])
        leaf.attrib.clear()
    for call in value.iter("apply"):
        if (url := call[0].get("definitionURL", "")).startswith(DISTRIB):
            function = sbml.unused_id(f"draw_{len(functions) + 1}_of_{name}")
            functions.append(_function(function, Kind[url.removeprefix(DISTRIB).upper()], len(call) - 1))
            call[0] = _leaf("ci", function)
    if per_unit != 1:
        value = _applied("divide", value, _leaf("cn", repr(per_unit)))
    if place.element.tag == "species" and place.attribute != sbml.meaning(place.element):
        size = _leaf("ci", place.element.get("compartment", ""))
        value = _applied("times" if place.attribute == CONCENTRATION else "divide", value, size)
    assignment = Element("initialAssignment", symbol=name)
    SubElement(assignment, "math", _MATHML).append(value)
    return sbml.with_additions(place, functions, assignment)


def _function(name: str, kind: Kind, n_arguments: int) -> Element:
    function = Element("functionDefinition", id=name)
    SubElement(SubElement(function, "annotation"), "distribution", xmlns=NAMESPACE, definition=definition_of(kind))
    body = SubElement(SubElement(function, "math", _MATHML), "lambda")
    for i in range(n_arguments):
        SubElement(body, "bvar").append(_leaf("ci", f"x{i}"))
    SubElement(body, "notanumber")
    return function


def _without_namespaces(root: Element) -> Element:
    """A copy, which also lacks annotations."""
    if root.tag.endswith("semantics"):
        return _without_namespaces(root[0])
    copy = Element(root.tag.rpartition("}")[2], {key: text for key, text in root.items() if "}" not in key})
    copy.text, copy.tail = root.text, root.tail
    copy.extend(list(map(_without_namespaces, root)))
    return copy


def _leaf(tag: str, text: str) -> Element:
    leaf = Element(tag)
    leaf.text = text
    return leaf


def _applied(operator: str, *operands: Element) -> Element:
    call = Element("apply")
    call.extend([Element(operator), *operands])
    return call
