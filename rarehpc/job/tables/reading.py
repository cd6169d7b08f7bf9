"""A table from what the user gave: a DataFrame, a text file or a workbook."""

import os
import re
from pathlib import Path
from typing import Any

from rarehpc.errors import InputError
from rarehpc.job.tables.cells import Row, tidy
from rarehpc.job.tables.delimited import read_delimited
from rarehpc.job.tables.header import Wanted
from rarehpc.job.tables.sheet import Sheet, data_rows, read_sheet
from rarehpc.job.tables.workbook import read_workbook
from rarehpc.job.text import read_start
from rarehpc.validation import user_path

MOST_BYTES = 2**26
_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = (_ZIP, b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"\x89HDF", b"PAR1", b"MATLAB ")


def read_table(source: Any, argument: str, wanted: Wanted, folder: Path) -> Sheet:
    """`argument` is the name under which the user gave `source`."""
    if isinstance(source, str | os.PathLike):
        return _read_file(user_path(os.fspath(source), folder), wanted)
    import pandas as pd

    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"{argument} must be a pandas.DataFrame or the path of a CSV file or workbook, not a "
            f"{type(source).__name__}."
        )
    header = Row("its columns", [tidy(str(label)) for label in source.columns.get_level_values(0)])
    rows = (Row(f"row {label!r}", [tidy(str(cell)) for cell in cells]) for label, *cells in source.itertuples())
    return read_sheet(argument, header, data_rows(argument, header, rows, wanted), wanted, is_point_usual=True)


def _read_file(path: Path, wanted: Wanted) -> Sheet:
    """In runs.xlsx#March, what follows the # is the title of a sheet."""
    title = None
    if found := re.fullmatch(r"(.+?\.xls[xm])#(.+)", path.name, re.IGNORECASE):
        path, title = path.with_name(found[1]), found[2]
    data = read_start(path, MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES // 2**20} MiB, the limit. Keep fewer rows or columns.")
    if data.startswith(_ZIP) and b"xl/workbook.xml" in data:
        return read_workbook(str(path), data, title, wanted)
    if data.startswith(_OTHER_FORMATS):
        raise InputError(
            f"{path} is an archive, a binary file, or a workbook that is damaged, has a password or is not .xlsx. "
            "Save the table as CSV or .xlsx."
        )
    return read_delimited(str(path), data, wanted)
