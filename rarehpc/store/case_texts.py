"""Groups that hold one JSON text for each case."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import zarr

from rarehpc.store.layout import FLAT_KEYS

DETAILS = "details"  # what a report shows beyond the rows: the inputs, and what the first repetition found
STATEMENTS = "statements"  # see model/statement.py
_ARRAY = "text"
_CASES_IN_A_FILE = 32


def write_case_texts(root: zarr.Group, name: str, cases: int, contents: Mapping[int, Mapping[str, Any]]) -> None:
    """`contents` is by the number of the case."""
    group = root.require_group(name)
    array: Any = group.get(_ARRAY)
    if array is None:
        array = group.create_array(
            _ARRAY,
            shape=(cases,),
            chunks=(_CASES_IN_A_FILE,),
            dtype=str,
            dimension_names=["case"],
            chunk_key_encoding=FLAT_KEYS,
        )
    if array.shape[0] < cases:
        array.resize((cases,))
    texts = [json.dumps(one, separators=(",", ":")) for one in contents.values()]
    array.oindex[np.array(list(contents))] = np.array(texts, dtype=object)


def read_case_texts(root: zarr.Group, name: str, cases: Iterable[int]) -> dict[int, dict[str, Any]]:
    """Of those among the cases that have one."""
    array: Any = root.get(f"{name}/{_ARRAY}")
    present = [] if array is None else [case for case in cases if case < array.shape[0]]
    texts = array.oindex[np.array(present)].tolist() if present else []
    return {case: json.loads(text) for case, text in zip(present, texts, strict=True) if text}
