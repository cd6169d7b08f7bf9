"""The `[cluster]` table of a job."""

import math
import re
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
        return self

    @property
    def worker_count(self) -> int:
        return 1 if self.kind == "serial" else self.workers or available_cores()

    @property
    def job_sizes(self) -> list[int]:
        """The workers of each SLURM job."""
        full, rest = divmod(self.worker_count, self.cores)
        return [self.cores] * full + [rest] * (rest > 0)
