"""How much memory this process may use."""

import contextlib
import resource
from pathlib import Path

import psutil


def usable_memory() -> int:
    """In bytes: the machine's, or less under `ulimit` or in a container or batch job."""
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().total, *_group_limits()]
    for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", used.rss)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - taken, 0))
    return min(limits)


def _group_limits() -> list[int]:
    """Of this process's control group and those above it, in either version of Linux's interface."""
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (path := Path(group.lstrip("/"))), *path.parents:
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int(Path("/sys/fs/cgroup", controllers, folder, name).read_text()))
    return limits
