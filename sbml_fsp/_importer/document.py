"""From SBML text to a flat libsbml document whose maths can be trusted."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from .._errors import ModelError
from .report import Report
from .sources import DEEPEST_NESTING

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_MOST_CHILDREN = 10_000  # of one MathML operator; libsbml nests them
_UNREADABLE_PACKAGES = ("arrays", "multi", "qual", "spatial", "dyn")
# libsbml drops what it cannot read. That changes the model if it is maths, a number or a truth value.
_HARMFUL_ERRORS = re.compile(r"1016|102[0-2]\d|9921[6-9]|9922[0-7]")


def read_document(text: str, path: Path | None, report: Report) -> tuple[Any, str]:
    """The document, and SBML text that gives the same one without any other file."""
    name = str(path or "The model text")
    text = _DECLARATION + re.sub(r"\A<\?xml\s[^>]*>", "", text)
    _check_xml(text, name)
    document = libsbml.readSBMLFromString(text)
    complaints = _complaints(document)
    harmful = [message for number, message in complaints if _HARMFUL_ERRORS.fullmatch(str(number))]
    if harmful or document.getModel() is None:
        causes = harmful or [message for _, message in complaints] or ["It holds no <model>."]
        raise ModelError(f"{name} is not valid SBML:" + "".join(f"\n- {cause}" for cause in causes[:10]))
    if complaints:
        report.note(
            f"libsbml has {len(complaints)} complaint(s) that do not touch the maths. First: {complaints[0][1]}"
        )
    for package in _UNREADABLE_PACKAGES:
        if re.search(rf"""xmlns:(\w+)=["']http://www.sbml.org/sbml/level3/version\d/{package}/""", text):
            report.unsupported(f"It uses the SBML package '{package}'. Export it as core SBML.")
    if document.isPackageEnabled("comp") and re.search(r"[<:]listOfSubmodels", text):
        _flatten(document, path, name)
        report.note("Its submodels were flattened; their ids have the form submodel__id.")
        text = libsbml.writeSBMLToString(document)
    return document, text


def _check_xml(text: str, name: str) -> None:
    """Find malformed or oversized XML before libsbml does, which is vague about one and crashes on the other."""
    parser, children = expat.ParserCreate(), [0]

    def enter(tag: str, _: object) -> None:
        if len(children) == 1 and tag.rpartition(":")[2] != "sbml":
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


def _complaints(document: Any) -> list[tuple[int, str]]:
    errors = (document.getError(i) for i in range(document.getNumErrors()))
    return [
        (error.getErrorId(), f"line {error.getLine()}: {' '.join(error.getMessage().split())}")
        for error in errors
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
    ]


def _flatten(document: Any, path: Path | None, name: str) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if path:
        document.setLocationURI(f"file:{path.resolve()}")
    known = len(_complaints(document))
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        causes = "".join(f"\n- {message}" for _, message in _complaints(document)[known : known + 5])
        raise ModelError(
            f"The submodels of {name} cannot be flattened. Files that it names must lie beside it.{causes}"
        )
