"""Throw-away TLS keys. Without them, anyone who can reach the scheduler runs code as its owner."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from distributed.security import Security

CERTIFICATE, KEY = "certificate.pem", "key.pem"


@contextlib.contextmanager
def temporary_keys(folder: Path) -> Iterator[Security]:
    """Keys in a new folder that only its owner can read, and that goes away afterwards."""
    pems = Security.temporary()
    folder.mkdir(mode=0o700)
    try:
        for name, text in (CERTIFICATE, pems.tls_ca_file), (KEY, pems.tls_worker_key):
            with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        files = {"cert": str(folder / CERTIFICATE), "key": str(folder / KEY)}
        roles = {f"tls_{role}_{part}": files[part] for role in ("scheduler", "client", "worker") for part in files}
        yield Security(require_encryption=True, tls_ca_file=files["cert"], **roles)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
