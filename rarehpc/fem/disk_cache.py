"""Arrays that are slow to compute, kept on disk and shared between processes."""

import contextlib
import os
import secrets
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rarehpc.arrays import Floats


def cached_array(name: str, compute: Callable[[], Floats]) -> Floats:
    """`compute()`, from the first folder that has it. If no folder can be written to, it is not kept."""
    folders = _folders()
    for folder in folders:
        if (array := _read(folder / f"{name}.npz")) is not None:
            return array
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / f"{name}.lock").open("a")
        except OSError:
            continue
        with lock:
            # Only one of many workers computes. A file system without locks costs time, not correctness.
            with contextlib.suppress(OSError, ImportError):
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
            if (array := _read(folder / f"{name}.npz")) is None:
                array = compute()
                _write(folder / f"{name}.npz", array)
            return array
    return compute()


def _folders() -> list[Path]:
    folders = []
    with contextlib.suppress(RuntimeError):  # a user without a home
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarehpc")
    if not hasattr(os, "getuid"):
        return folders
    with contextlib.suppress(OSError):
        temporary = Path(tempfile.gettempdir()) / f"rarehpc-cache-{os.getuid()}"
        temporary.mkdir(mode=0o700, exist_ok=True)
        if temporary.lstat().st_uid == os.getuid():  # another user could have made it, and filled it
            folders.append(temporary)
    return folders


def _read(path: Path) -> Floats | None:
    """None for a file that is missing or damaged; the zip format has a checksum."""
    try:
        with path.open("rb") as file:
            return np.load(file)["array"]
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None


def _write(path: Path, array: Floats) -> None:
    partial = path.with_suffix(f".{secrets.token_hex(8)}.npz")
    try:
        np.savez(partial, array=array)
        partial.replace(path)
    except OSError:  # a full disk
        with contextlib.suppress(OSError):
            partial.unlink()
