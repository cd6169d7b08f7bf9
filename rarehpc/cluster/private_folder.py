"""A folder for Dask that no other user of the node can write to.

Left to itself, Dask takes `dask-scratch-space` in the temporary folder, whoever made it, and imports from it.
"""

import contextlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import dask


@contextlib.contextmanager
def private_dask_folder(parent: str | None = None) -> Iterator[Path]:
    """A new one, for the schedulers, nannies and workers that start inside the block, and for their processes."""
    wanted = [parent, dask.config.get("temporary-directory", None), tempfile.gettempdir()]
    inside = next((folder for folder in wanted if folder and _is_usable(Path(folder))), None) or Path.home()
    with tempfile.TemporaryDirectory(prefix="rarehpc-dask-", dir=inside, ignore_cleanup_errors=True) as name:
        folder = Path(name).resolve()
        try:
            with dask.config.set({"temporary-directory": str(folder)}):
                yield folder
        finally:
            # Dask leaves its folders on the import path, and anyone can make them again once they are deleted.
            sys.path[:] = [entry for entry in sys.path if not Path(entry).is_relative_to(folder)]


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        return os.access(folder, os.W_OK) and not any(map(_is_open_to_strangers, [folder, *folder.parents]))
    except OSError:
        return False


def _is_open_to_strangers(folder: Path) -> bool:
    """Whether any user could put something else in the place of what the folder holds."""
    if not hasattr(os, "getuid"):  # the modes mean nothing there
        return False
    own = folder.stat()
    if own.st_mode & stat.S_IWOTH and not own.st_mode & stat.S_ISVTX:
        return True
    could_be_anyones = folder.parent.stat().st_mode & stat.S_IWOTH
    return bool(could_be_anyones) and own.st_uid not in (0, os.getuid())
