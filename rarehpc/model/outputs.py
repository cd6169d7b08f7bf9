"""A solver's named outputs at many points, and their way through rows of plain numbers."""

import math
from collections.abc import Sequence

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError

Outputs = dict[str, Floats]  # the first axis is the points; NaN where a solve has no value


def stack_outputs(blocks: Sequence[Outputs], counts: Sequence[int] | None = None) -> Outputs:
    """The points of several blocks. Where a block lacks an output, or has only NaN for it, it gets NaN.

    `counts` are the blocks' numbers of points, which an empty block does not show.
    """
    if counts is None:
        counts = [len(next(iter(block.values()), ())) for block in blocks]
    stacked = {}
    for name in dict.fromkeys(name for block in blocks for name in block):
        shape = _common_shape(name, [block[name] for block in blocks if name in block])
        stacked[name] = np.concatenate(
            [
                block[name] if name in block and block[name].shape[1:] == shape else np.full((count, *shape), np.nan)
                for block, count in zip(blocks, counts, strict=True)
            ]
        )
    return stacked


def _common_shape(name: str, parts: list[Floats]) -> tuple[int, ...]:
    shapes = list(dict.fromkeys(part.shape[1:] for part in parts))
    if len(shapes) == 1:
        return shapes[0]
    with_values = list(dict.fromkeys(part.shape[1:] for part in parts if not np.isnan(part).all()))
    if len(with_values) > 1:
        raise changed_shape(name, *with_values[:2])
    return with_values[0] if with_values else max(shapes, key=len)


def changed_shape(name: str, before: tuple[int, ...], now: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"The output {name} had shape {before} in one solve and {now} in another. It must always have the same shape: "
        "interpolate it to fixed points, or return its peak."
    )


def pack(outputs: Outputs, names: Sequence[str], count: int | None = None) -> Floats:
    """A row for each point that describes itself: for each name the number of axes, the shape, and the values.

    A point with no value at all gets a row of NaN. With none of the outputs, that is one column for `count` points.
    """
    count = len(next(iter(outputs.values()), ())) if count is None else count
    if not any(name in outputs for name in names):
        return np.full((count, min(len(names), 1)), np.nan)
    parts, has_value = [], np.zeros(count, bool)
    for name in names:
        values = outputs.get(name, np.full(count, np.nan))
        flat = values.reshape(count, math.prod(values.shape[1:]))
        parts += [np.tile([values.ndim - 1.0, *values.shape[1:]], (count, 1)), flat]
        has_value |= ~np.isnan(flat).all(axis=1)
    rows = np.hstack(parts)
    rows[~has_value] = np.nan
    return rows


def unpack(rows: Floats, names: Sequence[str]) -> Outputs:
    """The inverse of `pack`. A row that does not start with a number gives NaN; with only such rows, there is {}."""
    is_waiting = np.isfinite(rows[:, 0]) if len(names) and rows.shape[1] else np.zeros(len(rows), bool)
    blocks: list[Outputs] = [{}]
    places = [np.flatnonzero(~is_waiting)]
    while is_waiting.any():  # more than once only where a lone NaN stood for an array
        first = rows[is_waiting.argmax()]
        headers, spans = _layout(first, names)
        alike = np.flatnonzero(is_waiting & (rows[:, headers] == first[headers]).all(axis=1))
        blocks.append({name: rows[alike, span].reshape(len(alike), *shape) for name, (span, shape) in spans.items()})
        places.append(alike)
        is_waiting[alike] = False
    order = np.argsort(np.concatenate(places))
    return {name: values[order] for name, values in stack_outputs(blocks, list(map(len, places))).items()}


def _layout(row: Floats, names: Sequence[str]) -> tuple[list[int], dict[str, tuple[slice, tuple[int, ...]]]]:
    """The columns that describe the row, and for each output its columns and its shape."""
    headers: list[int] = []
    spans, position = {}, 0
    for name in names:
        start = position + 1 + int(row[position])
        shape = tuple(map(int, row[position + 1 : start]))
        headers += range(position, start)
        position = start + math.prod(shape)
        spans[name] = slice(start, position), shape
    return headers, spans
