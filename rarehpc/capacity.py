"""How much memory, and how many files, this process may use."""

import contextlib
from functools import cache
from pathlib import Path

import psutil

try:
    import resource
except ImportError:  # only POSIX has such limits
    resource = None  # type: ignore[assignment]

_OPEN_FILES = 2**16


def usable_memory() -> int:
    """In bytes: the machine's, or less under `ulimit` or in a container or batch job."""
    limits = [_fixed_limit()]
    if resource is None:
        return limits[0]
    for kind, counted in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - getattr(psutil.Process().memory_info(), counted, 0), 0))
    return min(limits)


def allow_many_connections() -> None:
    """Dask's scheduler keeps several open to each worker, and many sites set a soft limit of 1,024 open files."""
    if resource is None:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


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
