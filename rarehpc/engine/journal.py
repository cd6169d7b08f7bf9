"""The model values of unfinished repetitions, from which a replay restores them.

It is one file of checksummed records, so that a torn end is found and cut off.
"""

import os
import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Request
from rarehpc.store.durable import sync_folder, write_file

Owner = tuple[int, int]  # a case with its seed and code, and the number of a repetition
_FRAME = struct.Struct("<II")  # length, checksum
_HEAD = struct.Struct("<QQQQQd3d")  # owner, request, first row, rows, seconds, fingerprint
_CHEAPER_THAN_DISK = 1e-6  # seconds per value


@dataclass(frozen=True)
class Entry:
    """The answers to some rows of a run's request with the given number."""

    request: int
    start: int
    rows: int
    seconds: float
    fingerprint: tuple[float, ...]
    values: Floats

    def matches(self, request: Request) -> bool:
        points = request.points[self.start : self.start + self.rows]
        # Not to the last bit: a replay on another processor rounds differently.
        return len(points) == self.rows and np.allclose(fingerprint(request, points), self.fingerprint, 1e-9, 1e-7)


def fingerprint(request: Request, points: Floats) -> tuple[float, float, float]:
    mixed = np.cos(np.arange(len(points))) @ points @ np.cos(np.arange(points.shape[1]))
    return 2.0 * request.level + request.gradient, float(points.shape[1]), float(mixed)


class Journal:
    def __init__(self, path: Path, wanted: Container[Owner]) -> None:
        """Opens the file, and drops the records of owners that are not `wanted`."""
        self._path = path
        self._unwritten: defaultdict[Owner, list[bytes]] = defaultdict(list)
        self._replays: defaultdict[Owner, list[Entry]] = defaultdict(list)
        self._live_bytes: Counter[Owner] = Counter()
        for owner, body in self._records():
            if owner in wanted:
                _, _, request, start, rows, seconds, *mark = _HEAD.unpack_from(body)
                values = np.frombuffer(body, "<f8", offset=_HEAD.size)
                self._replays[owner].append(Entry(request, start, rows, seconds, tuple(mark), values))
                self._live_bytes[owner] += _FRAME.size + len(body)
        self._file_bytes = path.stat().st_size if path.exists() else 0
        if self._file_bytes != self._live_bytes.total():
            self._compact()

    def has_replay(self, owner: Owner) -> bool:
        return owner in self._replays

    def take_replay(self, owner: Owner) -> list[Entry]:
        return self._replays.pop(owner, [])

    def add(self, owner: Owner, number: int, request: Request, start: int, values: Floats, seconds: float) -> None:
        if seconds > _CHEAPER_THAN_DISK * values.size:
            mark = fingerprint(request, request.points[start : start + len(values)])
            head = _HEAD.pack(*owner, number, start, len(values), seconds, *mark)
            self._unwritten[owner].append(_framed(head + values.astype("<f8").tobytes()))

    def forget(self, owner: Owner) -> None:
        """Call once its row is stored."""
        self._unwritten.pop(owner, None)
        self._live_bytes.pop(owner, None)

    def flush(self) -> None:
        if self._file_bytes > 2 * self._live_bytes.total():
            self._compact()
        if not self._unwritten:
            return
        with self._path.open("ab") as file:
            file.truncate(self._file_bytes)  # after a write that failed half way
            file.writelines(record for records in self._unwritten.values() for record in records)
            file.flush()
            os.fsync(file.fileno())
        if not self._file_bytes:
            sync_folder(self._path.parent)
        sizes = {owner: sum(map(len, records)) for owner, records in self._unwritten.items()}
        self._live_bytes.update(sizes)
        self._file_bytes += sum(sizes.values())
        self._unwritten.clear()

    def _compact(self) -> None:
        if self._live_bytes:
            live = (_framed(body) for owner, body in self._records() if owner in self._live_bytes)
            write_file(self._path, live, self._path.parent)
            self._file_bytes = self._path.stat().st_size
        else:
            self._path.unlink(missing_ok=True)
            self._file_bytes = 0

    def _records(self) -> Iterator[tuple[Owner, bytes]]:
        if not self._path.exists():
            return
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum = _FRAME.unpack(frame)
                body = file.read(min(length, size))
                if len(body) < _HEAD.size or zlib.crc32(body) != checksum:
                    return
                yield _HEAD.unpack_from(body)[:2], body


def _framed(body: bytes) -> bytes:
    return _FRAME.pack(len(body), zlib.crc32(body)) + body
