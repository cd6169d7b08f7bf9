"""What the model's side knows of the threads and MPI ranks that its worker has."""

import os
import shlex
from collections.abc import Callable
from typing import Any, Protocol

THREADS_VARIABLE, RANKS_VARIABLE = "RAREHPC_THREADS", "RAREHPC_RANKS"
LAUNCHER_VARIABLE, SCRATCH_VARIABLE = "RAREHPC_MPIEXEC", "RAREHPC_SCRATCH"
_Function = Callable[[Any], Any]


class LaunchFailed(BaseException):
    """The worker's launcher could not run a program, which says nothing about g.

    Not an Exception, so that it passes all that gives a meaning to a model's errors, and reaches the worker.
    """


class Member(Protocol):
    """This process, as one of the group that does a worker's solves."""

    size: int

    def call(self, function: _Function, x: Any) -> Any:
        """Call the model on every rank, and return what it gave on rank 0."""

    def must_agree(self, digest: str, complaint: str) -> None: ...


member: Member | None = None  # set in the processes of a group


def join_group(as_member: Member) -> None:
    global member
    member = as_member


def is_rank() -> bool:
    """Whether this process is one of several that solve together."""
    return member is not None and member.size > 1


def as_worker_calls(function: _Function) -> _Function:
    """A model's g or gradient, with the threads of this worker and the values of rank 0."""
    threads = int(os.environ.get(THREADS_VARIABLE, 1))
    if member is None and threads == 1:
        return function
    from threadpoolctl import threadpool_limits

    def threaded(x: Any) -> Any:
        # Only inside the model: rarehpc's own sums keep one thread, since more would round differently.
        with threadpool_limits(threads):
            return function(x)

    chosen = function if threads == 1 else threaded
    return lambda x: chosen(x) if member is None else member.call(chosen, x)


def must_agree(digest: str, complaint: str) -> None:
    """End the run with `complaint` unless the ranks that come here bring the same digests. It waits for none."""
    if member is not None:
        member.must_agree(digest, complaint)


def program_launcher() -> list[str]:
    """The words that start another program on this worker's ranks. There are none where it has one rank."""
    return shlex.split(os.environ.get(LAUNCHER_VARIABLE, ""))


def program_scratch() -> str | None:
    """A folder that all the ranks of such a program see, where they may run on several nodes."""
    return os.environ.get(SCRATCH_VARIABLE)
