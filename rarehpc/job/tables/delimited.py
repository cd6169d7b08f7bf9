"""A table in a text file: its encoding, its delimiter, and whether each line has the header's cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import dropwhile, islice, pairwise

from rarehpc.errors import InputError
from rarehpc.job.tables.cells import Row, starts_with_number, tidy
from rarehpc.job.tables.header import COMMENT_MARKS, Wanted
from rarehpc.job.tables.sheet import Sheet, data_rows, read_sheet
from rarehpc.validation import encoding_of

_SPACES = " "  # any run of spaces and tabs
_DELIMITERS = (",", ";", "\t", "|", _SPACES)
_WORD_WITH_UNIT = re.compile(r"[^\t]+(?:\t[\[({][^\])}]*[\])}]+)?")


def read_delimited(name: str, data: bytes, wanted: Wanted) -> Sheet:
    text = _decoded(data)
    headers = {delimiter: wanted.find_header(_candidates(name, text, delimiter)) for delimiter in _DELIMITERS}
    delimiter = max(headers, key=lambda one: headers[one][0])
    if not headers[delimiter][0].named:
        raise wanted.no_header(name)
    header = next(islice(_candidates(name, text, delimiter), headers[delimiter][1], None))
    delimiter = _delimiter_of_body(name, text, header, delimiter)
    try:
        header, body = _table(name, text, header, delimiter, wanted)
    except InputError as refusal:
        if delimiter != "\t":
            raise
        try:  # the tabs may only align the columns
            header, body = _table(name, text, Row(header.place, list(filter(None, header.cells))), _SPACES, wanted)
        except InputError:
            raise refusal from None
    return read_sheet(name, header, body, wanted, is_point_usual=delimiter in (",", _SPACES))


def _decoded(data: bytes) -> str:
    """A wrong guess changes no number, and a name that it spoils is reported as missing."""
    try:
        return data.decode(encoding_of(data))
    except UnicodeDecodeError:
        return "".join(map(_decoded_line, data.splitlines(keepends=True)))


def _decoded_line(line: bytes) -> str:
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _split(name: str, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = io.StringIO(text.replace("\t", " ") if delimiter == _SPACES else text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = list(map(tidy, raw))
            if delimiter == _SPACES:
                cells = [cell for cell in cells if cell]
            if any(cells):
                yield Row(f"line {reader.line_num}", cells)
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Save it as CSV, and close each quote.") from None


def _candidates(name: str, text: str, delimiter: str) -> Iterator[Row]:
    """Each row as a header. Between spaces, a unit in brackets belongs to the name before it."""
    for row in _split(name, text, delimiter):
        if delimiter != _SPACES:
            yield row
        elif re.search(r"[,;|]", "".join(row.cells)):
            yield Row(row.place, [])
        else:
            yield _with_units_joined(row)


def _with_units_joined(row: Row) -> Row:
    return Row(row.place, [cell.replace("\t", " ") for cell in _WORD_WITH_UNIT.findall("\t".join(row.cells))])


def _below(name: str, text: str, header: Row, delimiter: str) -> Iterator[Row]:
    return islice(dropwhile(lambda row: row.place != header.place, _split(name, text, delimiter)), 1, None)


def _delimiter_of_body(name: str, text: str, header: Row, of_header: str) -> str:
    """A header that was typed, as for numpy.savetxt, may have another delimiter than the numbers."""

    def first_numbers(delimiter: str) -> list[str]:
        return next((cells for _, cells in _below(name, text, header, delimiter) if starts_with_number(cells[0])), [])

    cells = first_numbers(of_header)
    if not cells or (len(cells) > 1 and not cells[0].endswith((",", ";"))):
        return of_header
    length = sum(bool(cell.strip(COMMENT_MARKS)) for cell in header.cells)
    return next((other for other in _DELIMITERS if len(first_numbers(other)) == length), of_header)


def _table(name: str, text: str, header: Row, delimiter: str, wanted: Wanted) -> tuple[Row, list[Row]]:
    rows = _below(name, text, header, delimiter)
    if delimiter == _SPACES:
        rows = (_with_units_joined(row) if wanted.is_another_header(row.cells) else row for row in rows)
    body = data_rows(name, header, (row for row in rows if not _is_comment(row.cells, wanted)), wanted)
    header = _aligned(header, body, delimiter, wanted)
    if delimiter == _SPACES:
        body = [_without_remark(row, len(header.cells)) for row in body]
    _check_lengths(name, header, body, delimiter, wanted)
    return header, body


def _is_comment(cells: list[str], wanted: Wanted) -> bool:
    """Not every # starts one: a spreadsheet writes #DIV/0! for a number, and a run may be called #12."""
    if cells[0].partition(" ")[0] not in ("#", "%", "//"):
        return False
    return not (wanted.is_another_header(cells) and len(cells) <= wanted.fit(cells).named + 1)


def _aligned(header: Row, body: list[Row], delimiter: str, wanted: Wanted) -> Row:
    """A lone # starts a comment or heads the rows' numbers, and R and pandas give those numbers no heading."""
    place, names = header
    firsts = [row.cells[0] for row in body]
    is_numbered = all(map(str.isdecimal, firsts)) and all(int(a) < int(b) for a, b in pairwise(firsts))
    lengths = {len(row.cells) for row in body}
    if names[0] and not names[0].strip(COMMENT_MARKS):
        if delimiter == _SPACES:
            is_column = is_numbered and lengths == {len(names)}
        else:
            is_column = is_numbered or max(lengths, default=0) >= len(names)
        return header if is_column else Row(place, names[1:])
    counts_rows = len(body) > 2 and is_numbered and firsts[0] in ("0", "1") and int(firsts[-1]) <= len(body)
    is_longer = lengths == {len(names) + 1} and all(row.cells[-1] for row in body)
    return Row(place, ["", *names]) if counts_rows and is_longer and wanted.fit(names[:1]).named else header


def _without_remark(row: Row, length: int) -> Row:
    """Between spaces, a comment at the end of a line or a text in the last column comes apart into words."""
    place, cells = row
    if len(cells) <= length:
        return row
    if cells[length].startswith("#"):
        return Row(place, cells[:length])
    if not starts_with_number(cells[length - 1]):
        return Row(place, [*cells[: length - 1], " ".join(cells[length - 1 :])])
    return row


def _check_lengths(name: str, header: Row, body: list[Row], delimiter: str, wanted: Wanted) -> None:
    length = len(header.cells)
    least = 1 + max(wanted.locate(header.cells, f"{name}, {header.place}").values())
    if delimiter == _SPACES:  # a blank leaves no trace there, and the numbers after it would move up
        numbers = (at for row in body for at in range(least, len(row.cells)) if starts_with_number(row.cells[at]))
        least = min(1 + max(numbers, default=least - 1), length)
    for place, cells in body:
        if any(cells[length:]) or len(cells) < least:
            fix = "With decimal commas, separate the cells by semicolons."
            if delimiter != ",":
                fix = "Write nan for a value that is missing, and put names with spaces in quotes."
            raise InputError(
                f"{name}, {place}: it has {len(cells)} cells, but the header has {length}. Complete or remove the "
                f"line. {fix}"
            )
