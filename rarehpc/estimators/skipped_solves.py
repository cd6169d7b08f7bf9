"""Leaving out solves without a value, where on_nan or on_error is "missing".

A method that needs g at such a point gets the value of a neighbour instead. The neighbour is drawn by a
Crank-Nicolson step, which keeps the standard normal distribution, so it fails as often as the point itself would.
The steps grow until there is a value; the last resort is the value of a like solve. All that rests on one
assumption: that a breakdown says nothing about failure. The end of the run tests it.
"""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.latest_solves import LatestSolves
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, relay
from rarehpc.model.problem import Shape
from rarehpc.model.system import stack_components


@dataclass(frozen=True)
class SkippingSettings:
    steps: tuple[float, ...] = (1e-8, 1e-6, 1e-3, 0.03, 0.3, 1.0)  # in standard deviations
    harmless_step: float = 1e-6  # a longer one disturbs a finite difference
    long_step: float = 0.1  # a longer one goes across the slopes of g, or it would nearly always lead to safety
    most_tries: int = 6  # of one step at one point
    tries_to_repeat: int = 3  # a step is tried again while it gives a value once in so many tries
    tries_to_keep: int = 10  # and is dropped if it does not in so many
    most_counted: int = 10**6  # solves that enter the test
    near_shares: tuple[float, ...] = (0.1, 0.3, 0.7)  # the test also takes so many of the lowest g for "near failure"
    false_alarms: float = 0.01
    least_ratio: float = 1.5  # of the frequencies; the states of a Markov chain differ by less than that by chance


SKIPPING = SkippingSettings()


class SkippedSolves:
    """A step leaves the `fixed` variables alone: those that a method sets, such as a discrete state or a design."""

    def __init__(self, shape: Shape, trace: Trace, call_limit: CallLimit, fixed: Sequence[int]) -> None:
        self._shape, self._trace, self._call_limit = shape, trace, call_limit
        self._latest = {
            (level, outputs): LatestSolves(~np.isin(np.arange(dim), fixed))
            for level, dim in enumerate(shape.dims)
            for outputs in (False, True)
        }
        self._tries: Counter[float] = Counter()
        self._successes: Counter[float] = Counter()
        self._solves = sum(len(paid.points) for paid in trace.past.paid)
        self._count = sum(int(_has_no_value(paid.components).sum()) for paid in trace.past.paid)
        self._has_far_values = False  # from further away than a harmless step
        # For the test, of the points that the method chose: g there or nearby, and whether the solve had no value.
        self._g: list[float] = []
        self._broke_down: list[bool] = []

    def watch(self, estimator: Estimation) -> Estimation:
        return relay(estimator, self._answer)

    def conclude(self, estimate: Estimate) -> Estimate:
        if not self._count:
            return estimate
        self._trace.step("failed solves", count=self._count, probability=0.0)
        if self._has_far_values and estimate.design_point is not None and math.isnan(estimate.cov):
            self._trace.warn("Slopes were taken across solves without a value, and may be far off. Use auto.")
        share = self._count / self._solves
        counted = f"The model gave no value in {self._count:,} of its solves ({share:.1%}), which are left out."
        if shares := _shares_if_uneven(np.array(self._g), np.array(self._broke_down, bool)):
            self._trace.warn(
                f"{counted} They are more frequent near failure ({shares[0]:.0%} of the solves) than elsewhere "
                f"({shares[1]:.0%}). If they are a sign of failure, the estimate is too low, and "
                '"bound" in place of "missing" shows by how much at most.'
            )
        else:
            self._trace.warn(f"{counted} Nothing shows that they are more frequent near failure.")
        return estimate

    def _answer(self, request: Request) -> Asking[Floats]:
        asked = replace(request, tolerant=True, components=not request.gradient)
        points, latest = request.points, self._latest[request.level, request.outputs]
        rows = yield from self._solve(asked)
        broke_down = _has_no_value(rows)
        if not request.gradient:
            latest.add(points, rows, self._shape.g_of(rows))
        if broke_down.any() and not request.tolerant:
            rows = yield from self._from_neighbours(asked, rows, latest)
        if request.gradient:
            return rows
        filled, is_left = rows, _has_no_value(rows)
        if is_left.any() and len(latest):
            filled = _with_rows(rows, is_left, latest.most_alike(points[is_left]))
            self._has_far_values |= not request.tolerant
        elif is_left.any() and not request.tolerant:
            yield Request(points[is_left][:1], request.level)  # strictly, for the model's own error
            raise ModelError("The model gave no value in its first solves. It works now, so run again.")
        if request.level == self._shape.finest and len(self._g) < SKIPPING.most_counted:
            self._g += self._shape.g_of(filled).tolist()
            self._broke_down += broke_down.tolist()
        rows = rows if request.tolerant else filled
        return rows if request.components else self._shape.g_of(rows)

    def _solve(self, request: Request) -> Asking[Floats]:
        rows = yield request
        self._solves += len(rows)
        self._count += int(_has_no_value(rows).sum())
        return rows

    def _from_neighbours(self, request: Request, rows: Floats, latest: LatestSolves) -> Asking[Floats]:
        """As far as the budget goes."""
        spare, slopes = self._call_limit.spare(len(rows)), cache(latest.slopes)
        for number, (step, tried) in enumerate(product(SKIPPING.steps, range(SKIPPING.most_tries))):
            wanted = np.flatnonzero(_has_no_value(rows))[: int(min(len(rows), spare))]
            if not len(wanted):
                break
            patience = SKIPPING.tries_to_repeat if tried else SKIPPING.tries_to_keep
            if self._tries[step] >= patience * (1 + self._successes[step]):
                continue
            points = request.points[wanted, : len(latest.is_free)]
            moves = ((math.sqrt(1 - step**2) - 1) * points + step * _normals(points, number)) * latest.is_free
            if step > SKIPPING.long_step:
                moves -= moves @ slopes().T @ slopes()
            found = yield from self._solve(replace(request, points=points + moves))
            rows, spare = _with_rows(rows, wanted, found), spare - len(wanted)
            self._call_limit.charge(len(wanted))
            self._trace.past = replace(self._trace.past, checks=self._trace.past.checks + len(wanted))
            self._tries[step] += len(wanted)
            self._successes[step] += int((~_has_no_value(found)).sum())
            self._has_far_values |= step > SKIPPING.harmless_step
        return rows


def _has_no_value(rows: Floats) -> np.ndarray:
    """By the first column: a row is NaN as a whole, but an output beside the components may be so on its own."""
    return np.isnan(rows[:, 0])


def _normals(points: Floats, number: int) -> Floats:
    """They depend on the point alone, so that a replay draws the same. The points of a finite difference share them."""
    seeds = [zlib.crc32(np.round(100 * point).astype(np.int64).tobytes()) for point in points]
    return np.array([np.random.default_rng([seed, number]).standard_normal(points.shape[1]) for seed in seeds])


def _with_rows(rows: Floats, places: np.ndarray, new: Floats) -> Floats:
    """Either may have a single column, if none of its solves had a value."""
    rows, new = np.split(stack_components([rows, new]), [len(rows)])
    rows[places] = new
    return rows


def _shares_if_uneven(g: Floats, broke_down: np.ndarray) -> tuple[float, float] | None:
    """Of the solves near failure and of the others, if more of the former broke down. By Fisher's exact test."""
    from scipy.stats import hypergeom

    g, broke_down = g[~np.isnan(g)], broke_down[~np.isnan(g)]
    if not broke_down.any():
        return None

    def p_value(is_near: np.ndarray) -> float:
        return float(hypergeom.sf(broke_down[is_near].sum() - 1, len(g), broke_down.sum(), is_near.sum()))

    splits = [g <= highest for highest in (0, *np.quantile(g, SKIPPING.near_shares, method="lower"))]
    is_near = min(splits, key=p_value)
    if p_value(is_near) > SKIPPING.false_alarms / len(splits):
        return None
    near, elsewhere = float(broke_down[is_near].mean()), float(broke_down[~is_near].mean())
    return (near, elsewhere) if near >= SKIPPING.least_ratio * elsewhere else None
