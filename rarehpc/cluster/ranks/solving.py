"""Running a worker's tasks on its ranks, or with its ranks kept for a program."""

import os
import shlex
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from rarehpc.cluster.pool import Lost
from rarehpc.cluster.ranks.group import Broken, Group
from rarehpc.cluster.ranks.launching import STEP_LIMIT, advice_on, environment, launcher
from rarehpc.cluster.ranks.layout import Layout
from rarehpc.errors import RarehpcError
from rarehpc.parallel import LAUNCHER_VARIABLE, SCRATCH_VARIABLE, LaunchFailed

_groups: dict[Layout, Group] = {}  # a worker has one layout, and runs one task at a time


def prepare(layout: Layout, host: str) -> Group | None:
    """This worker's group, started if need be. There is none if the worker only starts a program."""
    if layout.is_for_program and layout.ranks > 1:
        _offer_ranks_to_programs(layout)
    if layout.python_ranks == 1 and not layout.solve_timeout:
        return None
    if layout in _groups and _groups[layout].has_ended:
        _groups.pop(layout).end()
    if layout not in _groups:
        _groups[layout] = Group(layout, host)
    return _groups[layout]


def solve(layout: Layout, host: str, task: Callable[[Any], Any], argument: Any) -> Any:
    try:
        group = prepare(layout, host)
    except RarehpcError as error:
        if layout.is_on_slurm and layout.ranks > 1:  # they have started here before, so a new job may do better
            _end_worker(str(error))
        raise
    try:
        return task(argument) if group is None else _solve_in_group(layout, task, argument)
    except LaunchFailed as failure:
        reason = f"{failure} {advice_on(str(failure))}"
        if STEP_LIMIT not in reason:
            return Lost(True, reason)
        if layout.has_own_job:  # the job that replaces this one counts afresh
            _end_worker(str(failure))
        raise RarehpcError(reason) from None  # which stops the study, and keeps its unfinished repetitions


def _solve_in_group(layout: Layout, task: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return _groups[layout].run(task, argument)
    except Broken as broken:
        _groups.pop(layout).end()
        return Lost(True, str(broken), broken.is_final)
    except RarehpcError:
        _groups.pop(layout).end()
        raise


def _end_worker(reason: str) -> NoReturn:
    print(reason, file=sys.stderr, flush=True)
    os._exit(1)


@cache
def _offer_ranks_to_programs(layout: Layout) -> None:
    variables = environment(layout) | {LAUNCHER_VARIABLE: shlex.join(launcher(layout))}
    if layout.shared_folder:
        Path(layout.shared_folder).mkdir(exist_ok=True)
        variables[SCRATCH_VARIABLE] = layout.shared_folder
    os.environ.clear()
    os.environ.update(variables)
