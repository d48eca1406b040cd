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


@interrupts_held()  # an interrupted import of an extension module would fail as a broken installation does
def _start_quickly(uses_dask: bool) -> None:
    """Starting takes longer than most runs do."""
    if not uses_dask:  # xarray would import it wherever it is installed
        sys.modules.update(dict.fromkeys({"dask", "distributed"} - sys.modules.keys()))  # type: ignore[arg-type]
    gc.disable()  # imports make many objects and no garbage
    importlib.import_module(".commands", __name__)
    gc.freeze()
    gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
