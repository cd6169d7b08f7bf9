"""The files that an external program is to be given."""

import contextlib
import os
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rarehpc.errors import InputError

_LONGEST_NAME = 255  # on most file systems


def existing_files(given: Any, argument: str) -> list[Path]:
    """From a path or several, given as `argument`."""
    is_several = isinstance(given, Iterable) and not (
        isinstance(given, str | bytes | Mapping) or hasattr(given, "read")
    )
    listed = list(given) if is_several else [] if given is None else [given]
    paths = [_readable(one) for one in listed]
    missing = [one for one, path in zip(listed, paths, strict=True) if path is None]
    if any(map(_is_content, missing)):
        raise InputError(
            f"{argument} takes the path of a file, but got what looks like its content: {reprlib.repr(given)}. Save "
            f'that as a file, under the name that the command reads, and give its path, as in {argument}="deck.txt".'
        )
    if missing and not isinstance(missing[0], str | os.PathLike):
        raise InputError(f"{argument} takes the path of a file, or a list of paths, not {reprlib.repr(missing[0])}.")
    if missing:
        path = Path(missing[0]).absolute()
        raise InputError(f"Cannot read the file {path}. For one beside the problem, use Path(__file__).parent.")
    return [path for path in paths if path is not None]


def _readable(given: Any) -> Path | None:
    with contextlib.suppress(OSError, RuntimeError, TypeError, ValueError):
        path = Path(given).expanduser().absolute()
        if path.is_file() and os.access(path, os.R_OK):
            return path
    return None


def _is_content(given: Any) -> bool:
    if not isinstance(given, str):
        return isinstance(given, bytes | Mapping)
    return any(sign in given for sign in ("\n", "\r", "\0", "{{")) or max(map(len, given.split("/"))) > _LONGEST_NAME
