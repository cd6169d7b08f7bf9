"""Writes that survive a crash of the process or the machine."""

import asyncio
import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from itertools import takewhile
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
    with contextlib.suppress(OSError):  # some network file systems sync only files, and Windows opens no folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class DurableStore(LocalStore):
    """Zarr's own store renames without syncing, so a power cut could leave `done` set over an empty chunk.

    Which of these methods Zarr calls depends on its codec pipeline.
    """

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        # Zarr's own needs hard links, which some file systems lack. The store's lock keeps other writers out.
        if not await self.exists(key):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self.delete_sync, key)

    def set_sync(self, key: str, value: Any) -> None:
        self._check_writable()
        path = self.root / key
        for folder in reversed(list(takewhile(lambda folder: not folder.exists(), path.parents))):
            folder.mkdir(exist_ok=True)
            sync_folder(folder.parent)
        write_file(path, [value.to_bytes()], self.root / RUN_GROUP)

    def delete_sync(self, key: str) -> None:
        """Zarr also writes a chunk in which nothing is set by deleting it."""
        self._check_writable()
        path = self.root / key
        if not path.exists():
            return
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
        sync_folder(path.parent)


@contextlib.contextmanager
def explaining_disk_errors(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RarehpcError(
            f"Cannot write to the store {store}: {error.strerror or error}. Its finished rows are safe. Free "
            "some space or fix the access, then run the same command to go on."
        ) from error
