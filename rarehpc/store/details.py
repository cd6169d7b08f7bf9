"""What a report shows of each case beyond its row: its inputs, and what its first repetition found."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import zarr

from rarehpc.store.layout import FLAT_KEYS

_GROUP, _ARRAY = "details", "text"
_CASES_IN_A_FILE = 32


def write_details(root: zarr.Group, cases: int, details: Mapping[int, Mapping[str, Any]]) -> None:
    """`details` is by the number of the case. Call before its row is marked done."""
    group = root.require_group(_GROUP)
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
    texts = [json.dumps(one, separators=(",", ":")) for one in details.values()]
    array.oindex[np.array(list(details))] = np.array(texts, dtype=object)


def read_details(root: zarr.Group, cases: Iterable[int]) -> dict[int, dict[str, Any]]:
    """Of those among the cases that have any."""
    array: Any = root.get(f"{_GROUP}/{_ARRAY}")
    present = [] if array is None else [case for case in cases if case < array.shape[0]]
    texts = array.oindex[np.array(present)].tolist() if present else []
    return {case: json.loads(text) for case, text in zip(present, texts, strict=True) if text}
