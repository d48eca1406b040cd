"""Keeps compiled kernels in the user's cache folder.

numba would keep them beside the source. There they outlive `pip uninstall`, and the folder that is left hides
the next installation from Python.
"""

import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, Self

import numba
import platformdirs
from numba.extending import is_jitted

from .._version import __version__


def enable_caching(dispatcher: Any) -> None:
    """Cache one kernel. numba reads its list of locators only now, so other code never meets ours."""
    others, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
    try:
        with suppress(RuntimeError):  # there is no locator for it, so every process compiles it for itself
            dispatcher.enable_caching()
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = others


class Locator:
    """Tells numba where a kernel is cached. It depends on the source's content, and not on its place or date."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self | None:
        return cls(function) if _folder() and os.path.isfile(file) else None

    def get_cache_path(self) -> str:
        return _folder()

    def ensure_cache_path(self) -> None:
        os.makedirs(_folder(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return _fingerprint(self._function.__module__)

    def get_disambiguator(self) -> str:
        """A part of the file's name, so that two checkouts never write to the same file."""
        return self.get_source_stamp()[:16]


@cache
def _folder() -> str:
    """Empty if it cannot be written."""
    root = Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("sbml-fsp"))
    folder = root / f"kernels-{__version__}-numba-{numba.__version__}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source and of the modules that it imports from, whose code is compiled into its kernels."""
    values = vars(sys.modules[module]).values()
    homes = {value.__module__ for value in values if is_jitted(value) or isinstance(value, type | FunctionType)}
    others = "".join(map(_fingerprint, sorted(home for home in homes - {module} if home.startswith("sbml_fsp."))))
    return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes() + others.encode()).hexdigest()
