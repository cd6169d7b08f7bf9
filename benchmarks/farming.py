"""How busy the workers are, what a second one gains, and what a sample costs the client."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import report

import rarehpc as rh

SLEEPER = """
import os, time
import rarehpc as rh

def problem(delay: float, log: str, dim: int = 10):
    def g(u):
        start = time.time()
        time.sleep(delay * len(u))
        with open(f"{log}/{os.getpid()}", "a") as file:
            print(start, time.time(), len(u), file=file)
        return 3.5 - u.sum(axis=1) / dim**0.5
    return rh.Problem(g, dim=dim)
"""


def sleeping_study(folder: Path, workers: int, delay: float, changes: dict[str, object]) -> tuple[float, float]:
    """The workers' busy share from the first solve to the last, and the client's CPU seconds per sample."""
    log = Path(tempfile.mkdtemp(dir=folder))
    (folder / "sleeper.py").write_text(SLEEPER)
    (folder / "job.toml").write_text('repetitions = 100\nproblem = "sleeper.py"\nmethod = "sus"')
    settings = {"problem.delay": delay, "problem.log": str(log), "cluster.placement": "client"} | changes
    start = time.process_time()
    rh.run_study(folder / "job.toml", store=f"{log}.zarr", workers=workers, overrides=settings, progress=False)
    client_seconds = time.process_time() - start
    starts, ends, sizes = np.concatenate([np.loadtxt(file, ndmin=2) for file in log.iterdir()]).T
    return np.sum(ends - starts) / (workers * (ends.max() - starts.min())), client_seconds / sizes.sum()


def demo_seconds(folder: Path, kind: str) -> float:
    start = time.perf_counter()
    changes = {"cluster.kind": kind, "repetitions": 30}
    rh.run_study("demo", store=folder / f"{kind}.zarr", overrides=changes, progress=False)
    return time.perf_counter() - start


def sleepers(folder: Path) -> bool:
    busy, _ = sleeping_study(folder, 32, 0.01, {})
    for method in "sus", "sis":
        _, seconds = sleeping_study(folder, 8, 2e-4, {"problem.dim": 150, "method.name": method})
        print(f"client CPU a sample, {method} with 150 inputs: {1e6 * seconds:.0f} microseconds")
    return report("busy share of 32 workers at 10 ms a sample", busy, ">= 0.9", busy >= 0.9)


def second_worker(folder: Path) -> bool:
    rh.load_problem("flow-cell").evaluate(np.zeros(150))  # neither side pays for compiling
    speed_up = demo_seconds(folder, "serial") / demo_seconds(folder, "local")
    return report("flow cell, two workers over serial", speed_up, ">= 1.7", speed_up >= 1.7)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not all([sleepers(Path(scratch)), second_worker(Path(scratch))]))
