"""Writing a store. Only the holder of its lock may."""

import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from rarehpc.errors import InputError
from rarehpc.store.case_texts import write_case_texts
from rarehpc.store.durable import PARTIAL, DurableStore, sync_folder
from rarehpc.store.failures import write_failures
from rarehpc.store.layout import (
    FLAT_KEYS,
    FORMAT_VERSION,
    MANIFEST_GROUP,
    RUN_GROUP,
    VARIABLES,
    Manifest,
    read_manifest,
)
from rarehpc.store.reading import read_variable
from rarehpc.store.solves import SolveWriter


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def ensure_store(path: Path, seed: int) -> None:
    """Create an empty store in one step, unless one is there. Anything else in its place is refused."""
    if is_vacant(path):
        draft = path.with_name(f".rarehpc-{uuid.uuid4().hex[:8]}{PARTIAL}")
        try:
            (draft / RUN_GROUP).mkdir(parents=True)
            root = zarr.create_group(DurableStore(draft), attributes={"format_version": FORMAT_VERSION})
            root.create_group(RUN_GROUP)
            root.create_group(MANIFEST_GROUP, attributes=Manifest(seed).to_json())
            draft.rename(path)
            sync_folder(path.parent)
        except (NotADirectoryError, PermissionError) as error:
            raise InputError(f"Cannot create the store {path}: {error.strerror}. Give another path.") from None
        except OSError:
            if is_vacant(path):  # otherwise another run was quicker
                raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    read_manifest(path)
    if not (path / RUN_GROUP / "zarr.json").exists():  # users may delete it
        (path / RUN_GROUP).mkdir(exist_ok=True)
        zarr.open_group(DurableStore(path)).create_group(RUN_GROUP)


class Store:
    def __init__(self, path: Path) -> None:
        for leftover in (path / RUN_GROUP).glob(f"*{PARTIAL}"):
            leftover.unlink()
        self.path, self.manifest = path, read_manifest(path)
        self._root = zarr.open_group(DurableStore(path), mode="r+", use_consolidated=False)
        self._arrays: dict[str, Any] = {}
        self.solves = SolveWriter(self._root)

    def commit(self, manifest: Manifest, attributes: Mapping[str, Any]) -> None:
        """Adopt a manifest with at least the present cases and repetitions, and grow the arrays to it."""
        self.manifest = manifest
        self._write_manifest(is_laid_out=False)
        self._root.update_attributes(dict(attributes))
        for name, variable in VARIABLES.items():
            if name in self._root:
                self._array(name).resize(manifest.shape(variable))
            else:
                self._root.create_array(
                    name,
                    shape=manifest.shape(variable),
                    chunks=variable.chunks,
                    dtype=variable.dtype,
                    fill_value=variable.fill,
                    dimension_names=variable.dims,
                    chunk_key_encoding=FLAT_KEYS,
                )
        for dim, size in manifest.sizes.items():
            self._write_coordinate(dim, dim, np.arange(size))
        for name, values in manifest.labels().items():
            self._write_coordinate(name, "case", values)
        self._root.update_attributes({"coordinates": " ".join(manifest.labels())})
        self._write_manifest(is_laid_out=True)

    def read(self, name: str) -> np.ndarray:
        return read_variable(self._root, self.manifest, name)

    def write(self, cases: Sequence[int], repetitions: Sequence[int], rows: Sequence[Mapping[str, Any]]) -> None:
        """Store whole rows. `done` goes last, so a row that has it is complete."""
        where = np.array(cases), np.array(repetitions)
        for name, variable in VARIABLES.items():
            if name == "calls_per_level":
                levels = np.arange(self.manifest.sizes["level"])
                calls = [[*row[name], *[0] * (len(levels) - len(row[name]))] for row in rows]
                self._array(name).vindex[where[0][:, None], where[1][:, None], levels] = np.array(calls)
            elif name != "done":
                dtype = object if variable.dtype is str else variable.dtype
                self._array(name).vindex[where] = np.array([row[name] for row in rows], dtype=dtype)
        self._array("done").vindex[where] = True

    def write_failures(self, case: int, samples: int, results: Mapping[int, Any]) -> None:
        write_failures(self._root, case, self.manifest.sizes["repetition"], samples, results)

    def write_texts(self, group: str, contents: Mapping[int, Mapping[str, Any]]) -> None:
        if contents:
            write_case_texts(self._root, group, self.manifest.sizes["case"], contents)

    def reopen_rows(self, rows: np.ndarray) -> None:
        """Unmark the rows of a mask, before they are written again."""
        if rows.any():
            self._array("done").vindex[rows.nonzero()] = False

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._root[name]
        return self._arrays[name]

    def _write_manifest(self, is_laid_out: bool) -> None:
        self.manifest.is_laid_out = is_laid_out
        self._root[MANIFEST_GROUP].update_attributes(self.manifest.to_json())

    def _write_coordinate(self, name: str, dim: str, values: np.ndarray) -> None:
        is_text = values.dtype == object
        if name in self._root:
            present = np.asarray(self._root[name][:])  # type: ignore[index]
            if list(map(repr, present.tolist())) == list(map(repr, values.tolist())):
                return  # readers see no gap when a run only resumes
        array = self._root.create_array(
            name,
            shape=values.shape,
            chunks=(2**20 if dim == "repetition" else 2**14,),
            dtype=str if is_text else values.dtype,
            dimension_names=[dim],
            chunk_key_encoding=FLAT_KEYS,
            overwrite=True,
        )
        array[:] = values
