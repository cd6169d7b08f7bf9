"""The kept solves as users read them, also while a run adds to them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rarehpc.errors import InputError
from rarehpc.store.layout import read_manifest
from rarehpc.store.reading import open_for_reading
from rarehpc.store.solves import ERROR, HEAD, CaseSolves, is_component, read_notes, read_solves

if TYPE_CHECKING:
    import pandas as pd

_FIRST = ["case", "repetition", "level"]


def open_solves(store: str | os.PathLike[str], case: int | None = None) -> "pd.DataFrame":
    """The kept solves of all cases, or of one: a row each, in the order in which they came.

    The columns are `case`, `repetition`, `level`, each input by its name, `g`, a system's components `g[0]`, `g[1]`,
    ..., `seconds` and `error`. A random field has a column for each of its terms.
    """
    import pandas as pd

    return pd.concat(solve_frames(Path(store).expanduser(), case), ignore_index=True)


def solve_frames(path: Path, case: int | None = None) -> Iterator["pd.DataFrame"]:
    """Parts of that table, with the same columns. There is at least one."""
    import pandas as pd

    count, root = len(read_manifest(path).cases), open_for_reading(path)
    if case is not None and case not in range(count):
        raise InputError(f"{path} has no case {case!r}. `rarehpc summary` lists its cases.")
    if count and not read_notes(root).get("cases"):
        raise InputError(f"{path} keeps no solves. Set keep_solves = true in the job before it runs.")
    chosen = {number: solves for number, solves in read_solves(root).items() if case in (None, number)}
    names = dict.fromkeys(name for solves in chosen.values() for name in solves.values.columns[len(HEAD) :])
    inputs = [name for name in names if not (name.startswith("_") or is_component(name))]
    columns = [*_FIRST, *inputs, "g", *filter(is_component, names), "seconds", "error"]
    if not any(len(solves.values) for solves in chosen.values()):
        yield pd.DataFrame(columns=columns)
    for number, solves in chosen.items():
        for frame in _frames(solves):
            yield frame.assign(case=number).reindex(columns=columns).astype(dict.fromkeys(_FIRST, int))


def _frames(solves: CaseSolves) -> Iterator["pd.DataFrame"]:
    import pandas as pd

    messages = np.array([*solves.errors.read(), ""], dtype=object)
    for chunk in solves.values.chunks():
        errors = messages[np.nan_to_num(chunk[:, ERROR], nan=-1).astype(int)]
        yield pd.DataFrame(chunk, columns=solves.values.columns).assign(error=errors)
