"""How busy 256 workers stay on solves of a second, and what their costs to the driver mean for 2,000.

The workers share a few processes. As on SLURM, the scheduler is in the driver's process and all speak TLS.
"""

import argparse
import asyncio
import contextlib
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import LocalCluster, Worker
from farming import sleeping_study
from timing import report

from rarehpc.capacity import allow_many_connections
from rarehpc.cluster.liveness import heartbeat_seconds, space_heartbeats
from rarehpc.cluster.private_folder import private_dask_folder
from rarehpc.cluster.security import CERTIFICATE, KEY, temporary_keys
from rarehpc.cluster.worker import DASK_CONFIG

PER_PROCESS, TARGET = 32, 2000
IDLE_SECONDS = 20
LONGEST_TASK = 10.0  # seconds; the driver packs solves into tasks of this length for 500 workers or more


def configuration(keys: Path) -> dict[str, object]:
    files = {f"{role}.cert": CERTIFICATE for role in ("client", "worker")}
    files |= {f"{role}.key": KEY for role in ("client", "worker")} | {"ca-file": CERTIFICATE}
    return DASK_CONFIG | {f"distributed.comm.tls.{key}": str(keys / name) for key, name in files.items()}


async def serve(address: str, count: int) -> None:
    allow_many_connections()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with private_dask_folder():
        workers = [await Worker(address, nthreads=1, memory_limit=0, **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))


@contextlib.contextmanager
def workers_of(cluster: LocalCluster, keys: Path, count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for first in range(0, count, PER_PROCESS):
            share = str(min(PER_PROCESS, count - first))
            command = [sys.executable, __file__, "--workers", share, "--serve", cluster.scheduler_address, str(keys)]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        deadline = time.monotonic() + 600
        while len(cluster.scheduler.workers) < count:
            if time.monotonic() > deadline:
                sys.exit("The workers did not start.")
            time.sleep(0.5)
        yield


def main(folder: Path, count: int, samples: int) -> bool:
    allow_many_connections()
    sleeping_study(folder, 1, 0.0, {"repetitions": 1, "cluster.kind": "serial"})  # so that imports are not timed
    keys, process = folder / "keys", psutil.Process()
    options = {"host": "127.0.0.1", "protocol": "tls://", "silence_logs": logging.CRITICAL}
    with (
        private_dask_folder(),
        temporary_keys(keys) as security,
        dask.config.set(configuration(keys)),
        LocalCluster(n_workers=0, security=security, dashboard_address="127.0.0.1:0", **options) as cluster,
    ):
        space_heartbeats(cluster.scheduler)
        memory, files = process.memory_info().rss, process.num_fds()
        with workers_of(cluster, keys, count):
            time.sleep(heartbeat_seconds(count) / 2)  # until all have heard of their interval
            start = time.process_time()
            time.sleep(IDLE_SECONDS)
            idle_share = (time.process_time() - start) / IDLE_SECONDS
            memory = process.memory_info().rss - memory

            # With 1000 samples, a step of `sus` asks for 100 solves, so some twelve wait for each worker.
            study = {"repetitions": max(count // 8, 1), "method.samples": samples}
            place = {"cluster.kind": "external", "cluster.address": cluster.scheduler_address}
            start, start_cpu = time.monotonic(), time.process_time()
            busy, _ = sleeping_study(folder, count, 1.0, study | place)
            seconds, cpu = time.monotonic() - start, time.process_time() - start_cpu
            tasks, files = cluster.scheduler.n_tasks, process.num_fds() - files

    per_task = (cpu - idle_share * seconds) / tasks
    per_heartbeat = idle_share / (count / heartbeat_seconds(count))
    print(f"{count} workers, {seconds:.0f} s, {tasks} tasks; the driver used {cpu / seconds:.0%} of a core")
    print(f"driver's CPU: {1e3 * per_task:.1f} ms a task, {1e3 * per_heartbeat:.1f} ms a heartbeat")
    print(f"for each worker: {files / count:.1f} open files, {memory / count / 1e6:.2f} MB")
    shares = np.array([per_task / LONGEST_TASK, per_heartbeat / heartbeat_seconds(TARGET)]) * TARGET
    print(
        f"so {TARGET} workers take {shares.sum():.0%} of the driver's core ({shares[0]:.0%} for tasks, {shares[1]:.0%} "
        f"for heartbeats), {files / count * TARGET:.0f} open files and {memory / count * TARGET / 1e9:.1f} GB"
    )
    return report(f"busy share of {count} workers at 1 s a solve", busy, ">= 0.9", busy >= 0.9)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=256)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        dask.config.set(configuration(Path(arguments.serve[1])))
        asyncio.run(serve(arguments.serve[0], arguments.workers))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(not main(Path(scratch), arguments.workers, arguments.samples))
