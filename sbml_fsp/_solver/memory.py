"""How much memory a run can have."""

from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_FILES = (("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"))


def available_memory() -> float:
    """Bytes that this process can still take: the least that the machine, its container and ulimit allow."""
    limits, process = [float(psutil.virtual_memory().available)], psutil.Process()
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        own = root / Path("/proc/self/cgroup").read_text().rsplit(":", 1)[-1].strip().lstrip("/")
        for folder in {root, own, *(parent for parent in own.parents if root in parent.parents)}:
            for limit, usage in _CGROUP_FILES:
                with suppress(OSError, ValueError):  # absent, or "max"
                    allowed, used = (int((folder / name).read_text()) for name in (limit, usage))
                    limits.append(allowed - used + _reclaimable((folder / usage).with_name("memory.stat")))
    if hasattr(process, "rlimit"):
        usage_now = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, usage_now.vms), (psutil.RLIMIT_DATA, usage_now.data)):
            if (soft := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                limits.append(soft - taken)
    return max(0.0, min(limits))


def _reclaimable(statistics: Path) -> int:
    """The file cache that a container counts as used, but gives up on demand."""
    fields = dict(line.split() for line in statistics.read_text().splitlines())
    return int(fields.get("inactive_file", 0))
