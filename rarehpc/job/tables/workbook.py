"""A table in an Excel workbook."""

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from rarehpc.errors import InputError, describe
from rarehpc.job.tables.cells import Row, StoredNumber, tidy
from rarehpc.job.tables.header import Wanted, listed
from rarehpc.job.tables.sheet import MOST_ROWS, Sheet, data_rows, read_sheet


def read_workbook(name: str, data: bytes, title: str | None, wanted: Wanted) -> Sheet:
    """From the sheet with that `title`, or else from the only one that has the needed columns."""
    sheets = _sheets(name, data)
    if title is not None and title not in sheets:
        raise InputError(f"{name} has no sheet {title!r}. Name one of {listed(list(sheets))}.")
    headers = {one: wanted.find_header(rows) for one, rows in sheets.items() if title in (None, one)}
    if not any(fit.named for fit, _ in headers.values()):
        raise wanted.no_header(name)
    complete = [one for one, (fit, row) in headers.items() if fit.named and wanted.is_header(sheets[one][row].cells)]
    if len(complete) > 1:
        raise InputError(
            f"{name}: the sheets {listed(complete)} all have the columns of a table of solves. Say which one to "
            f'read, as in "{name}#{complete[0]}".'
        )
    title = max(headers, key=lambda one: headers[one][0])
    header, *below = sheets[title][headers[title][1] :]
    name = f"{name}, sheet {title!r}"
    return read_sheet(name, header, data_rows(name, header, below, wanted), wanted, is_point_usual=False)


def _sheets(name: str, data: bytes) -> dict[str, list[Row]]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f'{name} is a workbook, and reading one needs openpyxl. Run `pip install openpyxl` (the extra "excel"), '
            "or save the sheet as CSV."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no numbers
            results = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = load_workbook(io.BytesIO(data), read_only=True)
            return {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in results.worksheets}
    except Exception as error:  # a damaged file fails in zipfile, in the XML parser or in openpyxl
        raise InputError(f"Cannot read the workbook {name}: {describe(error)}. Save it again, or as CSV.") from None


def _rows(results: Any, formulas: Any) -> list[Row]:
    """A formula stands in the place of its result where no program has calculated that."""
    rows = list(islice(_filled_rows(results, formulas), 2 * MOST_ROWS))
    calculated = [result.value for _, pairs in rows for result, formula in pairs if formula.data_type == "f"]
    are_placeholders = len(calculated) > 1 and all(value == 0 for value in calculated)  # as XlsxWriter leaves them

    def text(result: Any, formula: Any) -> str:
        if formula.data_type == "f" and (are_placeholders or (result.value is None and result.data_type == "n")):
            return formula.value if isinstance(formula.value, str) else "=..."
        if type(result.value) in (int, float):
            return StoredNumber(result.value)
        return "" if result.value is None else tidy(str(result.value))

    return [Row(f"row {number}", [text(*pair) for pair in pairs]) for number, pairs in rows]


def _filled_rows(results: Any, formulas: Any) -> Iterator[tuple[int, list[tuple[Any, Any]]]]:
    for sheet in results, formulas:
        sheet.reset_dimensions()  # some programs state them wrongly
    for number, (cells, sources) in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        if any(cell.value is not None for cell in sources):
            yield number, list(zip(cells, sources, strict=True))
