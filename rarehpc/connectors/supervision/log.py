"""Where the output of solves goes: to a file of bounded size or, as far as that helps, to the terminal."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path

MOST_BYTES = 2**23  # of the log, and of the one before it
SHOWN_LINES = 20


class LogFile:
    def __init__(self, path: Path, say: Callable[[str], None]) -> None:
        self._path, self._say = path, say
        self._is_announced = False

    def __call__(self, heading: str, text: str) -> None:
        if not self._is_announced:
            self._say(f"What the solver prints goes to {self._path}.")
            self._is_announced = True
        with contextlib.suppress(OSError):  # a full disk is for the solves to report
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"--- {heading}\n{text.rstrip()}\n")
                is_full = file.tell() > MOST_BYTES
            if is_full:
                self._path.replace(self._path.with_suffix(".old.log"))


class FirstLines:
    def __init__(self) -> None:
        self._room = SHOWN_LINES

    def __call__(self, heading: str, text: str) -> None:
        if self._room < 0:
            return
        lines = text.splitlines()
        for line in lines[: self._room]:
            print(line, file=sys.stderr)
        self._room -= len(lines)
        if self._room < 0:
            print("The solver prints more, which is not shown. A store keeps it in a log.", file=sys.stderr)
