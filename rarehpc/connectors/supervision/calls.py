"""Calling a solver in Python: here, or in a process of its own if it has a timeout or has crashed."""

from collections.abc import Callable
from typing import Any

from rarehpc import parallel
from rarehpc.connectors.supervision.output import diverted_to
from rarehpc.connectors.supervision.process import Died, Raised, SolverProcess
from rarehpc.connectors.supervision.starting import CannotStart
from rarehpc.connectors.supervision.supervisor import Supervisor, current_supervisor, under
from rarehpc.errors import describe

_KEPT_PROCESSES = 16  # of one thread: there is one for each level and gradient of each problem


def what_happened(error: BaseException) -> str:
    """The rest of a sentence that begins with the function's name."""
    return f"{error}." if isinstance(error, Died) else f"raised {describe(error)}"


class SupervisedFunction:
    """It raises what the function raises or, from another process, Raised or Died.

    A plain g `is_plain`. Programs may read what it prints, so that is left alone unless a store has a log for it.
    """

    def __init__(self, function: Callable[..., Any], timeout: float | None, is_plain: bool) -> None:
        self._function, self._timeout, self._is_plain = function, timeout, is_plain

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        supervisor = current_supervisor()
        assert supervisor is not None
        if parallel.is_rank():  # their worker supervises them all, and their output goes to its log
            if self._timeout is not None:
                raise CannotStart("A solver on several ranks cannot have a timeout. Set cluster.solve_timeout instead.")
            return self._function(*arguments, **named)
        if self._timeout is not None or supervisor.isolates or supervisor.has_crashed:
            try:
                return self._call_in_own_process(supervisor, arguments, named)
            except CannotStart:
                if self._timeout is not None:
                    raise
                supervisor.isolates = supervisor.has_crashed = False
        if self in supervisor.processes:  # it was only a precaution
            supervisor.processes.pop(self).end()
        if supervisor.notice is not None:
            supervisor.notice.arm()
        if supervisor.catches == "none" or (supervisor.catches == "named" and self._is_plain):
            return self._function(*arguments, **named)
        with diverted_to(supervisor.printed):
            return self._function(*arguments, **named)

    def _call_in_own_process(self, supervisor: Supervisor, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        processes = supervisor.processes
        if self in processes and not processes[self].is_alive:  # it died between solves, through no fault of this one
            processes.pop(self).end()
        if self not in processes:
            if len(processes) == _KEPT_PROCESSES:
                processes.popitem(last=False)[1].end()
            with under(None):  # or a fork that evaluates another problem would take this run's processes for its own
                processes[self] = SolverProcess(self._function)
        processes.move_to_end(self)
        try:
            return processes[self].call(arguments, named, self._timeout, supervisor.printed)
        except Raised:
            raise
        except BaseException as error:  # also an interrupt
            supervisor.has_crashed |= isinstance(error, Died) and self._timeout is None
            processes.pop(self).end()
            raise
