"""A limit that is a Python function of one point, computed at many."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.connectors.parameters import NamedCall
from rarehpc.errors import InputError

_FEWEST_AT_ONCE = 200  # points; for fewer, the check costs as much as the loop
_SPREAD_CHECKS = 12
_ROUNDING = 1e-10


class FunctionLimit:
    """Called as an ArrayFormula is: the last axis of each value, and of the result, is the points."""

    def __init__(self, function: Callable[..., Any], inputs: Collection[str]) -> None:
        self._call = NamedCall(function, inputs, "the function")
        if self._call.takes_all or not self._call.names:
            raise InputError("name each input and output that it needs as a parameter, as in lambda drift: ...")
        self.names, self.defaults = self._call.names, list(self._call.defaults)

    def __call__(self, values: Mapping[str, Floats], count: int) -> Floats:
        # Comparisons and Python's own min and max would pass over a NaN.
        is_blank = np.any([np.isnan(values[name]).reshape(-1, count).all(axis=0) for name in self.names], axis=0)
        if not is_blank.any():
            return self._at_all({name: values[name] for name in self.names}, count)
        if is_blank.all():
            return np.full(count, np.nan)
        found = self._at_all({name: values[name][..., ~is_blank] for name in self.names}, int(np.sum(~is_blank)))
        margins = np.full((*found.shape[:-1], count), np.nan)
        margins[..., ~is_blank] = found
        return margins

    def _at_all(self, values: dict[str, Floats], count: int) -> Floats:
        margins = self._in_one_call(values, count) if count >= _FEWEST_AT_ONCE else None
        return self._one_by_one(values, np.arange(count)) if margins is None else margins

    def _in_one_call(self, values: dict[str, Floats], count: int) -> Floats | None:
        """Most functions of one point also work along a further axis. None unless this one shows that it does."""
        try:
            margins = np.array(self._call({name: value.copy().view(_AtPoints) for name, value in values.items()}))
        except Exception:
            return None
        if margins.dtype.kind not in "fiu" or margins.shape[-1:] != (count,) or not margins.size:
            return None
        checked = _varied_points([margins, *values.values()], count)
        expected, found = self._one_by_one(values, checked), margins[..., checked]
        tolerance = _ROUNDING * np.median(np.nan_to_num(np.abs(expected)))
        agrees = found.shape == expected.shape and np.allclose(found, expected, _ROUNDING, tolerance, equal_nan=True)
        return margins if agrees else None

    def _one_by_one(self, values: dict[str, Floats], points: Indices) -> Floats:
        copies = [np.moveaxis(value, -1, 0)[points] for value in values.values()]
        returned = [self._at(dict(zip(values, point, strict=True))) for point in zip(*copies, strict=True)]
        shape = next((np.shape(margin) for margin in returned if margin is not np.nan), ())
        margins = np.array([np.full(shape, np.nan) if margin is np.nan else margin for margin in returned])
        if margins.dtype.kind not in "fiu":
            wrong = next(margin for margin in returned if np.asarray(margin).dtype.kind not in "fiu")
            raise InputError(f"it returned {wrong!r}, and must return a margin that is <= 0 at failure")
        return np.moveaxis(margins, 0, -1)

    def _at(self, point: dict[str, Any]) -> Any:
        """Where `math` raises, a formula has NaN."""
        try:
            return self._call(point)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ArithmeticError) or str(error).startswith(("math domain", "expected a")):
                return np.nan
            raise


def _varied_points(arrays: list[Floats], count: int) -> Indices:
    """Some from all over, and those where each array is least and greatest."""
    points = np.linspace(0, count - 1, _SPREAD_CHECKS).astype(np.intp).tolist()
    for array in arrays:
        rows = array.reshape(-1, count)
        points += [int(rows.min(axis=0).argmin()), int(rows.max(axis=0).argmax())]
    return np.unique(points)


class _AtPoints(np.ndarray):
    """A reduction of all elements, as by np.max or .sum(), leaves the last axis, which is the points."""

    def _axes(self, axis: Any) -> Any:
        return tuple(range(self.ndim - 1)) if axis is None else axis

    def max(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return super().max(self._axes(axis), **options)

    def min(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return super().min(self._axes(axis), **options)

    def sum(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return super().sum(self._axes(axis), **options)

    def mean(self, axis: Any = None, **options: Any) -> Any:  # type: ignore[override]
        return super().mean(self._axes(axis), **options)
