"""Which of a table's rows is its header, and which of its cells name the wanted columns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from rarehpc.errors import InputError
from rarehpc.job.tables.cells import Row, starts_with_number, tidy

COMMENT_MARKS = "#%!/"
_ROWS_ABOVE_HEADER = 100
_SHOWN_NAMES = 12
_BRACKETS = r"\[[^\]]*\]|\{[^}]*\}|\((?:[^()]|\([^()]*\))*\)"
# R [MPa], R(MPa), R / MPa, R in MPa, or the unit after a comma or a line break. In x[1] and x(1), it is an index.
_WITH_UNIT = re.compile(rf"(.+?)(?:(?:\s+|(?!.\d+.$))(?:{_BRACKETS})|(?:\s*[/,\n]|\s+in\s)\s*(.+))", re.DOTALL)
_LONGEST_TITLE = 200


class Fit(NamedTuple):
    """How well a row does as the header. The larger is the better."""

    needed: int = 0
    without_unit: int = 0
    named: int = 0


class Wanted:
    """The columns to read. In those of `results`, a word stands for no value. The `unitless` have no unit.

    With `has_other_names`, a column v beside the wanted V is taken for another quantity, and not for V again.
    """

    def __init__(
        self,
        needed: Sequence[str],
        optional: Sequence[str],
        results: Sequence[str],
        unitless: Sequence[str],
        has_other_names: bool = False,
    ) -> None:
        self.needed, self.results, self._has_other_names = needed, set(results), has_other_names
        self._names = {tidy(name): name for name in [*needed, *optional]}
        self._loose = set(map(_loosely, self._names))
        self._loose_needed, self._unitless = set(map(_loosely, needed)), set(unitless)

    def fit(self, cells: Sequence[str]) -> Fit:
        cells = [self._without_mark(cell) for cell in cells]
        plain = self._loose.intersection(map(_loosely, cells))
        named = plain | self._loose.intersection(_loosely(self._without_unit(cell)) for cell in cells)
        return Fit(len(named & self._loose_needed), len(plain), len(named))

    def find_header(self, rows: Iterable[Row]) -> tuple[Fit, int]:
        """With its number. Of two rows with the same names, the longer is a sentence about them."""
        found = [
            (self.fit(cells), -len(cells), -row) for row, (_, cells) in enumerate(islice(rows, _ROWS_ABOVE_HEADER))
        ]
        fit, _, row = max(found, default=(Fit(), 0, 0))
        return fit, -row

    def is_header(self, cells: Sequence[str]) -> bool:
        return self.fit(cells).needed == len(self._loose_needed)

    def is_another_header(self, cells: Sequence[str]) -> bool:
        """For a row among the data, as where files were joined."""
        return not any(map(starts_with_number, cells)) and self.is_header(cells)

    def no_header(self, name: str) -> InputError:
        return InputError(f"{name} has no header with the columns {listed(self.needed)}. Add a line that names them.")

    def locate(self, header: Sequence[str], place: str) -> dict[str, int]:
        """An exact name goes first, so that inputs such as h and H are told apart, and one with a unit goes last."""
        cells = [*map(self._without_mark, header[:1]), *map(self._without_quote, header[1:])]
        if self._has_other_names:
            cells = self._without_namesakes(cells)
        where = _match(cells, self._names, header, place)
        rest = {text: name for text, name in self._names.items() if name not in where and name not in self._unitless}
        taken = {*where.values()}
        bare = ["" if index in taken else self._without_unit(cell) for index, cell in enumerate(cells)]
        where |= _match(["" if self._names.get(cell) in where else cell for cell in bare], rest, header, place)
        if missing := [name for name in self.needed if name not in where]:
            raise InputError(
                f"{place}: there is no column {listed(missing)}. The header has {listed(header)}. Name each column as "
                "the problem does, with any unit in brackets, and save a file with accents as UTF-8."
            )
        return where

    def _without_namesakes(self, cells: list[str]) -> list[str]:
        bare = [cell if cell in self._names else self._without_unit(cell) for cell in cells]
        exact = set(bare).intersection(self._names)
        loose = set(map(_loosely, exact))
        return [
            "" if name not in exact and _loosely(name) in loose else cell
            for name, cell in zip(bare, cells, strict=True)
        ]

    def _without_mark(self, cell: str) -> str:
        return cell if cell in self._names else self._without_quote(cell.lstrip(COMMENT_MARKS + " \t"))

    def _without_quote(self, cell: str) -> str:
        """The one that keeps a spreadsheet from taking a name for a formula."""
        return cell[1:] if cell not in self._names and cell.startswith("'") and cell[1:] in self._names else cell

    def _without_unit(self, cell: str) -> str:
        found = _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST_TITLE else None
        is_ratio = found and found[2] and tidy(found[2]) in self._names and "/" in cell
        return found[1] if found and not is_ratio else cell


def _match(cells: Sequence[str], names: dict[str, str], header: Sequence[str], place: str) -> dict[str, int]:
    unmatched: dict[str, list[str]] = {}
    for text in names.keys() - set(cells):
        unmatched.setdefault(_loosely(text), []).append(names[text])
    alike = set(map(_loosely, names))
    where: dict[str, int] = {}
    for index, cell in enumerate(cells):
        meant = [names[cell]] if cell in names else unmatched.get(_loosely(cell), [])
        if len(meant) > 1:
            raise InputError(f"{place}: {cell!r} can mean {' or '.join(sorted(meant))}. Spell it as one of them.")
        if (meant and meant[0] in where) or (not meant and _loosely(cell) in alike):
            raise InputError(
                f"{place}: the column {header[index]!r} stands twice, but for letter case or its unit. Rename or "
                "remove one."
            )
        if meant:
            where[meant[0]] = index
    return where


def _loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold())


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:_SHOWN_NAMES]))
    return f"{shown}, ..." if len(names) > _SHOWN_NAMES else shown
