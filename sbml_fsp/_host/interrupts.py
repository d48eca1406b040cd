"""Holds back Ctrl-C and SIGTERM until a moment at which stopping loses nothing.

Python raises `KeyboardInterrupt` in whatever code it runs next. While a kernel hands back its result that
becomes a `SystemError`, and while xarray writes a file it leaves a lock held for good.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_IMPATIENCE = 2.0  # seconds; a signal that is repeated this much later means that no safe moment is coming


class _Held:
    def __init__(self) -> None:
        self.handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}  # those that we have stood in for
        self.number, self.since, self.patience = 0, 0.0, _IMPATIENCE

    def receive(self, number: int, _: FrameType | None) -> None:
        if not self.number:
            self.number, self.since = number, time.monotonic()
        elif time.monotonic() - self.since > self.patience:
            deliver_interrupt()


_held = _Held()


def deliver_interrupt() -> None:
    """Marks a safe moment: a signal that was held back now reaches its handler, which usually raises."""
    if _held.number and threading.current_thread() is threading.main_thread():
        number, _held.number = _held.number, 0
        _held.handlers[number](number, None)


@contextmanager
def interrupts_held(*, to_the_end: bool = False) -> Iterator[None]:
    """Signals wait for `deliver_interrupt` or the end of the block; with `to_the_end`, however often they come."""
    if threading.current_thread() is not threading.main_thread():  # only the main thread gets signals
        yield
        return
    is_outermost, patience = not _held.handlers, _held.patience
    try:
        _held.patience = math.inf if to_the_end else patience
        for number in (signal.SIGINT, signal.SIGTERM) if is_outermost else ():
            if callable(handler := signal.getsignal(number)):
                _held.handlers[number] = handler
                signal.signal(number, _held.receive)
        yield
    finally:
        _held.patience = patience
        if is_outermost:
            handlers, _held.handlers = _held.handlers, {}
            try:
                for taken, handler in reversed(handlers.items()):
                    signal.signal(taken, handler)
            finally:
                waiting, _held.number = _held.number, 0
            if waiting:
                handlers[waiting](waiting, None)


def interruptibly(function: Callable[[], T], checkpoint: Callable[[], None]) -> T:
    """Call a function in a thread, which is abandoned if `checkpoint` raises."""
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=work, daemon=True).start()
    except RuntimeError as error:  # there is no room for its stack
        raise MemoryError from error
    while not wait([outcome], timeout=0.1).done:
        checkpoint()
    return outcome.result()
