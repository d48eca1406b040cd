"""Copies of the files that a model is made of, where libsbml and antimony cannot miss them.

Left to themselves, both guess at paths, look in the current folder, and know neither archives nor encodings.
"""

import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import libsbml

from ..._errors import ModelError
from .files import File

DEEPEST_CHAIN = 100  # of files or submodels that hold one another


class SubmodelFiles:
    """A temporary folder of copies. We name them, so no path from a model is ever written to."""

    def __init__(self, parse: Callable[[File], Any]) -> None:
        self._parse = parse
        self.path: Path | None = None  # made with the first copy, so that a model in one file writes nothing
        self._real_names: dict[str, str] = {}
        self._documents: dict[str, Any] = {}  # by the file's identity
        self._copies: dict[str, Path] = {}  # likewise
        self._followed: dict[tuple[str, str], str] = {}
        self.meanings: dict[str, set[str]] = {}  # the models, in words, for which each id in use stands

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.path:
            shutil.rmtree(self.path, ignore_errors=True)

    def add_text(self, file: File, text: str) -> str:
        """Returns the name of the copy."""
        copy = self._new_path(file, ".ant")
        copy.write_bytes(text.encode())
        return copy.name

    def add_sbml(self, file: File) -> str:
        """Returns the name of the copy."""
        copy = self._copy(file)
        self.add_submodels(file, self._open(file))
        return copy.name

    def add_submodels(self, file: File, document: Any) -> None:
        """Copy all the files that a document's model needs, and point the document at the copies."""
        self._documents[file.identity] = document
        self._use(file, document.getModel().getId(), ())
        for identity, copy in self._copies.items():
            copy.write_bytes(libsbml.writeSBMLToString(self._documents[identity]).encode())

    def with_real_names(self, message: str) -> str:
        for copy, name in self._real_names.items():
            message = re.sub(rf"({re.escape(str(self.path))}[/\\]+)?{re.escape(copy)}", "\0", message)
            message = message.replace("\0", name)
        return message

    def _new_path(self, file: File, suffix: str) -> Path:
        self.path = self.path or Path(tempfile.mkdtemp(prefix="sbml-fsp-"))
        name = f"{self.path.name}-{len(self._real_names)}{suffix}"  # which no file in the current folder has
        self._real_names[name] = file.name
        return self.path / name

    def _open(self, file: File) -> Any:
        if file.identity not in self._documents:
            self._documents[file.identity] = self._parse(file)
        return self._documents[file.identity]

    def _copy(self, file: File) -> Path:
        if file.identity not in self._copies:
            self._copies[file.identity] = self._new_path(file, ".xml")
        return self._copies[file.identity]

    def _use(self, file: File, model_id: str, trail: tuple[tuple[str, str], ...]) -> None:
        self.meanings.setdefault(model_id, set()).add(self._follow(file, model_id, trail))

    def _follow(self, file: File, model_id: str, trail: tuple[tuple[str, str], ...]) -> str:
        """Open the files that one model needs, and no others. Returns where the model is written out."""
        here = (file.identity, model_id)
        if here in trail:
            raise ModelError(f"The model '{model_id}' in {file.name} is a submodel of itself. Break the circle.")
        if len(trail) > DEEPEST_CHAIN:
            raise ModelError(f"The submodels of {file.name} are nested deeper than the limit of {DEEPEST_CHAIN}.")
        document = self._open(file)
        comp = document.getPlugin("comp")
        if here in self._followed:
            return self._followed[here]
        self._followed[here] = f"'{model_id}' in {file.identity}"
        if comp is None:
            return self._followed[here]
        if external := comp.getExternalModelDefinition(model_id):
            other = file.find(external.getSource())
            if other is None:
                raise ModelError(
                    f"{file.name} takes the submodel '{model_id}' from {external.getSource()}, which was not found. "
                    "Put that file beside the model, or in the same archive, and load the model by its path."
                )
            part, copy = self._open(other), self._copy(other)
            external.setSource(copy.name)
            document.setLocationURI(f"file:{copy.with_name('model.xml').as_posix()}")
            target = external.getModelRef() or part.getModel().getId()
            self._followed[here] = self._follow(other, target, (*trail, here))
            return self._followed[here]
        model = document.getModel() if model_id == document.getModel().getId() else comp.getModelDefinition(model_id)
        if model is not None and (parts := model.getPlugin("comp")):
            for i in range(parts.getNumSubmodels()):
                self._use(file, parts.getSubmodel(i).getModelRef(), (*trail, here))
        return self._followed[here]
