"""The kept solves as users read them, also while a run adds to them."""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rarehpc.errors import InputError
from rarehpc.store.layout import read_manifest
from rarehpc.store.reading import open_for_reading
from rarehpc.store.solves import ERROR, HEAD, CaseSolves, component_columns, is_component, read_notes, read_solves
from rarehpc.validation import unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_FIRST, _LAST = ["case", "repetition", "level"], ["seconds", "error"]
_NUMBERS_AT_ONCE = 2**20  # of long outputs


def open_solves(store: str | os.PathLike[str], case: int | None = None) -> "pd.DataFrame":
    """The kept solves of all cases, or of one: a row each, in the order in which they came.

    The columns are `case`, `repetition`, `level`, each input by its name, a solver's outputs such as `shear` and
    `drift[0]`, `g`, each limit's margin or a system's components `g[0]`, `g[1]`, ..., `seconds` and `error`. A random
    field has a column for each of its terms. `open_output` reads an output of more than 100 values.
    """
    import pandas as pd

    return pd.concat(solve_frames(Path(store).expanduser(), case), ignore_index=True)


def open_output(store: str | os.PathLike[str], name: str, case: int | None = None) -> "xr.DataArray":
    """One output of a solver, along the dimension `solve`, whose places are the rows of `open_solves(store, case)`.

    A long one is read only as far as it is used.
    """
    import dask.array as da
    import xarray as xr

    chosen = _chosen(Path(store).expanduser(), case)[0]
    shape = _shape_of(name, list(chosen.values()))
    parts = []
    for solves in chosen.values():
        output, count = solves.outputs.kept.get(name), len(solves.values)
        if output is None or not count:
            parts.append(da.full((count, *shape), np.nan))
        elif output.array is not None:
            parts.append(da.from_zarr(solves.outputs.array(name))[:count])
        else:
            blocks = (solves.outputs_at([name], rows, np.empty(0, int)) for rows in solves.values.chunks())
            parts += [da.from_array(block[name]) for block in blocks]
    values = da.concatenate(parts)
    dims = ["solve", *(f"{name}_{axis}" for axis in range(len(shape)))]
    return xr.DataArray(values, {"solve": np.arange(len(values))}, dims, name)


def solve_frames(path: Path, case: int | None = None, long_outputs: Sequence[str] = ()) -> Iterator["pd.DataFrame"]:
    """Parts of the table of `open_solves`, with the same columns. There is at least one."""
    import pandas as pd

    chosen, limits = _chosen(path, case)
    for name in long_outputs:
        _shape_of(name, list(chosen.values()))
    inputs, outputs = [], []
    for solves in chosen.values():
        before_results = takewhile(lambda name: not is_component(name), solves.values.columns[len(HEAD) :])
        inputs += [name for name in before_results if not name.startswith("_")]
        shown = [one for name, one in solves.outputs.kept.items() if one.array is None or name in long_outputs]
        outputs += [column for one in shown for column in one.columns]
    taken = {*_FIRST, *_LAST, *inputs, *(column.partition("[")[0] for column in outputs)}
    margins = {number: _margin_columns(solves, limits.get(number, []), taken) for number, solves in chosen.items()}
    results = [name for names in margins.values() for name in names.values()]
    columns = list(dict.fromkeys([*_FIRST, *inputs, *outputs, "g", *results, *_LAST]))
    if not any(len(solves.values) for solves in chosen.values()):
        yield pd.DataFrame(columns=columns)
    for number, solves in chosen.items():
        for frame in _frames(solves, long_outputs):
            frame = frame.rename(columns=margins[number]).reindex(columns=columns).assign(case=number)
            yield frame.astype(dict.fromkeys(_FIRST, int))


def _chosen(path: Path, case: int | None) -> tuple[dict[int, CaseSolves], dict[int, list[str]]]:
    """With the names of each case's limits."""
    cases, root = read_manifest(path).cases, open_for_reading(path)
    if case is not None and case not in range(len(cases)):
        raise InputError(f"{path} has no case {case!r}. `rarehpc summary` lists its cases.")
    notes = read_notes(root).get("cases", {})
    if cases and not notes:
        raise InputError(f"{path} keeps no solves. Set keep_solves = true in the job before it runs.")
    solves = {number: one for number, one in read_solves(root).items() if case in (None, number)}
    return solves, {number: notes.get(record.key, {}).get("limits", []) for number, record in enumerate(cases)}


def _shape_of(name: str, cases: list[CaseSolves]) -> tuple[int, ...]:
    shapes = {tuple(solves.outputs.kept[name].shape) for solves in cases if name in solves.outputs.kept}
    if len(shapes) > 1:
        raise InputError(f"The output {name} has the shapes {sorted(shapes)} in different cases. Choose one case.")
    if not shapes:
        names = list(dict.fromkeys(name for solves in cases for name in solves.outputs.kept))
        raise InputError(unknown("output", name, names) if names else "These solves have no outputs of a solver.")
    return shapes.pop()


def _margin_columns(solves: CaseSolves, limits: list[str], taken: set[str]) -> dict[str, str]:
    """What each component of a table is called in a frame. A lone limit named g is there already."""
    if not limits:
        return {name: name for name in filter(is_component, solves.values.columns)}
    names = [f"margin_{name}" if name in taken or name == "g" or name in HEAD else name for name in limits]
    return {} if limits == ["g"] else dict(zip(component_columns(len(names)), names, strict=True))


def _frames(solves: CaseSolves, long_outputs: Sequence[str]) -> Iterator["pd.DataFrame"]:
    import pandas as pd

    messages = np.array([*solves.errors.read(), ""], dtype=object)
    long = {name: one for name, one in solves.outputs.kept.items() if one.array is not None and name in long_outputs}
    columns = [*solves.values.columns, *(column for one in long.values() for column in one.columns)]
    size = max(_NUMBERS_AT_ONCE // (1 + sum(math.prod(one.shape) for one in long.values())), 1)
    for number, chunk in enumerate(solves.values.chunks()):
        for start in range(0, len(chunk), size):
            rows = chunk[start : start + size]
            arrays = solves.outputs_at(long, rows, solves.values.first_row(number) + start + np.arange(len(rows)))
            values = np.hstack([rows, *(array.reshape(len(rows), -1) for array in arrays.values())])
            errors = messages[np.nan_to_num(rows[:, ERROR], nan=-1).astype(int)]
            yield pd.DataFrame(values, columns=columns).assign(error=errors)
