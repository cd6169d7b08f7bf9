"""Reading a table of numbers as people save it. What can be read in two ways is refused, with its line."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.job.text import encoding_of, read_start

MOST_BYTES, MOST_ROWS = 2**26, 20_000
_DELIMITERS = ",;\t| "
_ROWS_ABOVE_HEADER = 100
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_MARK_NAMES = {".": "point", ",": "comma"}
_SHOWN_NAMES = 12
_Rows = list[tuple[str, list[str]]]  # the place of each, as in "line 7", and its cells


@dataclass(frozen=True)
class Sheet:
    """The wanted columns that a table has. A blank cell is NaN."""

    name: str
    places: list[str]
    columns: dict[str, Floats]

    def error(self, row: int | np.integer, text: str) -> InputError:
        return InputError(f"{self.name}, {self.places[row]}: {text}")


def read_csv(path: Path, needed: Sequence[str], optional: Sequence[str]) -> Sheet:
    text = _read_text(path)
    delimiter, header_row = _find_header(text, needed, optional, str(path))
    rows = islice(_split(text, delimiter, str(path)), header_row, None)
    place, header = next(rows)
    header[0] = header[0].lstrip("# ")  # as NumPy writes it
    if delimiter == " " and not header[0]:
        del header[0]
    body = [row for row in islice(rows, 2 * MOST_ROWS) if row[1] != header and not _is_comment(row[1])]
    where = _locate(header, needed, optional, f"{path}, {place}")
    for place, cells in body:
        if any(cells[len(header) :]) or len(cells) <= max(where.values()):
            raise InputError(
                f"{path}, {place}: it has {len(cells)} cells, but the header has {len(header)}. Complete or remove "
                "the line. With decimal commas, separate the cells by semicolons."
            )
    return _sheet(str(path), body, where, is_point_usual=delimiter in ", ")


def read_frame(frame: Any, name: str, needed: Sequence[str], optional: Sequence[str]) -> Sheet:
    where = _locate([_tidy(str(label)) for label in frame.columns], needed, optional, name)
    rows = frame.iloc[: MOST_ROWS + 1].itertuples()
    body = [(f"row {label!r}", [_tidy(str(cell)) for cell in cells]) for label, *cells in rows]
    return _sheet(name, body, where, is_point_usual=True)


def _read_text(path: Path) -> str:
    data = read_start(path, MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES // 2**20} MiB, the limit. Keep fewer rows or columns.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    try:
        return data.decode(encoding_of(data))
    except UnicodeDecodeError:  # a wrong guess changes no number, and a name that it spoils is reported as missing
        return data.decode("cp1252", errors="replace")


def _split(text: str, delimiter: str, name: str) -> Iterator[tuple[str, list[str]]]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = list(map(_tidy, raw))
            if delimiter == " ":
                cells = [cell for cell in cells if cell]
            if any(cells):
                yield f"line {reader.line_num}", cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Save it as CSV, and close each quote.") from None


def _is_comment(cells: list[str]) -> bool:
    """Not every # starts one: a spreadsheet writes #DIV/0! for a number, and a run may be called #12."""
    return cells[0].split()[:1] == ["#"]


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip(" \t\r\n\x1a")
    visible = (letter for letter in unicodedata.normalize("NFC", cell) if unicodedata.category(letter) != "Cf")
    return "".join(visible).strip()


def _loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold())


def _find_header(text: str, needed: Sequence[str], optional: Sequence[str], name: str) -> tuple[str, int]:
    """The delimiter and the row that give most of the wanted names."""
    wanted = set(map(_loosely, [*needed, *optional]))
    counts = {
        (delimiter, number): len(wanted & {_loosely(cell.lstrip("# ")) for cell in cells})
        for delimiter in _DELIMITERS
        for number, (_, cells) in enumerate(islice(_split(text, delimiter, name), _ROWS_ABOVE_HEADER))
        if delimiter != " " or not re.search(r"[,;|]", "".join(cells))
    }
    if not any(counts.values()):
        raise InputError(f"{name} has no header with the columns {_listed(needed)}. Add a line that names them.")
    return max(counts, key=lambda found: counts[found])


def _locate(header: list[str], needed: Sequence[str], optional: Sequence[str], place: str) -> dict[str, int]:
    """An exact name goes first, so that inputs such as h and H are told apart."""
    wanted = {_tidy(name): name for name in [*needed, *optional]}
    unmatched: dict[str, list[str]] = {}
    for name in wanted.keys() - set(header):
        unmatched.setdefault(_loosely(name), []).append(wanted[name])
    alike = {_loosely(name) for name in wanted}
    where: dict[str, int] = {}
    for index, cell in enumerate(header):
        names = [wanted[cell]] if cell in wanted else unmatched.get(_loosely(cell), [])
        if len(names) > 1:
            raise InputError(f"{place}: {cell!r} can mean {' or '.join(sorted(names))}. Spell it as one of them.")
        if (names and names[0] in where) or (not names and _loosely(cell) in alike):
            raise InputError(f"{place}: the column {cell!r} stands twice, but for letter case. Rename or remove one.")
        if names:
            where[names[0]] = index
    if missing := [name for name in needed if name not in where]:
        raise InputError(
            f"{place}: there is no column {_listed(missing)}. The header has {_listed(header)}. Name each column as "
            "the problem does, without a unit, and save a file with accents as UTF-8."
        )
    return where


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:_SHOWN_NAMES]))
    return f"{shown}, ..." if len(names) > _SHOWN_NAMES else shown


def _sheet(name: str, body: _Rows, where: dict[str, int], is_point_usual: bool) -> Sheet:
    if len(body) > MOST_ROWS:
        raise InputError(f"{name} has more than {MOST_ROWS:,} rows, the limit. Keep those with g nearest to 0.")
    mark = _decimal_mark(name, body, list(where.values()), is_point_usual)
    sheet = Sheet(name, [place for place, _ in body], {column: np.empty(len(body)) for column in where})
    for row, (_, cells) in enumerate(body):
        for column, index in where.items():
            try:
                sheet.columns[column][row] = _number(cells[index], mark)
            except ValueError:
                fix = "Write it without a unit, or remove the line."
                raise sheet.error(row, f"{column} = {cells[index][:50]!r} is not a number. {fix}") from None
    return sheet


def _is_grouped(digits: str, separator: str) -> bool:
    return re.fullmatch(rf"\W?[1-9]\d{{0,2}}({separator}\d{{3}})+", digits) is not None


def _decimal_mark(name: str, body: _Rows, indices: list[int], is_point_usual: bool) -> str:
    """1,234 alone may be a thousand times 1.234. Another cell, such as 0,5, settles it for the whole table."""
    proofs: dict[str, str] = {}
    doubt = ""
    for place, cells in body:
        for cell in (cells[index] for index in indices):
            last = max(".,", key=cell.rfind)
            if last not in cell or last in proofs or not re.fullmatch(r"[\W\deEdD]+", cell):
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


def _number(cell: str, mark: str) -> float:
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
