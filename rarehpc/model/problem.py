"""A limit state of standard normal inputs, on one level or a hierarchy of them."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError, describe
from rarehpc.validation import unknown

LimitState = Callable[[Floats], Any]
_NAN_VALUES = {"raise": math.nan, "fail": -math.inf, "safe": math.inf}


@dataclass(frozen=True)
class Level:
    """One fidelity of a model. `g` sees the first `dim` inputs; `cost` is per call, in any common unit.

    `gradient` takes what `g` takes, and gives a row of derivatives for each point.
    """

    g: LimitState
    dim: int
    cost: float = 1.0
    gradient: LimitState | None = None

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise InputError(f"g must be a function of the inputs, not {self.g!r}.")
        if not (self.gradient is None or callable(self.gradient)):
            raise InputError(f"gradient must be a function of the inputs, not {self.gradient!r}.")
        if not isinstance(self.dim, Integral) or self.dim < 1:
            raise InputError(f"dim = {self.dim!r} is not allowed. Use the number of inputs, a whole number >= 1.")
        if not isinstance(self.cost, Real) or not 0 < self.cost < math.inf:
            raise InputError(f"cost = {self.cost!r} is not allowed. Use a number > 0.")


@dataclass(frozen=True)
class Shape:
    """All that an estimator knows of a problem: each level's dimension, and cost relative to the finest."""

    dims: tuple[int, ...]
    costs: tuple[float, ...]
    has_gradient: tuple[bool, ...]

    @property
    def dim(self) -> int:
        return self.dims[-1]

    @property
    def finest(self) -> int:
        return len(self.dims) - 1


class Problem:
    """The event g(U) <= 0 for a standard normal vector U.

    Give `g` and `dim`, or `levels` from coarsest to finest. `g` maps an (n, dim) array to n values or,
    with `vectorized=False`, one point to one value. `on_nan` says what a NaN means: an error, a failure
    or a safe point. `reference` is the known probability, if any, and `reference_source` its origin.
    `files` names the data that g reads, so that a study notices when one changes.
    """

    def __init__(
        self,
        g: LimitState | None = None,
        dim: int | None = None,
        *,
        levels: Sequence[Level] | None = None,
        gradient: LimitState | None = None,
        vectorized: bool = True,
        on_nan: Literal["raise", "fail", "safe"] = "raise",
        reference: float | None = None,
        reference_source: str = "",
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        if levels is None and g is not None and dim is not None:
            levels = [Level(g, dim, gradient=gradient)]
        elif levels is None or g is not None or dim is not None or gradient is not None:
            raise InputError("Give either Problem(g, dim=...) or Problem(levels=[Level(g, dim, cost), ...]).")
        self.levels = tuple(levels)
        if not self.levels or not all(isinstance(level, Level) for level in self.levels):
            raise InputError("levels must be a list of at least one rarehpc.Level(g, dim, cost).")
        if any(coarse.dim > fine.dim for coarse, fine in pairwise(self.levels)):
            raise InputError("A level has fewer inputs than the one before. List them from coarsest to finest.")
        if on_nan not in _NAN_VALUES:
            raise InputError(unknown("on_nan", on_nan, _NAN_VALUES))
        if reference is not None and not (isinstance(reference, Real) and 0 <= reference <= 1):
            raise InputError(f"reference = {reference!r} is not allowed. Use a probability, >= 0 and <= 1.")
        self.vectorized = vectorized
        self.on_nan = on_nan
        self.files = tuple(map(Path, [files] if isinstance(files, str | os.PathLike) else files))
        self.reference = reference
        self.reference_source = reference_source

    @property
    def dim(self) -> int:
        """The number of inputs of the finest level."""
        return int(self.levels[-1].dim)

    def __repr__(self) -> str:
        return f"Problem(dim={self.dim}, levels={len(self.levels)}, reference={self.reference})"

    def evaluate(self, u: ArrayLike, level: int = -1) -> Floats:
        """g at the rows of `u`, in standard normal space. Level 0 is the coarsest and -1 the finest."""
        chosen, points = self._select(u, level)
        if len(points) == 0:
            return np.empty(0)
        values = self._call(chosen.g, points)
        missing = np.isnan(values)
        if self.on_nan == "raise" and missing.any():
            shown = np.array2string(points[missing.argmax()], separator=", ", threshold=20, max_line_width=999)
            raise ModelError(
                f'g returned NaN at u = {shown}. Fix the model, or give the Problem on_nan="fail" or '
                'on_nan="safe" to say what such points mean.'
            )
        return np.where(missing, _NAN_VALUES[self.on_nan], values)

    def evaluate_gradient(self, u: ArrayLike, level: int = -1) -> Floats:
        """The derivatives of g with respect to u, one row per point, where the level has a `gradient`."""
        chosen, points = self._select(u, level)
        if chosen.gradient is None:
            raise InputError("This level has no gradient. Give one as Problem(..., gradient=...).")
        own = points.copy()
        try:
            rows = np.asarray(chosen.gradient(own) if self.vectorized else [*map(chosen.gradient, own)], dtype=float)
        except (Exception, SystemExit) as error:
            raise ModelError(f"gradient raised {describe(error)}") from error
        if rows.shape != points.shape:
            raise ModelError(f"gradient returned shape {rows.shape}. It must return a row per point, {points.shape}.")
        if self.on_nan == "raise" and np.isnan(rows).any():
            raise ModelError("gradient returned NaN. Fix it, or leave it out so that finite differences are used.")
        return rows

    def _select(self, u: ArrayLike, level: int) -> tuple[Level, Floats]:
        count = len(self.levels)
        if not -count <= level < count:
            raise InputError(f"level = {level} is not allowed. Use 0 to {count - 1}, or -1 for the finest.")
        chosen = self.levels[level]
        points = np.atleast_2d(np.asarray(u, dtype=float))
        if points.ndim != 2 or not chosen.dim <= points.shape[1] <= self.dim:
            raise InputError(f"u has shape {np.shape(u)}. This level needs shape (n, {chosen.dim}).")
        return chosen, points[:, : chosen.dim]

    def _call(self, g: LimitState, points: Floats) -> Floats:
        own = points.copy()  # g may write to its argument
        try:
            returned = np.asarray(g(own) if self.vectorized else [g(point) for point in own])
        except (Exception, SystemExit) as error:
            raise ModelError(f"g raised {describe(error)}") from error
        if returned.dtype.kind not in "fiu":
            raise ModelError(
                f"g returned values of type {returned.dtype}. It must return real numbers, <= 0 for failure."
            )
        if returned.shape not in [(len(points),), (len(points), 1)]:
            fix = " If g takes one point at a time, give the Problem vectorized=False." * self.vectorized
            raise ModelError(
                f"g returned shape {returned.shape} for {len(points)} points, not one value per point.{fix}"
            )
        return returned.astype(float).ravel()


def shape_of(problem: Problem) -> Shape:
    levels = problem.levels
    return Shape(
        dims=tuple(int(level.dim) for level in levels),
        costs=tuple(float(level.cost / levels[-1].cost) for level in levels),
        has_gradient=tuple(level.gradient is not None for level in levels),
    )
