"""The failure samples of a study. Each case has a group of its own, since inputs differ between cases."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from rarehpc.errors import InputError
from rarehpc.store.layout import FLAT_KEYS, read_manifest
from rarehpc.store.reading import open_for_reading, read_variable

if TYPE_CHECKING:
    import xarray as xr

_GROUP = "failures"
_DIMS = {
    "failure_samples": ("repetition", "sample", "input"),
    "failure_weights": ("repetition", "sample"),
    "design_point": ("repetition", "input"),
    "importance": ("repetition", "driver"),
}
_CHUNK_NUMBERS = 2**18


def write_failures(root: zarr.Group, case: int, repetitions: int, samples: int, rows: Mapping[int, Any]) -> None:
    """`rows` maps repetitions to results. Call before they are marked done."""
    described = {number: row for number, row in rows.items() if row.design_point is not None}
    if not described:
        return
    first = next(iter(described.values()))
    labels = {"input": list(first.design_point), "driver": sorted(first.importance)}
    group = root.require_group(_GROUP).require_group(str(case))
    for dim, names in labels.items():
        if dim not in group or not group[dim].attrs.get("is_complete"):
            _write_names(group, dim, names)
    sizes = {"repetition": repetitions, "sample": samples} | {dim: len(names) for dim, names in labels.items()}
    for name, dims in _DIMS.items():
        array = _grown(group, name, tuple(sizes[dim] for dim in dims))
        block = np.full((len(described), *array.shape[1:]), math.nan)
        for place, row in zip(block, described.values(), strict=True):
            value = getattr(row, name)
            value = [value[label] for label in labels[dims[1]]] if isinstance(value, dict) else value
            if value is not None:
                place[: len(value)] = value
        array.oindex[np.array(list(described))] = block


def open_failures(store: str | os.PathLike[str], case: int = 0) -> "xr.Dataset":
    """The failure samples, weights, design points and importance of one case, in physical units."""
    import xarray as xr

    path = Path(store).expanduser()
    manifest, root = read_manifest(path), open_for_reading(path)
    done = read_variable(root, manifest, "done")
    group: Any = root.get(f"{_GROUP}/{case}")
    if group is None or "importance" not in group:
        raise InputError(f"{path} has no failure samples of case {case}. Set keep_samples in the job before it runs.")
    # Arrays grow one after another, so one may be a step ahead.
    rows = min(done.shape[1], *(group[name].shape[0] for name in _DIMS))
    samples = min(group[name].shape[1] for name in ("failure_samples", "failure_weights"))
    data = {name: (dims, group[name][:rows, : samples if "sample" in dims else None]) for name, dims in _DIMS.items()}
    labels = {dim: group[dim][:].astype(object) for dim in ("input", "driver")}
    dataset = xr.Dataset(data, {"repetition": np.arange(rows), **labels})
    return dataset.where(xr.DataArray(done[case, :rows], dims="repetition"))


def _write_names(group: zarr.Group, dim: str, names: Sequence[str]) -> None:
    array = group.create_array(
        dim, shape=(len(names),), dtype=str, dimension_names=[dim], chunk_key_encoding=FLAT_KEYS, overwrite=True
    )
    array[:] = np.array(names, dtype=object)
    array.update_attributes({"is_complete": True})


def _grown(group: zarr.Group, name: str, shape: tuple[int, ...]) -> Any:
    array: Any = group.get(name)
    if array is None:
        return group.create_array(
            name,
            shape=shape,
            chunks=(max(_CHUNK_NUMBERS // math.prod(shape[1:]), 1), *shape[1:]),
            dtype="f8",
            fill_value=math.nan,
            dimension_names=_DIMS[name],
            chunk_key_encoding=FLAT_KEYS,
        )
    if (wanted := tuple(map(max, array.shape, shape))) != array.shape:
        array.resize(wanted)
    return array
