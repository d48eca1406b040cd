"""SBML text whose values are found by XPath, and replaced."""

import math
import re
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

AMOUNT, CONCENTRATION = "initialAmount", "initialConcentration"
_VALUES = {  # the attributes that hold an element's value
    "parameter": ("value",),
    "localParameter": ("value",),
    "compartment": ("size", "volume"),
    "species": (CONCENTRATION, AMOUNT),
    "speciesReference": ("stoichiometry",),
}
_START_TAG = re.compile(rb"""(<[^\s/>]+)((?:\s+[^\s=]+\s*=\s*(?:"[^"]*"|'[^']*'))*)""")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=]+)\s*=\s*(?:"[^"]*"|'[^']*')""")
_EMPTY_END = re.compile(rb"\s*/>")
_AFTER_ASSIGNMENTS = ("listOfRules", "listOfConstraints", "listOfReactions", "listOfEvents")
_STEP = re.compile(r"""(//?)(descendant::)?(?:[\w.-]+:)?(\w+|\*)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")


class CannotApply(Exception):
    """Says why a change cannot be made."""


class Place(NamedTuple):
    """Where a value is written."""

    element: Element
    attribute: str
    label: str
    global_id: str | None  # by which the main model's formulas know it
    is_local: bool  # to a kinetic law


class EditableSbml:
    """SBML text in which values can be replaced. All the rest stays as it is, to the byte."""

    def __init__(self, text: str) -> None:
        self._data = text.encode()
        self._offsets: dict[Element, int] = {}
        self._ends: dict[Element, int] = {}  # where the end tag starts
        self._edits: dict[Element, str] = {}  # the attribute that holds the new value
        builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate("utf-8")

        def enter(tag: str, attributes: dict[str, str]) -> None:
            plain = {key.rpartition(":")[2]: value for key, value in attributes.items()} | attributes
            self._offsets[builder.start(tag.rpartition(":")[2], plain)] = parser.CurrentByteIndex

        def leave(tag: str) -> None:
            self._ends[builder.end(tag.rpartition(":")[2])] = parser.CurrentByteIndex

        parser.StartElementHandler, parser.EndElementHandler = enter, leave
        builder.start("document", {})
        parser.Parse(self._data, True)
        self._top = builder.end("document")
        self._parents = {child: parent for parent in self._top.iter() for child in parent}

    @property
    def level(self) -> tuple[int, int]:
        """With the version."""
        return int(finite_number(self._top[0].get("level"))), int(finite_number(self._top[0].get("version")))

    def locate(self, target: str, form: str | None) -> Place:
        """What an XPath means. `form` is `AMOUNT` or `CONCENTRATION`, if a species is meant as one of them."""
        path, _, attribute = target.strip().partition("/@")
        element = self._select(path)
        if form and element.tag != "species":
            raise CannotApply("its symbol is a measure of a species, and its target is no species")
        if form and attribute not in ("", form):
            raise CannotApply(f"its symbol means the {form}, and its target the {attribute}")
        if not attribute and element.tag in _VALUES:
            attribute = form or self.meaning(element)
        if attribute not in _VALUES.get(element.tag, ()):
            raise CannotApply("it is not the value of a parameter, species, compartment or stoichiometry")
        if attribute == CONCENTRATION and self._lies_in_point(element):
            raise CannotApply(f"{self._label(element)} has no concentration, in a compartment without dimensions")
        owner, name = self._owner(element).tag, element.get("name" if self.level[0] == 1 else "id")
        return Place(
            element, attribute, self._label(element), name if owner == "model" else None, owner == "kineticLaw"
        )

    def set(self, place: Place, value: float) -> str:
        """Returns the change in words."""
        element, attribute = place.element, place.attribute
        if attribute == CONCENTRATION and self.level[0] == 1:  # which has only amounts
            attribute, value = AMOUNT, value * finite_number(self._compartment(element).get("volume", "1"))
        for other in _VALUES[element.tag]:  # a species has an amount or a concentration, never both
            element.attrib.pop(other, None)
        self._edits[element] = attribute
        element.set(attribute, repr(value).removesuffix(".0"))
        return f"the {attribute} of {place.label} to {element.get(attribute)}"

    def unused_id(self, wanted: str) -> str:
        while wanted.encode() in self._data:
            wanted += "_"
        return wanted

    def with_additions(self, place: Place, functions: list[Element], assignment: Element) -> "EditableSbml":
        """In the model that holds the `place`."""
        owner = self._owner(place.element)
        prefix = "".join(self._start_tag(place.element)[1][1:].decode().rpartition(":")[:2])
        after_functions = [child for child in owner if child.tag not in ("notes", "annotation")]
        after_assignments = [child for child in owner if child.tag in _AFTER_ASSIGNMENTS]
        splices = []
        for name, items, later in (
            ("listOfFunctionDefinitions", functions, after_functions),
            ("listOfInitialAssignments", [assignment], after_assignments),
        ):
            for element in (element for item in items for element in (item, *item.findall("annotation"))):
                element.tag = prefix + element.tag
            content = "".join(ElementTree.tostring(item, encoding="unicode") for item in items)
            if (present := owner.find(name)) is None:
                start = self._offsets[later[0]] if later else self._ends[owner]
                splices.append((start, start, f"<{prefix}{name}>{content}</{prefix}{name}>"))
            elif empty := _EMPTY_END.match(self._data, self._start_tag(present).end()):
                splices.append((*empty.span(), f">{content}</{prefix}{name}>"))
            else:
                splices.append((self._ends[present], self._ends[present], content))
        return EditableSbml(self._spliced(splices))

    def text(self) -> str:
        return self._spliced([])

    def _spliced(self, splices: list[tuple[int, int, str]]) -> str:
        """With the new values, and with each (start, end, text) in place of those bytes."""
        for element, attribute in self._edits.items():
            tag = self._start_tag(element)
            kept = b"".join(a[0] for a in _ATTRIBUTE.finditer(tag[2]) if a[1].decode() not in _VALUES[element.tag])
            splices = [*splices, (*tag.span(2), f'{kept.decode()} {attribute}="{element.get(attribute)}"')]
        data = self._data
        for start, end, text in sorted(splices, reverse=True):
            data = data[:start] + text.encode() + data[end:]
        return data.decode()

    def _start_tag(self, element: Element) -> re.Match[bytes]:
        tag = _START_TAG.match(self._data, self._offsets[element])
        assert tag
        return tag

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

    def meaning(self, element: Element) -> str:
        """The attribute for which an element's id stands in formulas."""
        level_1 = self.level[0] == 1
        if element.tag == "species" and (
            level_1 or element.get("hasOnlySubstanceUnits") in ("true", "1") or self._lies_in_point(element)
        ):
            return AMOUNT
        return "volume" if level_1 and element.tag == "compartment" else _VALUES[element.tag][0]

    def _compartment(self, species: Element) -> Element:
        key = "name" if self.level[0] == 1 else "id"
        compartments = self._owner(species).iterfind("listOfCompartments/*")
        return next((c for c in compartments if c.get(key) == species.get("compartment")), Element("compartment"))

    def _lies_in_point(self, species: Element) -> bool:
        return self._compartment(species).get("spatialDimensions", "").strip() in ("0", "0.0")

    def refuse_overridden(self, place: Place) -> None:
        if self.is_overridden(place):
            raise CannotApply(f"a rule, an initial assignment or a submodel sets {place.label}")

    def is_overridden(self, place: Place) -> bool:
        element = place.element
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


def finite_number(text: str | None) -> float:
    try:
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    raise CannotApply(f"{text!r} is not a finite number")
