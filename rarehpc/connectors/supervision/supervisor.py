"""What the calls of a solver need to know of the run that they belong to."""

import contextlib
import socket
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from rarehpc.connectors.supervision.crashes import CrashMark, CrashNotice
from rarehpc.connectors.supervision.log import FirstLines, LogFile
from rarehpc.connectors.supervision.output import read_ends, restore_streams, shortened

if TYPE_CHECKING:
    from rarehpc.connectors.supervision.process import SolverProcess

Processes = OrderedDict[Any, "SolverProcess"]  # by their function, the one that was used last at the end
# Whose output goes to the log, besides that of a solver's own process: any solver's, that of a Solver, or nobody's.
Catching = Literal["all", "named", "none"]
_ADVICE_WITHOUT_STORE = "Give the Problem or Solver a timeout, and it runs in a process of its own."
_ADVICE_WITH_STORE = "Run the same again, and it runs in a process of its own."


@dataclass
class Supervisor:
    log: Callable[[str, str], None]  # takes a heading, and what the solver printed
    catches: Catching
    isolates: bool = False  # whether a solver in Python runs in a process of its own, even without a timeout
    has_crashed: bool = False
    processes: Processes = field(default_factory=OrderedDict)
    printed: list[str] = field(default_factory=list)  # in the present solve
    notice: CrashNotice | None = None


_current: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


def current_supervisor() -> Supervisor | None:
    return _current.get()


@contextlib.contextmanager
def under(supervisor: Supervisor | None) -> Iterator[None]:
    token = _current.set(supervisor)
    try:
        yield
    finally:
        _current.reset(token)


def end_all(processes: Processes) -> None:
    while processes:
        processes.popitem()[1].end()


@contextlib.contextmanager
def supervising(supervisor: Supervisor) -> Iterator[Supervisor]:
    """Its processes end with the block. They are copies of this one, so the next run must not find them outdated."""
    try:
        with under(supervisor):
            yield supervisor
    finally:
        restore_streams()
        end_all(supervisor.processes)
        if supervisor.notice is not None:
            supervisor.notice.cancel()


def run_without_store() -> contextlib.AbstractContextManager[Supervisor]:
    return supervising(Supervisor(FirstLines(), "named", notice=CrashNotice(_ADVICE_WITHOUT_STORE)))


@contextlib.contextmanager
def run_with_store(folder: Path, say: Callable[[str], None]) -> Iterator[Supervisor]:
    """`folder` is the store's, for the log and the mark."""
    mark = CrashMark(folder / "solving")
    if mark.is_new:
        say("The last run ended abruptly, as when the solver crashes. So the solver now runs in a process of its own.")
    notice = CrashNotice(_ADVICE_WITH_STORE, mark.leave)
    supervisor = Supervisor(LogFile(folder / "solver.log", say), "all", mark.is_left, notice=notice)
    try:
        with supervising(supervisor):
            yield supervisor
    finally:
        mark.settle(supervisor.has_crashed)


@contextlib.contextmanager
def outside_a_run() -> Iterator[None]:
    """For solves that may not belong to a run. Those print all that they like, since the user may be debugging."""
    if current_supervisor() is not None:
        yield
        return
    with supervising(Supervisor(lambda _, text: print(text, end=""), "none")):
        yield


@contextlib.contextmanager
def logged(inputs: Callable[[], str]) -> Iterator[None]:
    """One call of a solver. What it prints goes to the log, under its `inputs`."""
    try:
        yield
    finally:
        if (supervisor := current_supervisor()) and supervisor.printed:
            heading = f"{time.strftime('%Y-%m-%d %H:%M:%S')} on {socket.gethostname()}, at {inputs()}"
            supervisor.log(heading, shortened("".join(supervisor.printed)))
            supervisor.printed.clear()


def log_files(*paths: Path) -> None:
    """What a program has printed there, if the run has a store."""
    supervisor = current_supervisor()
    if supervisor is not None and supervisor.catches == "all":
        for path in paths:
            with contextlib.suppress(OSError), path.open("rb") as file:
                supervisor.printed += filter(None, [read_ends(file)])
