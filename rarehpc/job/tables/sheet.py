"""The numbers in the wanted columns, from a header and the rows below it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, dropwhile, islice

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.job.tables.cells import Row, decimal_mark, is_word, read_number, starts_with_number
from rarehpc.job.tables.header import COMMENT_MARKS, Wanted

MOST_ROWS = 20_000
_UNIT_WITH_DIGITS = re.compile(r"1|1/\D.*|10\^.*")


@dataclass(frozen=True)
class Sheet:
    """The wanted columns that a table has. A blank cell is NaN, and so are the results of a row in `words`."""

    name: str
    header: list[str]
    places: list[str]
    columns: dict[str, Floats]
    titles: dict[str, str]  # of those columns, as the header has them
    words: dict[int, str]  # by row, what stands in the place of a result, such as "g = 'FAILED'"

    def error(self, row: int | np.integer, text: str) -> InputError:
        return InputError(f"{self.name}, {self.places[row]}: {text}")


def data_rows(name: str, header: Row, rows: Iterable[Row], wanted: Wanted) -> list[Row]:
    """Without the units below the header, repeats of both, remarks, and text below the table."""
    where = wanted.locate(header.cells, f"{name}, {header.place}")
    headings = [header.cells]

    def is_heading(row: Row) -> bool:
        cells = [row.cells[at] for at in where.values() if at < len(row.cells) and row.cells[at]]
        if is_units := (not cells or _holds_units(cells)) and not wanted.is_another_header(row.cells):
            headings.append(row.cells)
        return is_units

    def is_data(row: Row) -> bool:
        if not wanted.is_another_header(row.cells):
            is_remark = row.cells[0].startswith(tuple(COMMENT_MARKS)) and not _has_number(row)
            return not (is_remark or row.cells in headings)
        if wanted.locate(row.cells, f"{name}, {row.place}") != where:
            raise InputError(
                f"{name}, {row.place}: this is a second header, with the columns in other places than in "
                f"{header.place}. Give all rows one order of columns."
            )
        return False

    body = list(islice(filter(is_data, dropwhile(is_heading, rows)), MOST_ROWS + 1))
    if len(body) > MOST_ROWS:
        raise InputError(f"{name} has more than {MOST_ROWS:,} rows, the limit. Keep those with g nearest to 0.")
    last = max((number for number, row in enumerate(body) if _has_number(row)), default=len(body))
    return body[: last + 1]


def _has_number(row: Row) -> bool:
    return any(map(starts_with_number, row.cells))


def _holds_units(cells: list[str]) -> bool:
    """A 1 is the unit of a ratio, but ones alone are values."""
    is_number = [starts_with_number(cell) or re.search(r"\d[.,]\d", cell) is not None for cell in cells]
    return not all(is_number) and all(map(_UNIT_WITH_DIGITS.fullmatch, compress(cells, is_number)))


def read_sheet(name: str, header: Row, body: list[Row], wanted: Wanted, is_point_usual: bool) -> Sheet:
    """A row that is too short has blanks at its end."""
    where = wanted.locate(header.cells, f"{name}, {header.place}")
    where = {column: where[column] for column in sorted(where, key=lambda column: column not in wanted.results)}
    rows = [Row(place, [cells[at] if at < len(cells) else "" for at in where.values()]) for place, cells in body]
    mark = decimal_mark(name, rows, is_point_usual)
    columns = {column: np.full(len(rows), np.nan) for column in where}
    titles = {column: " ".join(header.cells[at].lstrip(COMMENT_MARKS).split()) for column, at in where.items()}
    sheet = Sheet(name, header.cells, [row.place for row in rows], columns, titles, {})
    for row, (_, cells) in enumerate(rows):
        for column, cell in zip(where, cells, strict=True):  # the results come first
            try:
                columns[column][row] = read_number(cell, mark)
            except ValueError:
                shown = f"{column} = {cell[:50]!r}"
                if not (is_word(cell) and (column in wanted.results or row in sheet.words)):
                    raise sheet.error(row, f"{shown} {_why_no_number(cell)}") from None
                sheet.words.setdefault(row, shown)
    for column in wanted.results.intersection(columns):
        columns[column][list(sheet.words)] = np.nan
    return sheet


def _why_no_number(cell: str) -> str:
    if cell.startswith("="):
        return "is a formula without its result. Recalculate the table in a spreadsheet program, and save it again."
    return "is not a number. Write it plainly, as in -1.5 and with no unit, or remove the row."
