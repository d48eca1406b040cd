"""From anything that `load` takes to SBML text."""

import os
import re
import threading
from itertools import accumulate
from pathlib import Path
from typing import Any

from .._errors import ModelError
from .files import LARGEST_FILE, read_text

DEEPEST_NESTING = 1000  # libsbml and antimony recurse, and would crash on much more
_antimony_lock = threading.Lock()  # its loads are process-wide


def is_roadrunner(source: object) -> bool:
    return hasattr(source, "getCurrentSBML")


def sbml_text(source: Any) -> tuple[str, Path | None]:
    """The source as SBML, and the file that it came from."""
    if is_roadrunner(source):
        from .simulator import current_sbml

        return current_sbml(source), None
    if hasattr(source, "getSBMLDocument"):
        import libsbml

        return libsbml.writeSBMLToString(source.getSBMLDocument()), None
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "A model must be a path, SBML or Antimony text, a libsbml document, a RoadRunner or a BioModels id, "
            f"not {type(source).__name__}."
        )
    path = None
    if isinstance(source, os.PathLike) or os.path.exists(source):
        path = Path(source).expanduser()
    elif re.fullmatch(r"(BIOMD|MODEL)\d{10}", source.strip().upper()):
        from .biomodels import download

        source = download(source.strip().upper())
    elif source.strip() and (not re.search(r"[\n;=<]|->", source) or re.fullmatch(r"[^\n;<]*\.[a-z]{3,4}", source)):
        path = Path(source).expanduser()
    return _as_sbml(read_text(path) if path else source, path), path


def _as_sbml(text: str, path: Path | None) -> str:
    name, stripped = str(path or "The model text"), text.lstrip("\ufeff \t\r\n")
    if not stripped:
        raise ModelError(f"{name} is empty.")
    if len(text) > LARGEST_FILE:
        raise ModelError(f"{name} is larger than the limit of {LARGEST_FILE // 10**6} MB for a model.")
    if re.match(r"(<\?xml[^>]*>\s*)?(<!--[^>]*>\s*)*<(!doctype\s+html|html|head|body)", stripped[:4000], re.IGNORECASE):
        raise ModelError(
            f"{name} is a web page (HTML), not a model. A download probably saved the page in place of the file. "
            "Download the SBML file again."
        )
    return stripped if stripped.startswith("<") else _translate_antimony(text.lstrip("\ufeff"), name, path)


def _translate_antimony(text: str, name: str, path: Path | None) -> str:
    import antimony

    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    check_formula_text(text, name)
    with _antimony_lock:
        try:
            if path:
                antimony.addDirectory(str(path.parent))
            if antimony.loadAntimonyString(text + "\n") < 0:
                raise ModelError(f"{name} is not valid Antimony. {' '.join(antimony.getLastError().split())}")
            return str(antimony.getSBMLString(antimony.getMainModuleName()))
        finally:
            antimony.clearDirectories()
            antimony.clearPreviousLoads()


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
