"""Writes that survive a crash of the process or the machine."""

import asyncio
import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from rarehpc.errors import RarehpcError
from rarehpc.store.layout import RUN_GROUP

PARTIAL = ".partial"


def write_file(path: Path, parts: Iterable[bytes], scratch: Path) -> None:
    """Replace `path` in one step, once the data is on disk. `scratch` is a folder on the same file system."""
    partial = scratch / f"{uuid.uuid4().hex}{PARTIAL}"
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    with contextlib.suppress(OSError):  # some network file systems sync only files
        os.fsync(descriptor)
    os.close(descriptor)


class DurableStore(LocalStore):
    """Zarr's own store renames without syncing, so a power cut could leave `done` set over an empty chunk."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._write, self.root / key, value.to_bytes())

    def _write(self, path: Path, data: bytes) -> None:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            sync_folder(self.root)
        write_file(path, [data], self.root / RUN_GROUP)


@contextlib.contextmanager
def explaining_disk_errors(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RarehpcError(
            f"Cannot write to the store {store}: {error.strerror or error}. Its finished rows are safe. Free "
            "some space or fix the access, then run the same command to go on."
        ) from error
