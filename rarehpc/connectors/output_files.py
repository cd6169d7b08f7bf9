"""Named outputs that are read from a program's files, by a pattern or by column."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from rarehpc.connectors.numbers import is_numeric, leading_number, read_numbers, table_cells
from rarehpc.errors import InputError, ModelError
from rarehpc.validation import Settings, check, encoding_of, unknown


def _compilable(pattern: str) -> str:
    if "\b" in pattern:
        raise ValueError("In double quotes \\b is a backspace. Use single quotes in TOML, and r'...' in Python.")
    try:
        re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"It is no regular expression: {error}. Write \\( for a plain bracket.") from None
    return pattern


_Cells = list[float | str]
_Pattern = Annotated[str, Field(min_length=1), AfterValidator(_compilable)]


class Reading(Settings):
    """Where one output stands. `after` skips the file up to the last line that matches it."""

    file: Annotated[str, Field(min_length=1)] = "stdout.txt"
    after: _Pattern | None = None
    pattern: _Pattern | None = None
    match: Literal["first", "last", "all"] = "last"
    column: int | str | Annotated[list[int | str], Field(min_length=1)] | None = None
    row: int | None = None
    default: Annotated[float, Field(allow_inf_nan=True)] | None = None

    @model_validator(mode="after")
    def _has_one_way(self) -> Self:
        if (self.pattern is None) == (self.column is None):
            raise ValueError("give either pattern, a regular expression, or column, a number from 0 or a heading.")
        if ("row" if self.column is None else "match") in self.model_fields_set:
            raise ValueError("row goes with column, and match with pattern. Use the other one.")
        return self

    def read(self, text: str) -> Any:
        """Raises ModelError, with the rest of a sentence on the file."""
        try:
            marked_line = ""
            if self.after is not None:
                mark = _matches(self.after, text)[-1]
                start = text.rfind("\n", 0, mark.start()) + 1
                marked_line, _, rest = text[start:].partition("\n")
                text = text[mark.end() :] if self.column is None else rest
            return self._by_pattern(text) if self.column is None else self._by_column(marked_line, text.splitlines())
        except _NotFound:
            if self.default is None:
                raise
            return self.default

    def _by_pattern(self, text: str) -> Any:
        matches = _matches(str(self.pattern), text)
        if self.match != "all":
            return _numbers_of(matches[0 if self.match == "first" else -1])
        found = list(map(_numbers_of, matches))
        if len(set(map(np.shape, found))) > 1:
            raise ModelError("its matches have unequally many numbers")
        return np.array(found)

    def _table(self, lines: list[str]) -> tuple[list[_Cells], list[_Cells]]:
        """Its other lines, and its rows, which start with a number. After a mark, it ends at its first other line."""
        others: list[_Cells] = []
        rows: list[_Cells] = []
        for cells in filter(None, map(table_cells, lines)):
            numbers = [is_numeric(cell) for cell in cells if cell != ""]
            is_title = not rows and len(numbers) > 1 and not any(numbers[1:])  # such as "2 bays"
            if numbers[0] and not is_title:
                rows.append(cells)
            elif rows and self.after is not None:
                break
            else:
                others.append(cells)
        if not rows:
            raise _NotFound("it has no rows of numbers" + (f" after {self.after!r}" if self.after else ""))
        for cells in others:
            if len(cells) == len(rows[0]) > 2 and all(map(is_numeric, cells[1:])):
                raise ModelError(f"a line is like a row, but starts with {cells[0]!r}; mark the table with after")
        return others, rows

    def _by_column(self, marked_line: str, lines: list[str]) -> Any:
        wanted: list[Any] = self.column if isinstance(self.column, list) else [self.column]
        others, rows = self._table(lines)
        titles = [table_cells(marked_line), *others]
        if self.row is not None:
            if not -len(rows) <= self.row < len(rows):
                raise _NotFound(f"it has {len(rows)} rows, so no row {self.row}; they count from 0")
            rows = [rows[self.row]]
        columns = [one if isinstance(one, int) else _column_headed(one, titles, len(rows[0])) for one in wanted]
        table = np.array([[_cell(cells, column) for column in columns] for cells in rows])
        return table[slice(None) if self.row is None else 0, slice(None) if isinstance(self.column, list) else 0]


class OutputReader:
    """A `parse` function, from a description of each output: a pattern, or a table of a Reading's keys."""

    def __init__(self, outputs: Mapping[str, Any]) -> None:
        if not (isinstance(outputs, Mapping) and outputs):
            raise InputError('outputs must map names to patterns or tables, as in {"stress": "max stress ="}.')
        self._readings = {}
        for name, given in outputs.items():
            if not isinstance(given, str | Mapping):
                raise InputError(f"outputs.{name} = {given!r} is not allowed. Use a pattern, or a table with column.")
            keys = {"pattern": given} if isinstance(given, str) else given
            self._readings[name] = check(Reading, keys, f"outputs.{name}")

    def __str__(self) -> str:
        keys = {name: one.model_dump(exclude_defaults=True).items() for name, one in self._readings.items()}
        return "\n".join(f"{name}: {', '.join(f'{k} = {value}' for k, value in own)}" for name, own in keys.items())

    def __call__(self, folder: Path, _: Mapping[str, Any]) -> dict[str, Any]:
        texts: dict[str, str] = {}
        outputs = {}
        for name, reading in self._readings.items():
            try:
                if reading.file not in texts:
                    texts[reading.file] = _text_of(folder, reading.file)
                outputs[name] = reading.read(texts[reading.file])
            except ModelError as error:
                raise ModelError(f"for {name} in {reading.file}, {str(error).rstrip('.')}") from None
        return outputs


class _NotFound(ModelError):
    pass


def _text_of(folder: Path, name: str) -> str:
    try:
        data = (folder / name).read_bytes()
    except OSError:
        names = sorted(path.name for path in folder.iterdir())
        raise ModelError(f"there is an {unknown('file', name, names)}") from None
    return "\n".join(data.decode(encoding_of(data), errors="replace").splitlines())


def _matches(pattern: str, text: str) -> list[re.Match[str]]:
    if matches := list(re.finditer(pattern, text, re.MULTILINE)):
        return matches
    hint = "; write \\( for a plain bracket" if pattern in text else ""
    raise _NotFound(f"nothing matches '{pattern}'{hint}")


def _numbers_of(match: re.Match[str]) -> Any:
    """Those in its groups or, if it has none, the one that follows it."""
    if not match.re.groups:
        return leading_number(match.string[match.end() : match.end() + 200])
    numbers = read_numbers(" ".join(filter(None, match.groups())))
    return numbers[0] if len(numbers) == 1 else np.array(numbers)


def _column_headed(name: str, titles: list[_Cells], width: int) -> int:
    for cells in reversed(titles):
        headings = [cell for cell in (str(cell).lstrip("#% ") for cell in cells) if cell]
        if name in headings and len(headings) == width:
            return headings.index(name)
        if name in headings:
            raise ModelError(f"{len(headings)} headings stand over {width} columns; give the column's number, from 0")
    words = [str(cell) for cells in titles[-3:] for cell in cells if str(cell).strip("-=")]
    raise ModelError(f"there is an {unknown('heading', name, words)}" if words else "the table has no headings")


def _cell(cells: _Cells, column: int) -> float:
    if not -len(cells) <= column < len(cells):
        raise ModelError(f"a row has {len(cells)} columns, so no column {column}; they count from 0")
    cell = cells[column]
    return cell if isinstance(cell, float) else read_numbers(cell)[0]  # which says why it is no number
