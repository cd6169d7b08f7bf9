"""A worker's part: it keeps its processes between tasks, and sends what the solver printed to the run's one log."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from rarehpc.connectors.supervision.log import MOST_BYTES
from rarehpc.connectors.supervision.supervisor import (
    Catching,
    Processes,
    Supervisor,
    current_supervisor,
    end_all,
    under,
)

T = TypeVar("T")
_idle: dict[int, Processes] = {}  # by the thread that uses them, between its tasks


@dataclass
class Report:
    """Of a task's solves, beside their values."""

    printed: list[tuple[str, str]] = field(default_factory=list)
    characters: int = 0
    has_crashed: bool = False

    def add(self, heading: str, text: str) -> None:
        self.characters += len(heading) + len(text)
        if self.characters <= MOST_BYTES:
            self.printed.append((heading, text))

    def pass_to_run(self) -> None:
        """In the process of the run."""
        if supervisor := current_supervisor():
            supervisor.has_crashed |= self.has_crashed
            for heading, text in self.printed:
                supervisor.log(heading, text)


@dataclass(frozen=True)
class Instructions:
    """What a task carries of its run's supervisor."""

    catches: Catching = "none"
    isolates: bool = False

    @classmethod
    def of_this_run(cls, after_a_death: bool) -> "Instructions":
        """A worker may die for many reasons. Only a crash in the solver's own process shows that it was the solver."""
        if (supervisor := current_supervisor()) is None:
            return cls(isolates=after_a_death)
        return cls(supervisor.catches, after_a_death or supervisor.isolates or supervisor.has_crashed)

    def follow(self, work: Callable[[], T]) -> tuple[T, Report]:
        report, thread = Report(), threading.get_ident()
        supervisor = Supervisor(report.add, self.catches, self.isolates, processes=_idle.pop(thread, OrderedDict()))
        try:
            with under(supervisor):
                result = work()
        finally:
            _idle[thread] = supervisor.processes
        report.has_crashed = supervisor.has_crashed
        return result, report


def end_idle_processes() -> None:
    """For workers that outlive a run, since a solver's process may hold a licence or much memory."""
    for thread in list(_idle):
        end_all(_idle.pop(thread, OrderedDict()))
