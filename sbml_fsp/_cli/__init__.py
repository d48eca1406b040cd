"""The command `sbml-fsp`."""

import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

from .._errors import FspError
from .._host.interrupts import interrupts_held
from .._host.writing import printable
from .parser import build_parser

_FAILED, _WRONG_CALL, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stopping_on_sigterm(), warnings.catch_warnings():
            if argv is None:  # then the process is ours alone
                _start_quickly(uses_dask=bool(getattr(arguments, "scheduler", None)))
            from .commands import COMMANDS  # after parsing, so that --help waits for no import

            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            COMMANDS[arguments.command](arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return _fail("Interrupted.", _INTERRUPTED)
    except (FspError, OSError, MemoryError) as error:
        return _fail(str(error) or "Out of memory.", _FAILED)
    except (ValueError, TypeError) as error:
        return _fail(str(error), _WRONG_CALL)
    return 0


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A job that is cancelled saves its result, as after Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)


class _WithoutDask(PathFinder):
    """Finds modules as if Dask were not installed. xarray takes a second to import it wherever it is."""

    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


@interrupts_held()  # an interrupted import of an extension module would fail as a broken installation does
def _start_quickly(uses_dask: bool) -> None:
    """Starting takes longer than most runs do."""
    if not uses_dask:
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
    gc.disable()  # imports make many objects and no garbage
    importlib.import_module(".commands", __name__)
    gc.freeze()
    gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
