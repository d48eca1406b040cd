"""Messages from tasks that are still running, so that their progress shows and their work outlasts them.

A message holds only JSON's types. Those of one task arrive in order, in a thread of their own.
"""

import json
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from .cluster import workers_per_machine

_POLL = 0.1  # seconds


class Outbox(Protocol):
    """What a task is sent."""

    def send(self, sender: int, message: Any) -> None: ...

    def is_abandoned(self) -> bool:
        """Whether the task should end, because nobody waits for it any more."""


def bulletins(client: Any, receive: Callable[[Any], None]) -> AbstractContextManager[Outbox]:
    return _through_files(receive) if client is None else _through_scheduler(client, receive)


@dataclass(frozen=True)
class _Folder:
    path: Path

    def send(self, sender: int, message: Any) -> None:
        with suppress(OSError), (self.path / str(sender)).open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps(message)}\n")  # a worker that died may have left half a line

    def is_abandoned(self) -> bool:
        return False  # its process is killed


@contextmanager
def _through_files(receive: Callable[[Any], None]) -> Iterator[Outbox]:
    is_over, positions = threading.Event(), dict[Path, int]()

    def read(folder: Path) -> None:
        for path in folder.iterdir():
            with path.open("rb") as file:
                file.seek(positions.get(path, 0))
                lines = file.read().rpartition(b"\n")[0]
            positions[path] = positions.get(path, 0) + len(lines)
            for line in filter(None, lines.split(b"\n")):
                with suppress(json.JSONDecodeError):
                    receive(json.loads(line))

    def watch(folder: Path) -> None:
        while not is_over.wait(_POLL):
            read(folder)
        read(folder)

    with tempfile.TemporaryDirectory(prefix="sbml-fsp-", ignore_cleanup_errors=True) as name:
        reader = threading.Thread(target=watch, args=[Path(name)], daemon=True)
        reader.start()
        try:
            yield _Folder(Path(name))
        finally:
            is_over.set()
            reader.join()


@dataclass(frozen=True)
class _Topic:
    name: str

    def send(self, sender: int, message: Any) -> None:
        from distributed import get_worker

        get_worker().log_event(self.name, json.dumps(message))

    def is_abandoned(self) -> bool:
        """Dask cannot stop a task that is running. It only marks it."""
        from distributed import get_worker

        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
        return task is None or task.state == "cancelled"


@contextmanager
def _through_scheduler(client: Any, receive: Callable[[Any], None]) -> Iterator[Outbox]:
    workers_per_machine(client)  # which refuses anything but a client
    topic = _Topic(f"sbml-fsp-{uuid.uuid4().hex}")
    client.subscribe_topic(topic.name, lambda event: receive(json.loads(event[1])))
    try:
        yield topic
    finally:
        with suppress(Exception):  # a cluster that is gone must not cost the work that was handed in
            client.unsubscribe_topic(topic.name)
