"""A run's threads.

Work is cut into parts, and a thread that has finished its own takes any that nobody has begun. So the calling
thread never waits for a helper that is slow to wake, or that a busy machine does not run. Results must not
depend on the number of parts.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self, TypeVar

import numpy as np

from .intrinsics import atomic_advance, atomic_increment, atomic_read, give_way
from .jit import Ints, inner_kernel

T = TypeVar("T")

_LEAST_WORK = 400_000  # for each thread, in about nanoseconds; below this, waking it costs more than it saves
_SPINS = 20_000  # looks at a counter before a waiting thread offers its core to others

# A board has a row of counters for each thread, and a last one for all. Rows are long, to share no cache line.
_ROW = 32
_CLAIMED, _PHASE, _TRIED = 0, 16, 17  # in a thread's row: the phases in which its part was taken; its own progress
_FINISHED, _FAILED = 0, 1  # in the last row


class Team:
    def __init__(self, threads: int = 1) -> None:
        self._threads, self._pool = threads, ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def map(self, function: Callable[[int, int], T], n: int, work: float) -> list[T]:
        """The results of `function(start, stop)` on ranges that together cover 0 to `n`."""
        size = min(self.size(work), n)
        if size <= 1:
            return [function(0, n)]
        claims, results = [threading.Lock() for _ in range(size)], {}

        def do(part: int) -> None:
            with claims[part]:
                if part not in results:
                    results[part] = function(n * part // size, n * (part + 1) // size)

        self._wake(do, size)
        for part in (0, *range(size - 1, 0, -1)):  # a part that has failed in a helper fails again here
            do(part)
        return [results[part] for part in range(size)]

    def run(self, phased_kernel: Callable[..., T], *arguments: Any, work: float, most_parts: int) -> T:
        """Call `phased_kernel(*arguments, board, thread)` in each thread. It takes its work from `next_part`."""
        size = min(self.size(work), most_parts)
        board = np.zeros((size + 1, _ROW), np.int64)

        def do(thread: int) -> T:
            try:
                return phased_kernel(*arguments, board, thread)
            except BaseException:
                board[-1, _FAILED] = 1  # or the others would wait for its part for ever
                raise

        self._wake(do, size)
        result = do(0)
        if board[-1, _FAILED]:
            raise MemoryError  # nothing else can go wrong inside a kernel
        return result

    def size(self, work: float) -> int:
        """The number of threads that so much work is worth."""
        return max(1, min(self._threads, int(work / _LEAST_WORK)))

    def _wake(self, do: Callable[[int], object], size: int) -> None:
        with suppress(RuntimeError):  # no more threads can be started, so the others take over
            for thread in range(1, size):
                assert self._pool
                self._pool.submit(do, thread)


ALONE = Team()


@inner_kernel
def next_part(board: Ints, thread: int) -> bool:
    """Take a part of the present phase for this thread to do. False once all its parts are done, by whomever.

    Each thread goes through the same phases, each as `while next_part(board, thread)`. A thread
    that is late passes through finished phases, so outside them it must read only what is never overwritten.
    """
    size, phase = len(board) - 1, board[thread, _PHASE]
    if board[thread, _TRIED]:
        atomic_increment(board, size * _ROW + _FINISHED)
    while board[thread, _TRIED] < size:
        part = (thread + board[thread, _TRIED]) % size
        board[thread, _TRIED] += 1
        if atomic_read(board, part * _ROW + _CLAIMED) == phase and atomic_advance(board, part * _ROW + _CLAIMED, phase):
            return True
    spins = 0
    while atomic_read(board, size * _ROW + _FINISHED) < size * (phase + 1) and not has_failed(board):
        spins += 1
        if spins > _SPINS:
            give_way()
    board[thread, _PHASE], board[thread, _TRIED] = phase + 1, 0
    return False


@inner_kernel
def has_failed(board: Ints) -> bool:
    return bool(board[len(board) - 1, _FAILED])


@inner_kernel
def share_of(n: int, board: Ints, thread: int) -> tuple[int, int]:
    """The range of `n` items that belongs to the part which this thread has taken."""
    size = len(board) - 1
    part = (thread + board[thread, _TRIED] - 1) % size
    return n * part // size, n * (part + 1) // size
