"""The text of a table's cells, and the numbers in them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from rarehpc.errors import InputError

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_MARK_NAMES = {".": "point", ",": "comma"}
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type ASCII
# Such as FAILED, ***, Err:502, #DIV/0! or 1.#QNAN; but not <0.01 or (1.5), which say something of a value.
_WORD = re.compile(r"(?!=)(\D*|[#*]*\s*[^\W\d]{3}.*|-?1\.#\w+)", re.DOTALL)


class Row(NamedTuple):
    place: str  # such as "line 7"
    cells: list[str]


class StoredNumber(str):
    """The text of a cell that a workbook holds as a number. It says nothing of the decimal mark in typed cells."""


def tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip(" \t\r\n\x1a")
    visible = (letter for letter in unicodedata.normalize("NFC", cell) if unicodedata.category(letter) != "Cf")
    return "".join(visible).translate(_FULL_WIDTH).strip()


def starts_with_number(cell: str) -> bool:
    """Or with a spreadsheet's formula for one."""
    return re.match(r"[-+\N{MINUS SIGN}\N{EN DASH}]?[.,]?\d|=[^=\s]", cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell that is no number says that there is none."""
    return _WORD.fullmatch(cell) is not None


def decimal_mark(name: str, rows: Iterable[Row], is_point_usual: bool) -> str:
    """1,234 alone may be a thousand times 1.234. Another cell, such as 0,5, settles it for the whole table."""
    proofs: dict[str, str] = {}
    doubt = ""
    for place, cells in rows:
        for cell in cells:
            last = max(".,", key=cell.rfind)
            if last not in cell or last in proofs or isinstance(cell, StoredNumber):
                continue
            if not re.fullmatch(r"(?=.*\d)[\W\deEdD]+", cell):
                continue
            if not _is_grouped(cell, re.escape(last)):
                proofs[last] = f"{cell!r} in {place}"
            elif not (doubt or (last == "." and is_point_usual)):
                doubt = f"{place}: {cell!r} has either a decimal {_MARK_NAMES[last]} or a separator of thousands"
    if len(proofs) > 1:
        raise InputError(f"{name}: {proofs['.']} has a decimal point, but {proofs[',']} has a comma. Use one of them.")
    if doubt and not proofs:
        raise InputError(f"{name}, {doubt}. Write it with more or fewer decimals, or without the separator.")
    return next(iter(proofs), ".")


def read_number(cell: str, mark: str) -> float:
    """NaN for a blank. Raises ValueError for any other text."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    if cell.lower() in _BLANKS:
        return math.nan
    text = cell.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    whole, _, fraction = text.partition(mark)
    if not whole.lstrip("+-").isdigit():
        separator = r"[\s'\u2019" + ("," if mark == "." else ".") + "]"
        if _is_grouped(whole, separator):
            whole = re.sub(separator, "", whole)
        elif "." in whole:
            raise ValueError
    text = f"{whole}.{fraction}" if mark in text else whole
    return float(text.replace("D", "e").replace("d", "e"))  # Fortran prints 1.5D+03


def _is_grouped(digits: str, separator: str) -> bool:
    return re.fullmatch(rf"\W?[1-9]\d{{0,2}}({separator}\d{{3}})+", digits) is not None
