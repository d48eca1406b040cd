"""Running a parallel kernel on several threads only while that is quicker.

On a busy machine, threads wait for each other for whole time slices, and are many times slower than one.
The kernel's result does not depend on their number, so timing it leaves runs repeatable.
"""

import math
import os
import threading
import time
from collections.abc import Callable

import numba

_REST = 30  # times as long as threads have lost, before they are tried again
_LONGEST_REST = 60.0  # seconds
_MOST_CREDIT = 5  # calls' worth of time gained, which one slow call may use up


class _Pool:
    def __init__(self) -> None:
        # numba's thread pools survive neither a fork nor, in some builds, two callers at once.
        self._lock = threading.Lock()
        self._process: int | None = None
        self._size, self._serial_seconds = math.inf, 0.0  # of the latest call on one thread
        self._credit = self._rest_until = 0.0

    def run(self, call: Callable[[], None], size: int, threads: int) -> bool:
        """Make a call whose work is `size`, unless the pool is not available."""
        if self._process not in (None, os.getpid()) or not self._lock.acquire(blocking=False):
            return False
        first, self._process, previous = self._process is None, os.getpid(), numba.get_num_threads()
        try:
            start = time.perf_counter()
            alone = start < self._rest_until or not 0.6 < size / self._size < 1.6
            numba.set_num_threads(1 if alone else min(threads, numba.config.NUMBA_NUM_THREADS))
            call()
            if not first:  # which loads the kernel
                self._learn(size, time.perf_counter() - start, alone)
        finally:
            numba.set_num_threads(previous)
            self._lock.release()
        return True

    def _learn(self, size: int, seconds: float, alone: bool) -> None:
        if alone:
            self._size, self._serial_seconds = size, seconds
            return
        serial = self._serial_seconds * size / self._size
        self._credit = min(self._credit + serial - seconds, _MOST_CREDIT * serial)
        if self._credit < -serial:
            self._credit, self._rest_until = 0.0, time.perf_counter() + min(-_REST * self._credit, _LONGEST_REST)


run_threaded = _Pool().run
