"""Generic resources, such as GPUs, in a job whose workers are steps. The test cluster's n2 and n3 have two each."""

import contextlib
from collections import Counter
from pathlib import Path

import pytest

from on_slurm import needs_three_nodes, running, until
from rarehpc.cluster.steps import Node, Steps
from support import command, write

MODEL = """
    import os, socket, time
    from pathlib import Path
    import rarehpc as rh

    def g(u):
        Path(f"seen {socket.gethostname()} {os.getpid()} gpus={os.environ.get('CUDA_VISIBLE_DEVICES', '')}").touch()
        while not Path("go").exists():
            time.sleep(0.1)
        return 2.5 - u[:, 0]

    problem = rh.Problem(g, dim=2)
"""
ONE_EACH = ["n2 gpus=0", "n2 gpus=1"]


@pytest.mark.slurm
@needs_three_nodes
@pytest.mark.usefixtures("folder", "empty_queue")
@pytest.mark.parametrize(
    ("table", "directives", "expected"),
    [
        ('launcher = "srun"', "--gres=gpu:model:2,disk:4G -w n2,n3", [*ONE_EACH, "n3 gpus=0"]),
        ('launcher = "srun"', "--gpus=2 -n 2 -w n2", ONE_EACH),
        ('launcher = "srun"', "--gres=gpu:1 -w n2,n3", ["n2 gpus=0", "n2 gpus=0", "n3 gpus=0"]),
        ("ranks = 2\ncores = 4", "--gres=gpu:2 -w n2,n3", [*ONE_EACH, "n3 gpus=0", "n3 gpus=1"]),
        ("ranks = 2\ncores = 4\nskip_directives = '--threads-per-core'", "--gres=gpu:1 -N 1 -w n2", ["n2 gpus=0"] * 4),
    ],
    ids=["divided", "of the job", "too few", "ranks", "too few for ranks"],
)
def test_all_workers_run_at_once_and_each_has_a_gpu(table, directives, expected, capfd):
    workers = len(expected) // (2 if "ranks" in table else 1)
    write("model.py", MODEL)
    head = 'repetitions = 8\nstore = "out.zarr"\nproblem = "model.py"\nmethod = "form"\n[cluster]\nkind = "slurm"'
    write("job.toml", f'{head}\nplacement = "client"\nworkers = {workers}\ndirectives = "{directives}"\n{table}')

    def seen():
        return sorted(" ".join(path.name.split()[1::2]) for path in Path().glob("seen *"))

    if "srun" in table:
        assert command(capfd, "submit", "job.toml")[0] == 0
    # Otherwise the driver stays on the login node, where it takes no GPU.
    with contextlib.nullcontext() if "srun" in table else running():
        try:
            until(lambda: len(seen()) >= len(expected), seconds=120)
        finally:
            print(*(log.read_text() for log in Path("out.zarr/run/logs").glob("*.log")))
            Path("go").touch()
        assert seen() == expected


def nodes(*sizes):
    return [Node(f"n{number}", cpus, {"gpu": gpus}) for number, (cpus, gpus) in enumerate(sizes)]


@pytest.mark.parametrize(
    ("count", "tasks", "sizes", "share"),
    [(2, 1, [(8, 8)], 4), (4, 1, [(3, 2), (2, 2)], 1), (2, 1, [(4, 4), (4, 4)], 4), (4, 8, [(16, 8), (16, 4)], 1)],
)
def test_a_step_takes_the_most_that_lets_all_run(count, tasks, sizes, share):
    assert Steps(count, tasks, nodes(*sizes)).options(1)[-1] == f"--gres=gpu:{share}"


def test_steps_that_overlap_are_spread_as_the_cores_are():
    steps, taken = Steps(8, 1, nodes((2, 1), (6, 1))), Counter()
    for _ in range(8):
        taken[steps.emptiest_node(taken).name] += 1
    assert steps.must_overlap and taken == {"n0": 2, "n1": 6}
