"""Where the SLURM jobs of one study keep their files, and what they are called."""

import hashlib
import shutil
import uuid
from functools import cached_property
from pathlib import Path

from rarehpc.cluster.named_jobs import NamedJobs
from rarehpc.errors import InputError


class Site:
    """`folder` must be on a file system that all nodes share."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.logs = self.folder / "logs"
        # From the path, so that any later command finds the jobs, whatever became of their driver.
        name = f"rarehpc-{hashlib.sha256(bytes(self.folder)).hexdigest()[:8]}"
        self.drivers = NamedJobs(f"{name}-driver", self.logs / f"{name}-driver.cluster")
        self.workers = NamedJobs(f"{name}-worker", self.logs / f"{name}-worker.cluster")

    @cached_property
    def keys(self) -> Path:
        return self.folder / f"keys-{uuid.uuid4().hex[:8]}"

    def clear_keys(self) -> None:
        for stale in self.folder.glob("keys-*"):
            shutil.rmtree(stale, ignore_errors=True)

    def log_pattern(self, name: str) -> str:
        """A path in the logs' folder as sbatch's --output needs it. `name` may hold its patterns."""
        if "\\" in str(self.logs) or not str(self.logs).isprintable():
            raise InputError(f"SLURM cannot log to {str(self.logs)!r}. Use a path with no backslash or line break.")
        return f"{str(self.logs).replace('%', '%%')}/{name}"
