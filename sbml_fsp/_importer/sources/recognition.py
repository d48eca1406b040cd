"""From anything that `load` takes to SBML or SED-ML text."""

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..._errors import ModelError
from ..report import Report
from .antimony_text import translate_antimony
from .disk import file_at, find_in, read_file
from .files import File, check_size, is_web_page, spellings

BIOMODELS_ID = r"(?:BIOMD|MODEL)[0-9]{10}(?:\.[0-9]+)?"  # with an optional revision


def is_roadrunner(source: object) -> bool:
    return hasattr(source, "getCurrentSBML")


def read_source(source: Any, report: Report) -> File:
    if is_roadrunner(source):
        from .runner import current_sbml

        return _bare_text(current_sbml(source, source.model.getTime()), report)
    if hasattr(source, "getSBMLDocument"):
        import libsbml

        document = source.getSBMLDocument()
        text, location = libsbml.writeSBMLToString(document), document.getLocationURI()
        return file_at(_path_of(location), text, report) if location else _bare_text(text, report)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "A model must be a path, SBML or Antimony text, a libsbml document, a RoadRunner or a BioModels id, "
            f"not {type(source).__name__}."
        )
    if isinstance(source, os.PathLike) or os.path.exists(source):
        file = read_file(Path(source).expanduser(), report)
    elif re.fullmatch(BIOMODELS_ID, source.strip().upper()):
        from .biomodels import download

        file = download(source.strip().upper())
    elif source.strip() and (not re.search(r"[\n;=<]|->", source) or re.fullmatch(r"[^\n;<]*\.[a-z]{3,4}", source)):
        file = read_file(Path(source).expanduser(), report)
    else:
        file = _bare_text(source, report)
    return as_xml(file, report)


def as_xml(file: File, report: Report) -> File:
    """Translates Antimony, and refuses what is plainly no model."""
    name, stripped = file.name, file.text.lstrip("\ufeff \t\r\n")
    if not stripped:
        raise ModelError(f"{name} is empty.")
    check_size(file.text, name)
    if is_web_page(stripped):
        raise ModelError(
            f"{name} is a web page (HTML), not a model. A download probably saved the page in place of the file. "
            "Download the SBML file again."
        )
    return replace(file, text=stripped if stripped.startswith("<") else translate_antimony(file, report))


def _bare_text(text: str, report: Report) -> File:
    """Text lies in no folder, so the files that it names are sought in the current one."""
    return File(text, "The model text", partial(find_in, [Path()], report))


def _path_of(location: str) -> Path:
    """libsbml puts "file:" before the path as it was given, but a user may have set a proper URI."""
    paths = spellings(location)
    path = Path(next(filter(os.path.exists, paths), paths[-1]))
    return path / "model.xml" if path.is_dir() else path
