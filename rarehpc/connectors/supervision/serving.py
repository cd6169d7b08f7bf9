"""What runs within a solver's own process."""

import contextlib
import faulthandler
import multiprocessing
import os
import pickle
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from rarehpc.connectors.supervision.output import flush_streams, print_only_to
from rarehpc.errors import describe


def serve(payload: Any, link: Connection, output: str, group: int | None, inherited: list[Any]) -> None:
    if group is not None:
        os.setpgid(0, group)
    for end in inherited:  # the parent's, which must close when it dies
        end.close()
    multiprocessing.current_process().daemon = False  # the solver may have children too
    print_only_to(os.open(output, os.O_WRONLY | os.O_APPEND))
    with contextlib.suppress(OSError):
        Path(output).unlink()
    _take_over_signals()
    try:
        function = pickle.loads(payload) if isinstance(payload, bytes) else payload
    except Exception as error:
        link.send(("raised", describe(error)))
        return
    link.send(("ready", None))
    with contextlib.suppress(EOFError):
        while True:
            link.send_bytes(_answer(function, *link.recv()))


def _answer(function: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any]) -> bytes:
    try:
        return pickle.dumps(("returned", function(*arguments, **named)))
    except (Exception, SystemExit) as error:
        return pickle.dumps(("raised", describe(error)))
    finally:
        flush_streams()


def _take_over_signals() -> None:
    """The parent's handlers would keep this process alive."""
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    faulthandler.enable(2, all_threads=False)
    if hasattr(faulthandler, "register"):
        faulthandler.register(signal.SIGTERM, 2, all_threads=False, chain=True)
