"""The `[cluster]` table of a job."""

import math
import re
import shlex
from typing import Annotated, Any, Literal

import psutil
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rarehpc.cluster.units import parse_memory, parse_time
from rarehpc.validation import Settings


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w.,:@+/=-]+", text):
        raise ValueError("Use one word, with no spaces, quotes or $.")
    return text


def _digits_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value  # many sites number their accounts


def _directive(text: str) -> str:
    text = text.strip().removeprefix("#SBATCH").strip()
    if not text.startswith("-") or not text.isprintable():
        raise ValueError('Write each directive on one line, as in "--qos=long".')
    return text


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _command(text: str) -> str:
    if not shlex.split(text):
        raise ValueError('Give the command that starts MPI programs, as in "srun --mpi=pmix".')
    return text


def available_cores() -> int:
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else math.inf
    return int(min(allowed, psutil.cpu_count() or 1))


Seconds = Annotated[int, BeforeValidator(parse_time)]  # 0 is no limit
Mebibytes = Annotated[int, BeforeValidator(parse_memory)]
Word = Annotated[str, BeforeValidator(_digits_as_text), AfterValidator(_word)]
Directives = Annotated[list[Annotated[str, AfterValidator(_directive)]], BeforeValidator(_listed)]
Placement = Literal["auto", "client", "workers"]


class ClusterSettings(Settings):
    kind: Literal["local", "slurm", "serial", "external"] = "local"
    workers: Annotated[int, Field(ge=1, le=10_000)] | None = None
    placement: Placement = "auto"
    dashboard: Annotated[int, Field(ge=1024, le=65535)] | None = None
    address: str | None = None

    ranks: Annotated[int, Field(ge=1, le=10_000)] = 1
    threads: Annotated[int, Field(ge=1, le=1024)] = 1
    ranks_for: Literal["python", "program"] | None = None
    mpiexec: Annotated[str, AfterValidator(_command)] | None = None
    solve_timeout: Seconds = 0

    launcher: Literal["sbatch", "srun"] = "sbatch"
    cores: Annotated[int, Field(ge=1)] = 1
    memory: Mebibytes | None = None
    walltime: Seconds = 3600
    partition: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    setup: Annotated[list[str], BeforeValidator(_listed)] = Field(default_factory=list)
    directives: Directives = Field(default_factory=list)
    skip_directives: Directives = Field(default_factory=list)
    driver_walltime: Seconds | None = None
    driver_memory: Mebibytes | None = None
    start_timeout: Annotated[float, Field(ge=1)] = 120
    profile: str | None = None

    @model_validator(mode="after")
    def _require_by_kind(self) -> "ClusterSettings":
        if self.kind == "slurm" and self.workers is None:
            raise ValueError('kind = "slurm" needs workers, the number of worker processes.')
        if self.kind == "external" and not self.address:
            raise ValueError('kind = "external" needs address: "tcp://host:port", or the path of a scheduler file.')
        if self.kind == "external" and (self.cores_per_worker > 1 or self.solve_timeout):
            raise ValueError(
                'ranks, threads and solve_timeout need workers that rarehpc starts. Use kind = "local" or "slurm".'
            )
        return self

    def for_problems(self, are_programs: bool) -> "ClusterSettings":
        """With the choices made that depend on the job's problems, or that follow from other keys."""
        changes: dict[str, Any] = {"ranks_for": self.ranks_for or ("program" if are_programs else "python")}
        if self.placement == "auto" and self.kind != "serial" and (self.cores_per_worker > 1 or self.solve_timeout):
            changes["placement"] = "client"  # the driver has no ranks, threads or time limit for a solve
        return self.model_copy(update=changes)

    @property
    def cores_per_worker(self) -> int:
        return self.ranks * self.threads

    @property
    def worker_count(self) -> int:
        return 1 if self.kind == "serial" else self.workers or max(available_cores() // self.cores_per_worker, 1)

    @property
    def workers_per_job(self) -> int:
        return max(self.cores // self.cores_per_worker, 1)

    @property
    def job_sizes(self) -> list[int]:
        """The workers of each SLURM job, or of each step of the driver's."""
        size = 1 if self.launcher == "srun" and self.ranks > 1 else self.workers_per_job
        full, rest = divmod(self.worker_count, size)
        return [size] * full + [rest] * (rest > 0)
