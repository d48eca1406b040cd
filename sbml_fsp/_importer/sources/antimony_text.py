"""From Antimony, with the files that it imports, to SBML."""

import re
import threading
import unicodedata
from pathlib import Path, PureWindowsPath

from ..._errors import ModelError
from ..nesting import check_formula_text
from ..report import Report, listed
from .disk import find_in
from .document import submodel_files
from .files import File
from .submodels import DEEPEST_CHAIN, SubmodelFiles

_lock = threading.Lock()  # antimony's loads are process-wide
_QUOTED = r'"(?:[^"\\\n]|\\.)*"|```(?s:.*?)```'
_BLOCK_COMMENT = r"/\*(?s:.*?)(?:\*/|\Z)"
# Quotes and comments are matched so that nothing inside them is taken for an import or a stray character.
_TOKEN = re.compile(
    rf"\bimport(?:[ \t]|\\\n|(?>{_BLOCK_COMMENT}))*(?P<path>{_QUOTED})"
    rf"|{_QUOTED}|{_BLOCK_COMMENT}|(?:#|//).*|(?P<stray>[^\0-\x7f])"
)


def translate_antimony(file: File, report: Report) -> str:
    import antimony

    with submodel_files(report) as folder, _lock:
        text = _prepare([file], folder, report)
        _refuse_namesakes(file, folder)
        try:
            if folder.path:
                antimony.addDirectory(str(folder.path))
            if antimony.loadAntimonyString(text) >= 0 and (
                sbml := antimony.getSBMLString(antimony.getMainModuleName())
            ):
                return str(sbml)
            try:
                cause = folder.with_real_names(" ".join(antimony.getLastError().split()))
            except UnicodeDecodeError as error:  # its message may end in the middle of a character
                cause = folder.with_real_names(error.object.decode(errors="replace"))
            raise ModelError(f"{file.name} is not valid Antimony. {cause}")
        finally:
            antimony.clearDirectories()
            antimony.clearPreviousLoads()


def _refuse_namesakes(file: File, folder: SubmodelFiles) -> None:
    """Antimony knows imported SBML models by their ids alone, and would use the first of two for both."""
    for model_id, models in folder.meanings.items():
        if model_id and len(models) > 1:
            raise ModelError(
                f"In the SBML that {file.name} imports, the id '{model_id}' stands for different models: "
                f"{listed(sorted(models))}. Antimony would mix them up. Give each an id of its own."
            )


def _prepare(chain: list[File], folder: SubmodelFiles, report: Report) -> str:
    """The checked text of the last file in a chain of imports. Its own imports lead to copies in `folder`."""
    file = chain[-1]
    text = re.sub(r"\r\n?", "\n", file.text.lstrip("\ufeff")).replace("\xa0", " ")
    check_formula_text(text, file.name)

    def rewrite(token: re.Match[str]) -> str:
        if not (token["stray"] or token["path"]):
            return token[0]
        line = text.count("\n", 0, token.start()) + 1
        if character := token["stray"]:
            description = f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
            raise ModelError(
                f"{file.name} is not valid Antimony: line {line} has the character '{character}' ({description}). "
                "Outside comments and quotes, write ASCII only, such as beta, -> and -."
            )
        imported = _find_import(token["path"].strip('"`'), chain, line, report)
        if imported.text.lstrip("\ufeff \t\r\n").startswith("<"):
            copy = folder.add_sbml(imported)
        else:
            copy = folder.add_text(imported, _prepare([*chain, imported], folder, report))
        return f'{text[token.start() : token.start("path")]}"{copy}"'

    return _TOKEN.sub(rewrite, text) + "\n"


def _find_import(path: str, chain: list[File], line: int, report: Report) -> File:
    where = f'Line {line} of {chain[-1].name} imports "{path}"'
    found = next(filter(None, (file.find(path) for file in reversed(chain))), None)
    if found is None and (found := _guess(path, chain, report)):
        report.warn(f"{where}, which is not there as seen from that file. {found.identity} was taken for it.")
    if found is None:
        raise ModelError(f"{where}, which was not found. Put it beside that file, or in the same archive.")
    if any(found.identity == file.identity for file in chain):
        raise ModelError(f"{where}, and so imports itself. Break the circle.")
    if len(chain) > DEEPEST_CHAIN:
        raise ModelError(f"{where}, which is deeper than the limit of {DEEPEST_CHAIN} imports within imports.")
    return found


def _guess(path: str, chain: list[File], report: Report) -> File | None:
    """Antimony itself also tries the current folder, and the file's name without its folders."""
    found = find_in([Path()], report, path) if chain[-1].on_disk else None
    return found or next(filter(None, (file.find(PureWindowsPath(path).name) for file in reversed(chain))), None)
