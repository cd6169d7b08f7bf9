"""Running tasks on a Dask client."""

import asyncio
import contextlib
import queue
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from distributed import Client, KilledWorker, get_worker

from rarehpc.cluster.pool import Lost
from rarehpc.cluster.ranks.layout import Layout
from rarehpc.cluster.ranks.solving import solve
from rarehpc.errors import RarehpcError

_CENSUS_SECONDS = 1.0
_CLEAN_UP_SECONDS = 2.0
_INLINE_BYTES = 200_000
_STARTED = "rarehpc-started"


class Supervisor(Protocol):
    def check(self, connected: set[str]) -> str:
        """Look after the workers, given the names of those connected. Returns their state in a few words."""


class DaskPool:
    is_remote = True

    def __init__(self, client: Client, supervisor: Supervisor | None = None, layout: Layout | None = None) -> None:
        self._client, self._supervisor, self._layout = client, supervisor, layout
        self._ended: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._pending: dict[str, tuple[Any, bool, Any]] = {}
        self._take_census()

    def submit(self, tag: Any, task: Callable[[Any], Any], argument: Any, watched: bool) -> None:
        key = f"rarehpc-{uuid.uuid4().hex}"
        future = self._client.submit(_Call(task, key if watched else None, self._layout), argument, key=key)
        # On Dask's own loop: a blocking gather would hang this thread if the result's worker had just died.
        asyncio.run_coroutine_threadsafe(self._collect(future), self._client.loop.asyncio_loop)
        self._pending[key] = tag, watched, future

    def finished(self, timeout: float) -> list[tuple[Any, Any]]:
        if time.monotonic() > self._next_census:
            self._take_census()
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=timeout))
            while True:
                ended.append(self._ended.get_nowait())
        return [self._interpret(key, outcome) for key, outcome in ended]

    def share(self, data: bytes) -> Any:
        # A task and not a scatter, so that Dask can make it again when its workers are gone.
        return data if len(data) < _INLINE_BYTES else self._client.submit(bytes, data, pure=False)

    def close(self) -> None:
        """Drop the tasks in flight. The client is left to its owner."""
        for *_, future in self._pending.values():
            future.release()

    def clean_up_workers(self, clean_up: Callable[[], None]) -> None:
        """For workers that stay after the run. Its results count, whatever has become of them."""
        with contextlib.suppress(Exception):
            self._client.run(clean_up, on_error="ignore", callback_timeout=_CLEAN_UP_SECONDS)

    async def _collect(self, future: Any) -> None:
        try:
            outcome = await self._client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        finally:
            future.release()
        self._ended.put((future.key, outcome))

    def _interpret(self, key: str, outcome: Any) -> tuple[Any, Any]:
        tag, watched, _ = self._pending.pop(key)
        if isinstance(outcome, KilledWorker):
            return tag, Lost(watched and self._client.get_metadata([_STARTED, key], False))
        if isinstance(outcome, Lost):  # the worker lives, and has ended its ranks
            return tag, replace(outcome, had_started=watched)
        if isinstance(outcome, RarehpcError):
            raise outcome
        if isinstance(outcome, BaseException):
            raise RarehpcError(
                f"A task failed outside the model: {type(outcome).__name__}: {outcome}. Check that the scheduler "
                "is up and that the workers run the same rarehpc, then run the same command to go on."
            ) from outcome
        return tag, outcome

    def _take_census(self) -> None:
        try:
            workers = self._client.sync(self._client.scheduler.identity, n_workers=-1, callback_timeout=60)["workers"]
        except (OSError, AttributeError, RuntimeError) as error:  # a closed client has no scheduler
            raise RarehpcError(
                "The connection to the Dask scheduler is lost. Start it again, then run the same command to go on."
            ) from error
        self.workers = sum(worker["nthreads"] for worker in workers.values())
        self.state = f"{len(workers)} workers" if workers else "waiting for workers"
        if self._supervisor is not None:
            self.state = self._supervisor.check({str(worker["name"]) for worker in workers.values()}) or self.state
        self._next_census = time.monotonic() + _CENSUS_SECONDS * max(1, len(workers) / 100)


@dataclass(frozen=True, repr=False)  # Dask takes the repr of each task, and printing its arrays is slow
class _Call:
    """A task in a wrapper that Dask does not search for futures."""

    task: Callable[[Any], Any]
    marker: str | None
    layout: Layout | None

    def __call__(self, argument: Any) -> Any:
        if self.marker is not None:
            # Dask blames every task that a dead worker held, also those that were only waiting there.
            worker = get_worker()
            note = worker.scheduler.set_metadata(keys=[_STARTED, self.marker], value=True)
            asyncio.run_coroutine_threadsafe(note, worker.loop.asyncio_loop).result()
        if self.layout is None:
            return self.task(argument)
        return solve(self.layout, get_worker().ip, self.task, argument)
