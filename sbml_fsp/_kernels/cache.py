"""Keeps compiled kernels in the user's cache folder.

numba would keep them beside the source. There they outlive `pip uninstall`, and the folder that is left hides
the next installation from Python.

The cache only saves time, so nothing that is wrong with it may end a run: a kernel that cannot be read is compiled,
and one that cannot be written is kept in memory.
"""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, Self

import numba
import platformdirs
from numba.core.caching import IndexDataCacheFile
from numba.extending import is_jitted

from .._version import __version__

_DIGEST_SIZE = hashlib.sha256().digest_size
_has_complained = False


def enable_caching(dispatcher: Any) -> None:
    """Cache one kernel. numba reads its list of locators only now, so other code never meets ours."""
    others, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
    try:
        with suppress(RuntimeError):  # there is no locator for it, so every process compiles it for itself
            dispatcher.enable_caching()
            own = dispatcher._cache
            own._cache_file = _CheckedFiles(_folder(), own._impl.filename_base, own._impl.locator.get_source_stamp())
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = others


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's index and data files. Each ends in a checksum, since damaged machine code would load and crash."""

    def load(self, key: object) -> Any:
        # Processes that save at the same time may take one file for different signatures, so it holds its own key.
        saved_key, kernel = super().load(key) or (None, None)
        return kernel if saved_key == key else None

    def save(self, key: object, data: object) -> None:
        try:
            os.makedirs(self._cache_path, exist_ok=True)
            super().save(key, (key, data))
        except OSError as error:
            _complain_once(error)

    def _load_index(self) -> Any:
        stamp, index = self._read(self._index_path) or (None, None)
        return index if stamp == self._source_stamp else {}

    def _save_index(self, overloads: object) -> None:
        self._write(self._index_path, (self._source_stamp, overloads))

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: object) -> None:
        self._write(self._data_path(name), data)

    def _read(self, path: str) -> Any:
        """None unless the file is whole."""
        with suppress(OSError, ImportError, AttributeError):  # a signature may name a class that has since moved
            content = Path(path).read_bytes()
            if hashlib.sha256(content[:-_DIGEST_SIZE]).digest() == content[-_DIGEST_SIZE:]:
                return pickle.loads(content[:-_DIGEST_SIZE])
        return None

    def _write(self, path: str, value: object) -> None:
        content = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(content + hashlib.sha256(content).digest())


def _complain_once(error: OSError) -> None:
    global _has_complained
    if not _has_complained and sys.stderr is not None:
        with suppress(OSError):  # it may go to the same full disk
            print(
                f"sbml-fsp: cannot save kernels in {_folder()} ({error.strerror}), so the next run will compile them "
                "again. Make room there, or set NUMBA_CACHE_DIR to another folder.",
                file=sys.stderr,
                flush=True,
            )
    _has_complained = True


class Locator:
    """Tells numba where a kernel is cached. It depends on the source's content, and not on its place or date."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self | None:
        return cls(function) if os.path.isfile(file) else None

    def get_cache_path(self) -> str:
        return _folder()

    def ensure_cache_path(self) -> None:
        """Left to `_CheckedFiles.save`, where a failure does no harm."""

    def get_source_stamp(self) -> str:
        return _fingerprint(self._function.__module__)

    def get_disambiguator(self) -> str:
        """A part of the file's name, so that two checkouts never write to the same file."""
        return self.get_source_stamp()[:16]


@cache
def _folder() -> str:
    root = Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("sbml-fsp"))
    return str(root / f"kernels-{__version__}-numba-{numba.__version__}")


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source and of the modules that it imports from, whose code is compiled into its kernels."""
    values = vars(sys.modules[module]).values()
    homes = {value.__module__ for value in values if is_jitted(value) or isinstance(value, type | FunctionType)}
    others = "".join(map(_fingerprint, sorted(home for home in homes - {module} if home.startswith("sbml_fsp."))))
    return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes() + others.encode()).hexdigest()
