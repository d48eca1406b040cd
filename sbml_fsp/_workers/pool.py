"""Running one function on many inputs, in other processes, without losing any to a worker that dies.

This runner and the cluster's yield (the input's index, its result) as results come in. The result is None for an input
that keeps killing its worker. Closing the generator stops the work.
"""

import math
import multiprocessing
import pickle
import signal
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any, Protocol, TypeVar

from .._errors import LimitError
from .._host.machine import usable_cores
from .._host.progress import progress_bar
from .._kernels.jit import working_clock
from .cluster import IdleClusterError, on_cluster, workers_per_machine

T = TypeVar("T")
R = TypeVar("R")

_WORTH_WORKERS = 3.0  # seconds of work left; less is done here before workers would have started
_ATTEMPTS = 2  # alone in the pool
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Stop:
    """Whether some work is out of time, or has been interrupted. A worker's copy has the same deadline."""

    def __init__(self, timeout: float | None) -> None:
        self.timeout, self._deadline = timeout, working_clock() + (timeout or math.inf)
        self.interrupt: KeyboardInterrupt | IdleClusterError | None = None
        self.has_cut_short = False  # by the timeout

    def __getstate__(self) -> tuple[float | None, float]:
        return self.timeout, time.time() + self._deadline - working_clock()

    def __setstate__(self, state: tuple[float | None, float]) -> None:
        self.timeout, self._deadline, self.interrupt = state[0], working_clock() + state[1] - time.time(), None

    def is_late(self) -> bool:
        return working_clock() > self._deadline

    @contextmanager
    def catching(self, *late: type[Exception]) -> Iterator[None]:
        """Lets a task end early, and still return what it has."""
        try:
            yield
        except late:
            pass
        except (KeyboardInterrupt, IdleClusterError) as interrupt:
            self.interrupt = interrupt.with_traceback(None)

    def raise_with(self, partial: Any, content: str) -> None:
        """If the work was stopped. `content` says what the `partial` result holds."""
        if self.interrupt:
            self.interrupt.partial = partial  # type: ignore[union-attr]
            raise self.interrupt
        if self.has_cut_short:
            held = f"Its `partial` has {content}." if partial is not None else "Nothing was finished."
            raise LimitError(f"Stopped by the timeout of {self.timeout:g} s. {held}", partial)


class Limits(Protocol):
    """The part of a user's settings that workers heed."""

    @property
    def threads(self) -> int | None: ...
    @property
    def timeout(self) -> float | None: ...
    @property
    def progress(self) -> bool | None: ...


def run_all(
    task: Callable[[T], R], inputs: Sequence[T], client: Any, limits: Limits, unit: str, stop: Stop, each: float = 0.0
) -> list[R | None]:
    """On a cluster or on this machine. An input has None if its worker kept dying, or if the work ended first.

    `each` is the seconds that an input is expected to take, where that is known and the kernels are compiled.
    """
    results: list[R | None] = [None] * len(inputs)
    if client is None:
        finished = on_this_machine(local_workers(limits.threads, len(inputs)), task, inputs, each)
    else:
        workers_per_machine(client)  # which refuses anything but a client
        finished = on_cluster(client, task, inputs, limits.timeout, stop.is_late)
    with stop.catching(), closing(finished), progress_bar(limits.progress, len(inputs)) as report:
        for done, (index, result) in enumerate(finished, 1):
            results[index] = result
            report(done, f"{done} of {len(inputs)} {unit}")
            if stop.interrupt:
                break
    stop.has_cut_short = stop.is_late()
    return results


@lru_cache(maxsize=2)
def unpickled(shared: bytes) -> Any:
    """Keeps what all inputs share, and so all that it has compiled, from one of a worker's inputs to the next."""
    return pickle.loads(shared)


def local_workers(wanted: int | None, n_inputs: int) -> int:
    """By default one for each core. A daemonic process, such as a worker of another pool, may not start any."""
    return 1 if multiprocessing.current_process().daemon else min(wanted or usable_cores(), n_inputs)


def on_this_machine(
    n_workers: int, task: Callable[[T], R], inputs: Sequence[T], each: float = 0.0
) -> Generator[tuple[int, R | None], None, None]:
    waiting, began, latest = list(range(len(inputs))), time.monotonic(), each
    # Without `each`, the first input is done here. That also fills the cache of kernels for the workers.
    while waiting and (n_workers == 1 or len(waiting) == 1 or latest * len(waiting) < _WORTH_WORKERS):
        yield waiting[0], task(inputs[waiting.pop(0)])
        latest, began = time.monotonic() - began, time.monotonic()
    suspects = []
    while waiting:
        suspects += yield from _in_pool(n_workers, task, inputs, waiting)
    for index in suspects:
        for _ in range(_ATTEMPTS):
            if not (yield from _in_pool(1, task, inputs, [index])):
                break
        else:
            yield index, None


def _in_pool(
    n_workers: int, task: Callable[[T], R], inputs: Sequence[T], waiting: list[int]
) -> Generator[tuple[int, R | None], None, list[int]]:
    """Works off `waiting`. If a worker dies, which ends the pool, returns the inputs that were running."""
    # Unlike the standard library's pools, loky's neither forks nor runs the user's script again.
    from loky import get_reusable_executor

    ignore_ctrl_c = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    pool = get_reusable_executor(n_workers, timeout=60, env=_ONE_THREAD, **ignore_ctrl_c)
    running: dict[Future[R], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < n_workers:
                future = pool.submit(task, inputs[waiting[0]])
                running[future] = waiting.pop(0)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future), result
    except BrokenExecutor:
        return list(running.values())
    finally:
        if running:
            pool.shutdown(wait=True, kill_workers=True)
    return []
