import os
from pathlib import Path

import pytest

import rarehpc as rh
from studies import run
from support import write

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("folder")]

MODEL = """
    import os, time
    import rarehpc as rh
    from threadpoolctl import threadpool_info

    def problem(seconds=0.0):
        def g(u):
            blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
            print(os.getpid(), os.environ["OMP_NUM_THREADS"], *blas, file=open("seen", "a"), flush=True)
            time.sleep(seconds)
            return 2.5 - u[:, 0]
        return rh.Problem(g, dim=2)
"""


@pytest.fixture(autouse=True)
def job(folder):
    write("model.py", MODEL)
    write("job.toml", 'problem = "model.py"\nmethod = "form"\nstore = "out.zarr"\n[cluster]\nworkers = 1')


def seen():
    return {tuple(line.split()) for line in Path("seen").read_text().splitlines()}


def test_g_gets_its_threads_and_the_driver_keeps_its_own():
    before = os.environ.get("OPENBLAS_NUM_THREADS")
    run(cluster__threads=2)
    assert {line[1:] for line in seen()} == {("2", "2")}
    assert os.environ.get("OPENBLAS_NUM_THREADS") == before and "RAREHPC_THREADS" not in os.environ


def test_a_time_limit_needs_no_mpi():
    with pytest.raises(rh.RarehpcError, match=r"more than 10 s \(cluster.solve_timeout\).*model.py, line 10"):
        run(problem__seconds=3600, cluster__solve_timeout="10 s")
    ((process, *_),) = seen()
    with pytest.raises(ProcessLookupError):
        os.kill(int(process), 0)
