"""Numbers as solvers print them, Fortran's spellings included."""

import re

from rarehpc.errors import ModelError

# Fortran drops the letter from an exponent of three digits, and a minus sign may fill the space between two fields.
_REAL = re.compile(r"([-+]?(?:\d+\.\d*+|\.\d++))(?:[edq]([-+]?\d++)|([-+]\d{3}))?(?=[-+]|$)")
_SEPARATORS = re.compile(r",?\s+")  # a comma between digits may be a decimal one


def read_numbers(text: str) -> list[float]:
    """Raises ModelError unless the text is numbers alone."""
    numbers: list[float] = []
    for word in filter(None, _SEPARATORS.split(text.lower())):
        found = _in_word(word)
        if not found and "***" in word:
            raise ModelError("it printed asterisks, as Fortran does for a number too wide for its format; widen that")
        if not found:
            numbers = []
            break
        numbers += found
    if not numbers:
        raise ModelError(f"it printed {' '.join(text.split())[:100]!r}, not numbers alone; give a parse function")
    return numbers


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
