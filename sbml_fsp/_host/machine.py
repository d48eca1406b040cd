"""How much memory and how many cores this process can have, in a container, a batch job or a Dask worker too."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files with the limit and the usage, and the entry of memory.stat that counts the file cache: cgroup v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
_DASK_PAUSE = 0.8  # of a worker's memory_limit, by Dask's default


def available_memory(share: float = 1.0) -> float:
    """Bytes that a run can still take: the least that the machine, its control groups, ulimit and Dask allow.

    `share` is its part of the machine, if other runs need theirs.
    """
    limits, process = [float(psutil.virtual_memory().available)], psutil.Process()
    for limit, usage, file_cache in _MEMORY_FILES:
        for folder in _groups("memory", limit):
            with suppress(OSError, ValueError):  # absent, or "max"
                allowed, used = (int((folder / name).read_text()) for name in (limit, usage))
                if allowed - used < limits[0]:
                    limits.append(allowed - used + _statistic(folder, file_cache))  # the cache is given up on demand
    if hasattr(process, "rlimit"):
        usage_now = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, usage_now.vms), (psutil.RLIMIT_DATA, usage_now.data)):
            if (soft := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                limits.append(soft - taken)
    return max(0.0, min(share * min(limits), _room_in_dask_worker(process)))


def _room_in_dask_worker(process: psutil.Process) -> float:
    """For each of its threads, below the level at which it stops taking tasks. A little above that, it is killed."""
    if (distributed := sys.modules.get("distributed")) is None:
        return math.inf
    try:
        worker = distributed.get_worker()
    except ValueError:  # this is no task
        return math.inf
    manager = worker.memory_manager
    limit = (manager.memory_limit or math.inf) * (manager.memory_pause_fraction or _DASK_PAUSE)
    return float((limit - process.memory_info().rss) / worker.state.nthreads)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of processor time would not keep them busy."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for names in _QUOTA_FILES:
        for folder in _groups("cpu", names[0]):
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _groups(controller: str, file: str) -> list[Path]:
    """The folders of this process's control group and of those above it that have a file. All their limits apply."""
    try:
        return _find_groups(_MEMBERSHIPS.read_text(), _CGROUPS, controller, file)
    except OSError:
        return []


@cache
def _find_groups(memberships: str, root: Path, controller: str, file: str) -> list[Path]:
    """A line of /proc/self/cgroup is `number:controllers:path`.

    Version 1 has a tree for each list of controllers. Version 2 has one tree, and an empty list.
    """
    folders = []
    for line in memberships.splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [root / (controllers and controller) / group for group in (own, *own.parents)]
    return [folder for folder in folders if (folder / file).is_file()]


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError):
        return int(dict(line.split() for line in (folder / "memory.stat").read_text().splitlines()).get(name, 0))
    return 0
