"""A worker's group of ranks. It lives across solves, and ends whole if any rank fails."""

import contextlib
import math
import queue
import shlex
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle

from rarehpc.cluster.ranks.launching import advice_on, environment, launcher
from rarehpc.cluster.ranks.layout import Layout
from rarehpc.cluster.ranks.links import Reception
from rarehpc.cluster.ranks.process import Launched
from rarehpc.errors import RarehpcError
from rarehpc.parallel import LaunchFailed

_POLL_SECONDS = 0.5
_ANSWER_SECONDS = 5.0  # for the other ranks to raise too, or to say where they are


class Broken(Exception):
    """The group cannot go on. `is_final` if the same solves would break another too."""

    def __init__(self, reason: str, is_final: bool) -> None:
        super().__init__(reason)
        self.is_final = is_final


class Group:
    def __init__(self, layout: Layout, host: str) -> None:
        """`host` is the address at which the ranks reach this process."""
        self._size, self._limit = layout.python_ranks, layout.solve_timeout or math.inf
        self._start_seconds = layout.start_timeout
        self._ranks: dict[Connection, int] = {}
        self._hosts: dict[int, str] = {}
        self._digests: defaultdict[int, list[str]] = defaultdict(list)
        words = launcher(layout) if self._size > 1 else []
        program = [sys.executable, "-P", "-m", "rarehpc.cluster.ranks.rank", str(self._size)]
        with contextlib.closing(Reception(host)) as reception:
            self._launched = Launched([*words, *program], environment(layout) | reception.variables)
            try:
                self._receive_ranks(reception)
            except Broken as broken:
                self.end()
                raise RarehpcError(
                    f"The {self._size} ranks of a worker did not start with `{shlex.join(words)}`: {broken}\n"
                    + advice_on(str(broken))
                ) from None

    @property
    def has_ended(self) -> bool:
        return self._launched.has_ended

    def end(self) -> None:
        self._launched.end()
        for link in self._ranks:
            link.close()

    def run(self, task: Callable[[Any], Any], argument: Any) -> Any:
        """What the task returns on rank 0, once it has on all."""
        self._tell_all("task", cloudpickle.dumps((task, argument)))
        outcomes: dict[int, Any] = {}
        deadline = time.monotonic() + self._limit + self._start_seconds  # the problem may have to be built first
        while len(outcomes) < self._size:
            if (message := self._next_message(deadline)) is None:
                raise Broken(
                    f"A solve took more than {self._limit:g} s (cluster.solve_timeout). {self._places()}", True
                )
            rank, kind, content = message
            if kind == "done":
                outcomes[rank] = content
            elif kind == "solving":
                deadline = time.monotonic() + content * self._limit
            elif kind == "raised":
                self._go_on_if_all_raise(rank, content)
            elif kind == "launch failed":
                raise LaunchFailed(content)
            elif kind == "must agree":
                self._compare(rank, *content)
            else:
                raise RarehpcError(f"{self._name(rank)}: {content}")
        return outcomes[0]

    def _receive_ranks(self, reception: Reception) -> None:
        deadline = time.monotonic() + self._start_seconds
        while len(self._ranks) < self._size:
            if self.has_ended:
                raise Broken(f"it ended.{self._launched.last_words()}", True)
            if time.monotonic() > deadline:
                late = f"only {len(self._ranks)} came in {self._start_seconds:g} s (cluster.start_timeout)."
                raise Broken(late + self._launched.last_words(), True)
            with contextlib.suppress(queue.Empty, EOFError, OSError):
                link = reception.arrived.get(timeout=_POLL_SECONDS)
                if not link.poll(max(deadline - time.monotonic(), 0)):
                    continue
                _, (rank, size, host) = link.recv()
                if size != self._size:
                    raise Broken(f"MPI.COMM_WORLD holds {size} of them.", True)
                self._ranks[link], self._hosts[rank] = rank, host

    def _tell_all(self, kind: str, content: Any = None) -> None:
        for link in self._ranks:
            with contextlib.suppress(OSError):  # the wait for its answer will tell
                link.send((kind, content))

    def _next_message(self, deadline: float) -> tuple[int, str, Any] | None:
        while not (ready := wait(list(self._ranks), _POLL_SECONDS)):
            if self.has_ended:
                raise Broken(f"The launcher of the ranks ended.{self._launched.last_words()}", False)
            if time.monotonic() > deadline:
                return None
        link = ready[0]
        assert isinstance(link, Connection)
        try:
            return self._ranks[link], *link.recv()
        except (EOFError, OSError):
            raise Broken(f"{self._name(self._ranks[link])} died.{self._launched.last_words()}", False) from None

    def _answers(self, kind: str, answers: dict[int, str]) -> dict[int, str]:
        """With those added that other ranks give in the next moments."""
        deadline = time.monotonic() + _ANSWER_SECONDS
        while len(answers) < self._size and (message := self._next_message(deadline)):
            if message[1] == kind:
                answers[message[0]] = message[2]
        return answers

    def _go_on_if_all_raise(self, rank: int, error: str) -> None:
        """Then no rank waits for another, and it is an error like any in a serial model."""
        errors = self._answers("raised", {rank: error})
        if len(errors) < self._size or len(set(errors.values())) > 1:
            raise Broken(f"{self._name(rank)} raised {error}", True)
        self._tell_all("go on")

    def _places(self) -> str:
        self._tell_all("where")
        places = self._answers("place", {})
        ranks_at: defaultdict[str, list[str]] = defaultdict(list)
        for rank in range(self._size):
            ranks_at[places.get(rank, "inside compiled code, or frozen")].append(str(rank))
        return " ".join(f"Rank {', '.join(ranks)}: {place}." for place, ranks in ranks_at.items())

    def _compare(self, rank: int, digest: str, complaint: str) -> None:
        turn = len(self._digests[rank])
        self._digests[rank].append(digest)
        if any(len(digests) > turn and digests[turn] != digest for digests in self._digests.values()):
            raise RarehpcError(complaint)

    def _name(self, rank: int) -> str:
        return f"Rank {rank} on {self._hosts[rank]}"
