"""How busy runs that learn keep their workers, with a model that sleeps.

Each worker is a thread of one of two Dask worker processes, so that 64 of them fit on a small machine.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from timing import report

import rarehpc as rh
from rarehpc.cluster.private_folder import private_dask_folder

SLEEPER = """
import time, uuid
import rarehpc as rh

def problem(delay: float, log: str):
    def g(u):
        start = time.time()
        time.sleep(delay * len(u))
        with open(f"{log}/{uuid.uuid4().hex}", "w") as file:
            print(start, time.time(), file=file)
        return 3.5 - u[:, 0] + 0.1 * u[:, 1] ** 2 - 0.2 * u[:, 2] * u[:, 3]
    return rh.Problem(g, dim=10)
"""


def solving_times(log: Path) -> tuple[float, float, float]:
    """The seconds of all solves, those in which any solve was under way, and those from the first to the last."""
    starts, ends = np.array(sorted(tuple(np.loadtxt(file)) for file in log.iterdir())).T
    gaps = np.maximum(starts[1:] - np.maximum.accumulate(ends)[:-1], 0)
    span = ends.max() - starts[0]
    return np.sum(ends - starts), span - gaps.sum(), span


def one_run(folder: Path, client: Client, workers: int, delay: float) -> bool:
    log = Path(tempfile.mkdtemp(dir=folder))
    problem = rh.load_problem(folder / "sleeper.py", delay=delay, log=str(log))
    options = {"max_calls": 6 * workers, "batch": workers}
    result = rh.estimate(problem, seed=1, client=client, store=f"{log}.zarr", progress=False, **options)
    work, solving, span = solving_times(log)
    print(f"{result.calls} solves of {delay} s in {span:.0f} s, of which {span - solving:.0f} s passed between rounds")
    busy = work / (workers * solving)
    return report(f"busy share of {workers} workers while one run solves", busy, ">= 0.8", busy >= 0.8)


def study(folder: Path, client: Client, workers: int, delay: float, repetitions: int) -> bool:
    log = Path(tempfile.mkdtemp(dir=folder))
    job = {
        "repetitions": repetitions,
        "problem": {"name": str(folder / "sleeper.py"), "delay": delay, "log": str(log)},
        "method": {"name": "auto", "max_calls": 150},
        "cluster": {"kind": "external", "address": client.scheduler.address},
    }
    rh.run_study(job, store=f"{log}.zarr", progress=False)
    work, _, span = solving_times(log)
    busy = work / (workers * span)
    return report(
        f"busy share of {workers} workers in {repetitions} runs, fitting included", busy, ">= 0.8", busy >= 0.8
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=64, help="an even number")
    parser.add_argument("--delay", type=float, default=10.0, help="seconds a solve")
    parser.add_argument("--repetitions", type=int, default=16, help="of the study; 0 for none")
    given = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        tempfile.TemporaryDirectory() as scratch,
        private_dask_folder(),
        LocalCluster(n_workers=2, threads_per_worker=given.workers // 2, **local) as cluster,
        Client(cluster) as client,
    ):
        (Path(scratch) / "sleeper.py").write_text(SLEEPER)
        client.run(exec, "import rarehpc.engine.tasks")  # as a worker has, after its first solve
        met = [one_run(Path(scratch), client, given.workers, given.delay)]
        if given.repetitions:
            met.append(study(Path(scratch), client, given.workers, given.delay, given.repetitions))
    sys.exit(not all(met))
