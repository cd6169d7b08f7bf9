"""Where tasks run: the interface, and the pool that is this process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True)
class Lost:
    """The outcome of a task whose worker died. Only a watched task is known to have started."""

    had_started: bool
    reason: str = ""  # known where the worker is a group of ranks
    is_final: bool = False  # the model raised or ran out of time, so the same solves would do so again


class Pool(Protocol):
    is_remote: bool

    @property
    def workers(self) -> int:
        """How many tasks can run at once now."""

    @property
    def state(self) -> str:
        """A few words for the progress display."""

    def submit(self, tag: Any, task: Callable[[Any], Any], argument: Any, watched: bool) -> None: ...

    def finished(self, timeout: float) -> list[tuple[Any, Any]]:
        """The tags and outcomes of tasks that have ended. Waits up to `timeout` for the first."""

    def share(self, data: bytes) -> Any:
        """An argument that stands for `data`, without sending it along with every task."""


class SerialPool:
    is_remote = False
    workers = 1
    state = "serial"

    def __init__(self) -> None:
        self._tasks: list[tuple[Any, Callable[[Any], Any], Any]] = []

    def submit(self, tag: Any, task: Callable[[Any], Any], argument: Any, watched: bool) -> None:
        self._tasks.append((tag, task, argument))

    def finished(self, timeout: float) -> list[tuple[Any, Any]]:
        tasks, self._tasks = self._tasks, []
        return [(tag, task(argument)) for tag, task, argument in tasks]

    def share(self, data: bytes) -> Any:
        return data
