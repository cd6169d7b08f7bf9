"""The program of each rank: it runs the tasks that its worker sends, until the worker goes."""

import contextlib
import faulthandler
import os
import pickle
import queue
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rarehpc.cluster.ranks.links import connect_to_worker
from rarehpc.errors import describe
from rarehpc.parallel import LaunchFailed, join_group

_SHORTEST_PAUSE, _LONGEST_PAUSE = 1e-3, 0.1


class Rank:
    def __init__(self, uses_mpi: bool) -> None:
        self._world: Any = _own_world() if uses_mpi else None
        self._number: int = 0 if self._world is None else self._world.rank
        self.size: int = 1 if self._world is None else self._world.size
        self._link = connect_to_worker()
        self._sending = threading.Lock()
        self._orders: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._send("ready", (self._number, self.size, socket.gethostname()))
        threading.Thread(target=self._listen, daemon=True).start()

    def serve(self) -> None:
        while True:
            pickled = self._next_order()
            try:
                task, argument = pickle.loads(pickled)
                outcome = task(argument)
                self._send("done", outcome if self._number == 0 else None)
            except LaunchFailed as failure:
                self._send("launch failed", str(failure))
            except Exception as error:
                self._send("failed", describe(error))

    def call(self, function: Callable[[Any], Any], x: Any) -> Any:
        if self._world is not None:
            self._world.Barrier()  # the time limit starts once all ranks have built the problem
        if self._number == 0:
            self._send("solving", len(x) if x.ndim == 2 else 1)
        try:
            values = function(x)
        except (Exception, SystemExit) as error:
            # The others may be waiting for this rank. The worker lets it go on only if all have raised alike.
            self._send("raised", describe(error))
            self._next_order()
            raise
        if self._world is None:
            return values
        self._world.Barrier()  # rank 0 must not take a solve for done in which another rank raises
        # With the same values, all ranks take the same way through rarehpc's checks, and make the same next call.
        return self._world.bcast(values if self._number == 0 else None)

    def must_agree(self, digest: str, complaint: str) -> None:
        self._send("must agree", (digest, complaint))

    def _next_order(self) -> Any:
        """MPI may hold back this rank's last message until it is called again, so it is, without spinning."""
        pause = _SHORTEST_PAUSE
        while True:
            with contextlib.suppress(queue.Empty):
                return self._orders.get(timeout=pause)
            if self._world is not None:
                self._world.Iprobe()
            pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _send(self, kind: str, content: Any) -> None:
        with self._sending:
            self._link.send((kind, content))

    def _listen(self) -> None:
        try:
            while True:
                kind, content = self._link.recv()
                if kind == "where":
                    self._send("place", _place_in_model())
                else:
                    self._orders.put(content)
        except (EOFError, OSError):
            os._exit(0)  # also in the middle of a solve, which nobody waits for any more


def _own_world() -> Any:
    """A copy of COMM_WORLD, so that rarehpc's messages cannot be taken for the model's."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.Dup()


def _place_in_model() -> str:
    stack = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])
    package = Path(__file__).parents[2]
    frames = [frame for frame in stack if not frame.filename.startswith(("<", contextlib.__file__))]
    foreign = [frame for frame in frames if not Path(frame.filename).is_relative_to(package)]
    if not foreign:
        return "waiting for the others"
    place = [frame for frame in foreign if frame.filename == foreign[0].filename][-1]
    return f"at {place.filename}, line {place.lineno}"


def main() -> None:
    rank = Rank(uses_mpi=sys.argv[1] != "1")
    join_group(rank)
    faulthandler.enable()  # so that a crash says where it was
    rank.serve()


if __name__ == "__main__":
    main()
