"""Telling a frozen worker from one whose solve holds the GIL.

Neither sends heartbeats, so Dask's own time limit would end both. But each worker has a nanny, a process beside it
that runs no model. It answers during any solve, and is silent when its job is suspended or its node is gone.
"""

import asyncio
import concurrent.futures
import contextlib
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil

_ROUND_SECONDS = 2.0
_HEARTBEATS_A_SECOND, _LONGEST_HEARTBEAT = 25, 12.0  # of all workers together; seconds
_SILENCE_SECONDS = 20.0
# Several questions and not one long wait, since the pause may be this process's own.
_QUESTIONS, _QUESTION_SECONDS = 3, 10.0


def heartbeat_seconds(workers: int) -> float:
    return float(np.clip(workers / _HEARTBEATS_A_SECOND, 0.5, _LONGEST_HEARTBEAT))


def space_heartbeats(scheduler: Any) -> None:
    """Dask asks for up to 200 a second, which would take a quarter of the driver's core. It has no setting for that."""
    handle = scheduler.handlers["heartbeat_worker"]

    def with_longer_interval(**message: Any) -> dict[str, Any]:
        reply = dict(handle(**message))
        if "heartbeat-interval" in reply:
            reply["heartbeat-interval"] = max(reply["heartbeat-interval"], heartbeat_seconds(len(scheduler.workers)))
        return reply

    scheduler.handlers["heartbeat_worker"] = with_longer_interval


def watch_for_frozen_workers(cluster: Any, say: Callable[[str], None]) -> "concurrent.futures.Future[None]":
    """Removes them from a cluster whose scheduler is in this process, until the future is cancelled."""
    return asyncio.run_coroutine_threadsafe(_watch(cluster.scheduler, say), cluster.loop.asyncio_loop)


async def _watch(scheduler: Any, say: Callable[[str], None]) -> None:
    examined: dict[str, asyncio.Task[None]] = {}
    try:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            examined = {address: task for address, task in examined.items() if not task.done()}
            for address, worker in scheduler.workers.items():
                if address not in examined and time.time() - worker.last_seen > _SILENCE_SECONDS:
                    examined[address] = asyncio.create_task(_examine(scheduler, worker, say))
    finally:
        for task in examined.values():
            task.cancel()


async def _examine(scheduler: Any, worker: Any, say: Callable[[str], None]) -> None:
    last_seen = worker.last_seen
    for _ in range(_QUESTIONS):
        is_alive, _ = await asyncio.gather(_nanny_runs(_vouch, scheduler, worker), asyncio.sleep(_QUESTION_SECONDS))
        if is_alive or worker.last_seen != last_seen or worker.address not in scheduler.workers:
            return
    seconds = time.time() - last_seen
    say(f"Worker {worker.name} at {worker.host} has been frozen for {seconds:.0f} s. Its solves go to others.")
    await scheduler.remove_worker(worker.address, stimulus_id=f"frozen-{worker.address}")
    await _nanny_runs(_kill, scheduler, worker)


async def _nanny_runs(function: Callable[[Any], None], scheduler: Any, worker: Any) -> bool:
    """Whether it did so in time, and without an error."""
    if not worker.nanny:  # such a worker runs no model itself, so it has no excuse for its silence
        return False
    with contextlib.suppress(OSError, TimeoutError):
        call = scheduler.rpc(worker.nanny).run(function=pickle.dumps(function))
        return bool((await asyncio.wait_for(call, _QUESTION_SECONDS))["status"] == "OK")
    return False


def _vouch(dask_worker: Any) -> None:
    """`dask_worker` is Dask's name for the nanny that this runs in."""
    if psutil.Process(dask_worker.pid).status() == psutil.STATUS_STOPPED:
        raise RuntimeError("The worker's process is stopped.")


def _kill(dask_worker: Any) -> None:
    """The nanny then starts a new worker."""
    psutil.Process(dask_worker.pid).kill()
