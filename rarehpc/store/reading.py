"""Reading a store, also while a run writes to it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from rarehpc.store.layout import METHOD_LABELS, VARIABLES, Manifest, read_manifest

if TYPE_CHECKING:
    import xarray as xr


def open_results(store: str | os.PathLike[str]) -> "xr.Dataset":
    """The results on the dimensions `case` and `repetition`. Rows that are not `done` are missing."""
    return read_results(Path(store).expanduser(), VARIABLES)


def read_results(path: Path, names: Iterable[str]) -> "xr.Dataset":
    manifest = read_manifest(path)  # first, because it names what is wrong with a path
    return read_dataset(open_for_reading(path), manifest, names)


def read_dataset(root: zarr.Group, manifest: Manifest, names: Iterable[str]) -> "xr.Dataset":
    import xarray as xr

    done = read_variable(root, manifest, "done")  # first, because the writer sets it last
    variables = {"done": (VARIABLES["done"].dims, done)}
    for name in (name for name in names if name != "done"):
        values = read_variable(root, manifest, name).astype(object if VARIABLES[name].dtype is str else float)
        values[~done] = np.nan
        variables[name] = VARIABLES[name].dims, values
    coordinates: dict[str, tuple[Any, ...]] = {dim: (dim, np.arange(size)) for dim, size in manifest.sizes.items()}
    of_own_methods = {name for case in manifest.cases for name in case.options.get(METHOD_LABELS, ())}
    for name, labels in manifest.labels().items():
        coordinates[name] = "case", labels, {"of": "method"} if name in of_own_methods else {}
    attributes = {name: value for name, value in root.attrs.items() if name != "coordinates"}
    return xr.Dataset(variables, coordinates, attributes)


def open_for_reading(path: Path) -> zarr.Group:
    """Without consolidated metadata, which goes stale when a store grows."""
    return zarr.open_group(path, mode="r", use_consolidated=False)


def read_variable(root: zarr.Group, manifest: Manifest, name: str) -> np.ndarray:
    """In the manifest's shape, though the array may be a step behind or ahead of it."""
    variable = VARIABLES[name]
    dtype = np.dtypes.StringDType() if variable.dtype is str else variable.dtype
    values = np.full(manifest.shape(variable), variable.fill, dtype=dtype)
    array = root.get(name)
    if isinstance(array, zarr.Array):
        shared = tuple(map(slice, map(min, values.shape, array.shape)))
        values[shared] = array[shared]
    return values
