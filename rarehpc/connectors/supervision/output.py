"""Catching what a solver prints, from Python or from compiled code, on standard output and standard error."""

import contextlib
import ctypes
import io
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import cache
from typing import IO, Any

_HEAD, _TAIL = 2**14, 2**16  # the characters that are kept of a long output
_GAP = "\n[...]\n"
_STREAMS = (1, 2)
_LINE_BUFFERED = 1  # for setvbuf


def shortened(text: str) -> str:
    return text if len(text) <= _HEAD + len(_GAP) + _TAIL else text[:_HEAD] + _GAP + text[-_TAIL:]


def read_ends(file: IO[bytes]) -> str:
    """Without the middle of a long file."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if size <= _HEAD + _TAIL:
        return file.read().decode(errors="replace")
    head = file.read(_HEAD)
    file.seek(-_TAIL, os.SEEK_END)
    return head.decode(errors="replace") + _GAP + file.read().decode(errors="replace")


def take(file: IO[bytes]) -> str:
    """What has been added to the file, which is then empty again."""
    if not file.seek(0, os.SEEK_END):
        return ""
    text = read_ends(file)
    file.seek(0)
    file.truncate()
    return text


def flush_streams() -> None:
    for stream in sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__:
        # A notebook's own streams are slow to flush, and never reach the descriptors.
        if isinstance(stream, io.TextIOWrapper) and not stream.closed:
            stream.flush()
    if library := _c_library():
        library.fflush(None)


def print_only_to(descriptor: int) -> None:
    """For good, and line by line, so that a crash loses none."""
    for stream in _STREAMS:
        os.dup2(descriptor, stream)
    sys.stdout = sys.stderr = _text_stream(descriptor)
    if library := _c_library():
        name = "__stdoutp" if sys.platform == "darwin" else "stdout"
        library.setvbuf(ctypes.c_void_p.in_dll(library, name), None, _LINE_BUFFERED, ctypes.c_size_t(0))


class _Diversion:
    """A process has one pair of streams, so they stay diverted until the last thread has ended its solve."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.threads: set[int] = set()
        self._file: IO[bytes] | None = None
        self._before: tuple[list[int], Any, Any] | None = None

    def begin(self) -> None:
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self.threads.add(threading.get_ident())
            if self._before is None:
                flush_streams()
                self._before = [os.dup(stream) for stream in _STREAMS], sys.stdout, sys.stderr
                for stream in _STREAMS:
                    os.dup2(self._file.fileno(), stream)
                # Not on the file itself: a logging handler that the solver sets up keeps its stream after the run.
                sys.stdout, sys.stderr = map(_text_stream, _STREAMS)

    def end(self) -> str:
        with self._lock:
            self.threads.discard(threading.get_ident())
            if self._before is None or self._file is None:
                return ""
            flush_streams()
            if not self.threads:
                descriptors, sys.stdout, sys.stderr = self._before
                for stream, descriptor in zip(_STREAMS, descriptors, strict=True):
                    os.dup2(descriptor, stream)
                self._before = None
                for descriptor in descriptors:
                    os.close(descriptor)
            return take(self._file)


@contextlib.contextmanager
def diverted_to(printed: list[str]) -> Iterator[None]:
    """Adds what this process prints within the block, if anything."""
    diversion = _diversion(os.getpid())
    if threading.get_ident() in diversion.threads:  # a g that evaluates another problem
        yield
        return
    try:
        with contextlib.suppress(OSError):  # no temporary folder, or no streams; the solve matters more
            diversion.begin()
        yield
    finally:
        if text := diversion.end():
            printed.append(text)


def restore_streams() -> None:
    """For the end of a run, since Ctrl-C may have come while they were being diverted or restored."""
    _diversion(os.getpid()).end()


@cache
def _diversion(process: int) -> _Diversion:
    """By process, since a fork must not share its parent's file."""
    return _Diversion()


def _text_stream(descriptor: int) -> IO[str]:
    return open(descriptor, "w", buffering=1, encoding="utf-8", errors="replace", closefd=False)


@cache
def _c_library() -> Any:
    return ctypes.CDLL(None) if os.name == "posix" else None
