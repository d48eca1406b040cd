"""From SBML text to a flat libsbml document whose maths can be trusted."""

import re
from typing import Any

import libsbml

from ..._errors import ModelError
from ..nesting import check_xml
from ..report import Report
from .files import File
from .packages import check_packages
from .submodels import SubmodelFiles

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
# libsbml drops what it cannot read. That changes the model if it is maths, a number or a truth value.
_HARMFUL_ERRORS = re.compile(r"1016|102[0-2]\d|9921[6-9]|9922[0-7]")


def read_document(file: File, report: Report) -> tuple[Any, str]:
    """The document, and SBML text that gives the same one without any other file."""
    document, text = _parse(file, report)
    if document.isPackageEnabled("comp") and re.search(r"[<:]listOfSubmodels", text):
        _flatten(document, file, report)
        report.note("Its submodels were flattened; their ids have the form submodel__id.")
        text = libsbml.writeSBMLToString(document)
    return document, text


def submodel_files(report: Report) -> SubmodelFiles:
    """A temporary folder for a model's parts, each of which is checked as the model is."""
    return SubmodelFiles(lambda file: _parse(file, report)[0])


def _parse(file: File, report: Report) -> tuple[Any, str]:
    text = _DECLARATION + re.sub(r"\A[\ufeff\s]*(<\?xml\s[^>]*>)?", "", file.text)
    check_xml(text, file.name)
    unused = check_packages(text, file.name, report)
    document = libsbml.readSBMLFromString(text)
    if unused:  # libsbml would miss their attributes, and would not flatten the model
        for uri, prefix in unused.items():
            document.enablePackage(uri, prefix, False)
        errors = [document.getError(i) for i in range(document.getNumErrors())]
        for number in {e.getErrorId() for e in errors if any(f"/{e.getPackage()}/" in uri for uri in unused)}:
            document.getErrorLog().removeAll(number)
    document.getErrorLog().removeAll(libsbml.RequiredPackagePresent)  # judged above
    complaints = _complaints(document)
    harmful = [message for number, message in complaints if _HARMFUL_ERRORS.fullmatch(str(number))]
    if harmful or document.getModel() is None:
        report.raise_refusals()  # a package may be why libsbml cannot read it
        causes = harmful or [message for _, message in complaints] or ["It holds no <model>."]
        raise ModelError(f"{file.name} is not valid SBML:" + "".join(f"\n- {cause}" for cause in causes[:10]))
    if complaints:
        report.note(
            f"libsbml has {len(complaints)} complaint(s) that do not touch the maths. First: {complaints[0][1]}"
        )
    return document, text


def _complaints(document: Any) -> list[tuple[int, str]]:
    errors = (document.getError(i) for i in range(document.getNumErrors()))
    return [
        (error.getErrorId(), f"line {error.getLine()}: {' '.join(error.getMessage().split())}")
        for error in errors
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
    ]


def _flatten(document: Any, file: File, report: Report) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    with submodel_files(report) as folder:
        folder.add_submodels(file, document)
        report.raise_refusals()
        known = len(_complaints(document))
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            causes = "".join(f"\n- {message}" for _, message in _complaints(document)[known : known + 5])
            raise ModelError(f"The submodels of {file.name} cannot be flattened.{folder.with_real_names(causes)}")
