"""What a worker needs to know to start its ranks."""

import json
from dataclasses import asdict, dataclass

from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.parallel import THREADS_VARIABLE

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", THREADS_VARIABLE)


@dataclass(frozen=True)
class Layout:
    ranks: int
    threads: int
    is_for_program: bool  # the ranks are left to a program that the model starts
    is_on_slurm: bool
    has_own_job: bool  # which is replaced if the worker ends; otherwise its ranks are a step of the driver's
    workers_in_job: int
    mpiexec: str | None
    solve_timeout: float  # 0 is no limit
    start_timeout: float
    shared_folder: str | None  # which the nodes of all ranks see

    @property
    def python_ranks(self) -> int:
        return 1 if self.is_for_program else self.ranks

    def to_text(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_text(text: str) -> "Layout":
        return Layout(**json.loads(text))


def layout_of(settings: ClusterSettings, site: Site | None) -> Layout | None:
    """None where a worker solves in its own process."""
    if settings.ranks == 1 and not settings.solve_timeout:
        return None
    is_on_slurm = settings.kind == "slurm"
    return Layout(
        ranks=settings.ranks,
        threads=settings.threads,
        is_for_program=settings.ranks_for == "program",
        is_on_slurm=is_on_slurm,
        has_own_job=is_on_slurm and settings.launcher == "sbatch",
        workers_in_job=settings.worker_count if settings.launcher == "srun" else settings.job_sizes[0],
        mpiexec=settings.mpiexec,
        solve_timeout=settings.solve_timeout,
        start_timeout=settings.start_timeout,
        shared_folder=str(site.folder / "scratch") if site and is_on_slurm else None,
    )


def thread_variables(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))
