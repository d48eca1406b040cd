"""Running one function on many inputs, on a Dask cluster."""

import queue
import time
from collections import Counter
from collections.abc import Callable, Collection, Generator, Sequence
from typing import Any, TypeVar

from .._errors import LimitError

T = TypeVar("T")
R = TypeVar("R")

_POLL = 0.25  # seconds between two looks at a cluster that sends no result
_RESTART = 10.0  # seconds that a worker may need to come back after it has died


class IdleClusterError(LimitError):
    """The timeout has passed, and no task is running that could notice it."""


def on_cluster(
    client: Any, task: Callable[[T], R], inputs: Sequence[T], timeout: float | None, is_late: Callable[[], bool]
) -> Generator[tuple[int, R | None], None, None]:
    """Yields (the input's index, its result), with None for an input that keeps killing its worker.

    `timeout` is for each input or for all. In the second case, `is_late` tells when it has passed.
    """
    from distributed import KilledWorker

    waiting = {future.key: (index, future) for index, future in enumerate(client.map(task, inputs, pure=False))}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    watch = _Watch(client, timeout, is_late) if timeout else None
    try:
        for _, future in waiting.values():
            future.add_done_callback(finished.put)
        while waiting:
            try:
                future = finished.get(timeout=_POLL)
            except queue.Empty:
                if watch:
                    watch.check(waiting.keys())
                continue
            try:
                result = future.result()
            except KilledWorker:
                result = None
            future.release()  # or its worker would hold the result to the end
            if watch:
                watch.note_progress()
            yield waiting.pop(future.key)[0], result
    finally:
        client.cancel([future for _, future in waiting.values()])


class _Watch:
    """Keeps the timeout while no task does. One that is running is left to stop itself, and to hand in what it has."""

    def __init__(self, client: Any, timeout: float, is_late: Callable[[], bool]) -> None:
        self._client, self._timeout, self._is_late = client, timeout, is_late
        self._last_work, self._had_workers, self._was_left_waiting = time.monotonic(), False, False

    def note_progress(self) -> None:
        self._last_work, self._had_workers, self._was_left_waiting = time.monotonic(), True, False

    def check(self, ours: Collection[object]) -> None:
        try:
            running = {key for stacks in self._client.call_stack().values() for key in stacks}
            has_workers = bool(self._client.nthreads())
        except OSError:  # a worker died as it was asked
            return
        self._had_workers |= has_workers
        if running:
            self._last_work = time.monotonic()
        # Twice in a row, since one look may fall between two tasks.
        is_left_waiting = not any(key in ours for key in running)
        is_overdue = is_left_waiting and self._was_left_waiting and self._is_late()
        self._was_left_waiting = is_left_waiting
        if is_overdue or time.monotonic() - self._last_work > self._timeout + _RESTART * self._had_workers:
            cause = "the cluster's workers are busy or paused" if has_workers else "the cluster has no worker"
            raise IdleClusterError(
                f"Stopped by the timeout of {self._timeout:g} s, since {cause}. Add workers and wait for them with "
                "client.wait_for_workers(1), or raise the timeout."
            )


def workers_per_machine(client: Any) -> int:
    """The most tasks that run at once on one machine of a Dask cluster, and so share its memory."""
    if not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
    slots: Counter[str] = Counter()
    for address, threads in client.nthreads().items():
        slots[address.rpartition(":")[0]] += threads
    return max(slots.values(), default=1)
