"""The lines that tell why a program broke down, wherever in its folder it printed them."""

import contextlib
import os
import re
from collections.abc import Collection
from pathlib import Path

_STREAMS = ("stderr.txt", "stdout.txt")
_READ_BYTES = 2**20  # at each end of a file
_MOST_FILES, _MOST_QUOTED_FILES = 20, 2
_MOST_ERRORS, _FOLLOWING_LINES, _LAST_LINES = 3, 3, 5
_SHOWN_LETTERS = 400
_ERROR = re.compile(
    r"(?<![a-z])(error|fatal|severe|abort(ed|ing)?|failed|diverge[ds]|"
    r"segmentation fault|not? converge(nce|d)?)(?![a-z])"
    r"|(?-i:[a-z](Error|Exception)\b)",
    re.IGNORECASE,
)
# Solvers also print the word with the size of an error, and to say that there was none.
_HARMLESS = re.compile(
    r"\b(0|no|without|relative|absolute|rel\.?|abs\.?|max\.?|maximum|rms|l2|residual|estimated|standard) +error"
    r"|error[ _](estimat|norm|tol)|error *[=:]? *[-+]?(\d*\.\d|\d+e[-+]\d|0\s*$)",
    re.IGNORECASE,
)


def quote_errors(folder: Path, inputs: Collection[str]) -> str:
    """Sentences to add to a message, on one line. `inputs` are the names of the files that the program was given."""
    printed = {name: lines_of(folder / name) for name in (*_STREAMS, *_written_files(folder, inputs))}
    errors = {name: text for name, lines in printed.items() if (text := _errors_in(lines, name == "stderr.txt"))}
    sentences = [f" Its {name} says {text!r}." for name, text in errors.items()][:_MOST_QUOTED_FILES]
    # Whatever is on standard error is likely to matter, and the rest only if nothing else was found.
    for name in ("stderr.txt",) if errors else _STREAMS:
        if name not in errors and (text := _joined([line for line in printed[name] if line.strip()][-_LAST_LINES:])):
            sentences.append(f" Its {name} ends with {text[-_SHOWN_LETTERS:]!r}.")
    return "".join(sentences)


def lines_of(path: Path) -> list[str]:
    """Without the middle of a long file. A file that is not text has none."""
    try:
        with path.open("rb") as file:
            data = file.read(_READ_BYTES)
            if file.seek(0, os.SEEK_END) > 2 * _READ_BYTES:
                file.seek(-_READ_BYTES, os.SEEK_END)
                data += b"\n"
            else:
                file.seek(len(data))
            data += file.read(_READ_BYTES)
    except OSError:
        return []
    return [] if b"\0" in data and path.name not in _STREAMS else data.decode(errors="replace").splitlines()


def _written_files(folder: Path, inputs: Collection[str]) -> list[str]:
    """The latest first, since the reason is among the last things that a program writes."""
    times = {}
    for path in (*folder.glob("*"), *folder.glob("*/*")):
        with contextlib.suppress(OSError):
            if path.is_file() and (name := path.relative_to(folder).as_posix()) not in (*inputs, *_STREAMS):
                times[name] = path.stat().st_mtime
    return sorted(times, key=lambda name: (-times[name], name))[:_MOST_FILES]


def _errors_in(lines: list[str], is_stderr: bool) -> str:
    """The first errors, which tend to cause the others, and the last, which ended the program."""
    places = [place for place, line in enumerate(lines) if _ERROR.search(line) and not _HARMLESS.search(line)]
    if not places:
        return ""
    errors = list(dict.fromkeys(_with_its_explanation(lines, place) for place in places))
    if is_stderr:  # where a reason need not call itself an error
        errors[0] = _joined([*lines[: places[0]][-1:], errors[0]])
        last_line = _joined([line for line in lines if line.strip()][-1:])
        if not errors[-1].endswith(last_line):
            errors.append(last_line)
    if len(errors) > _MOST_ERRORS:
        errors[_MOST_ERRORS - 1 : -1] = []
    return " | ".join(error[: _SHOWN_LETTERS // min(len(errors), 2)] for error in errors)


def _with_its_explanation(lines: list[str], place: int) -> str:
    paragraph = [lines[place]]
    for line in lines[place + 1 : place + 1 + _FOLLOWING_LINES]:
        if not line.strip() or _ERROR.search(line):
            break
        paragraph.append(line)
    return _joined(paragraph)


def _joined(lines: list[str]) -> str:
    return " ".join(" ".join(lines).split())
