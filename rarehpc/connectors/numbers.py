"""Numbers as solvers print them, Fortran's spellings included."""

import csv
import re

from rarehpc.errors import ModelError

# Fortran drops the letter from an exponent of three digits, and a minus sign may fill the space between two fields.
_REAL = re.compile(r"([-+]?(?:\d+\.\d*+|\.\d++))(?:[edq]([-+]?\d++)|([-+]\d{3}))?(?=[-+]|$)")
_SEPARATORS = re.compile(r",?\s+")  # a comma between digits may be a decimal one
_LEADING = re.compile(r"[-+]?(?:\*{3,}|(?:nan|inf(?:inity)?)\b|\d+,\d+|[.\d]++(?:[edq][-+]?\d++|[-+]\d{3}\b(?!\.))?)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:e[-+]?\d+)?")


def read_numbers(text: str) -> list[float]:
    """Raises ModelError unless the text is numbers alone."""
    numbers: list[float] = []
    for word in filter(None, _SEPARATORS.split(text.lower())):
        found = _in_word(word)
        if not found and "***" in word:
            raise ModelError("it printed asterisks, as Fortran does for a number too wide for its format; widen that")
        if not found and _DECIMAL_COMMA.fullmatch(word):
            raise ModelError(f"it printed {word!r}, not numbers alone; for decimal points, set LC_ALL=C")
        if not found:
            numbers = []
            break
        numbers += found
    if not numbers:
        raise ModelError(f"it printed {' '.join(text.split())[:100]!r}, not numbers alone; give a parse function")
    return numbers


def leading_number(text: str) -> float:
    """The one that the text starts with, after any space, `=` or `:`. A unit may follow it."""
    text = text.lstrip(" \t\n=:")
    match = _LEADING.match(text.lower())
    if match is None:
        raise ModelError(f"{' '.join(text.split())[:40]!r} stands where a number should")
    return read_numbers(match[0].rstrip(".") or ".")[0]  # it may end a sentence


def table_cells(line: str) -> list[float | str]:
    """The numbers and other words of a line, between semicolons, commas or spaces."""
    line = line.strip()
    has_spaced_numbers = re.search(r"[\d.]\s+[-+.\d]", line)  # a comma is then no separator of cells
    separator = ";" if ";" in line else "," if "," in line and not has_spaced_numbers else None
    split = next(csv.reader([line], delimiter=separator)) if separator else _SEPARATORS.split(line)
    words = [word.strip(' \t"') for word in split]
    while words and not words[-1]:
        words.pop()
    cells: list[float | str] = []
    for word in words:
        cells += _in_word(word.lower()) or [word]
    return cells


def is_numeric(cell: float | str) -> bool:
    """Also if it cannot be read: asterisks, or a decimal comma."""
    return isinstance(cell, float) or bool(re.fullmatch(r"\*{3,24}", cell) or _DECIMAL_COMMA.fullmatch(cell.lower()))


def _in_word(word: str) -> list[float]:
    try:
        return [float(word.replace("d", "e").replace("q", "e"))]
    except ValueError:
        pass
    numbers, position = [], 0
    while position < len(word):
        match = _REAL.match(word, position)
        if match is None:
            return []
        numbers.append(float(f"{match[1]}e{match[2] or match[3] or 0}"))
        position = match.end()
    return numbers
