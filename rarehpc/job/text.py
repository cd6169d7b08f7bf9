"""Reading TOML as people save it."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.model.loading import WRITTEN_OUT
from rarehpc.model.problem import Problem
from rarehpc.validation import encoding_of

MOST_BYTES = 2**20
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_HINTS = {
    _UNREADABLE: "It has letters in an unknown encoding. Save it as UTF-8.",
    "`": "Remove the code fence that came with the copied text.",
    "\u2018\u2019\u201c\u201d\u201e": 'Use straight quotes (").',
    "\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}": "The line holds an invisible character; type it again.",
    "\N{MINUS SIGN}\N{EN DASH}": "Use a plain minus (-).",
    "\\": "Write paths with forward slashes, or in single quotes.",
}


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """The text of a file, and its tables."""
    data = read_start(path, MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is larger than 1 MiB, the limit for a job file. Keep data in a file of its own.")
    text = data.decode(encoding_of(data), errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    if _UNREADABLE in repr(tables):  # in a comment it does no harm
        raise InputError(f"{path} has letters in an unknown encoding. Save it as UTF-8.")
    return text, tables


def read_start(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most_bytes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def portable_path(value: Any, where: str) -> Any:
    """A path, or a list of them, as it may be written on Windows or macOS."""
    if isinstance(value, list):
        return [portable_path(item, where) for item in value]
    if not isinstance(value, str):
        return value
    if any(letter < " " for letter in value):  # "results\new.zarr" holds a line break
        raise InputError(f"{where} = {value!r}: TOML reads a backslash as an escape. Use forward slashes.")
    if re.match(r"[A-Za-z]:[\\/]", value):
        raise InputError(f"{where} = {value!r} is on a Windows drive. Give a path on this machine.")
    return unicodedata.normalize("NFC", value).strip().replace("\\", "/")


def _hint(text: str, message: str) -> str:
    _, found, place = message.rpartition("(at line ")
    line = text.split("\n")[int(place.split(",")[0]) - 1] if found else text.rstrip().rpartition("\n")[2]
    hints = [hint for characters, hint in _HINTS.items() if set(characters) & set(line)]
    usual = "Texts need quotes, decimals are written as 0.5, true and false are in lower case, and a key is set once."
    return f"\n  {line[:200]!r}\n{hints[0] if hints else usual}"


def as_table(value: Any) -> Any:
    """A name alone stands for a table with that name. So does a Problem, in a job that is given as a dict."""
    return {"name": value} if isinstance(value, str | Problem) else value


def is_written_out(problem: Mapping[str, Any]) -> bool:
    """Whether a [problem] table is the model itself, and not the options of a problem file."""
    if "name" in problem and canonical(str(problem["name"])) != WRITTEN_OUT:
        return "formula" in problem
    return bool(problem.keys() & {"formula", "limits", "solver"})


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def as_tables(value: Any) -> Any:
    return [as_table(item) for item in as_list(value)]
