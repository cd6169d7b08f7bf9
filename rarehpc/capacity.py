"""How much memory this process may use."""

import contextlib
import resource
from functools import cache
from pathlib import Path

import psutil


def usable_memory() -> int:
    """In bytes: the machine's, or less under `ulimit` or in a container or batch job."""
    limits = [_fixed_limit()]
    for kind, counted in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - getattr(psutil.Process().memory_info(), counted, 0), 0))
    return min(limits)


@cache
def _fixed_limit() -> int:
    return min([psutil.virtual_memory().total, *_group_limits()])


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
