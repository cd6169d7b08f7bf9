"""The observed order of a sequence of approximations, and Richardson's extrapolation of it."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rarehpc.arrays import Floats

LEAST_LEVELS = 4  # three give an order, and the fourth confirms it
_RESOLVED = 3.0  # standard errors by which a difference must stand out
_LARGEST_ORDER_ERROR = 0.2
_LARGEST_DRIFT = 0.2  # between successive orders
_LEAST_ORDER = 0.25  # below it, the extrapolation is many times the last difference

Verdict = Literal["observed", "noise", "pre-asymptotic", "too-few-levels"]


@dataclass(frozen=True)
class Trend:
    """Values by level with their standard errors, and what their differences show.

    `changes` are from the level before, and `orders` from two successive changes, NaN where noise hides one.
    Unless the `verdict` is "observed", the fields after it are NaN or empty. `levels_used` gave the `order`.
    """

    values: tuple[float, ...]
    errors: tuple[float, ...]
    changes: tuple[float, ...]
    change_errors: tuple[float, ...]
    orders: tuple[float, ...]
    verdict: Verdict = "noise"
    order: float = math.nan
    order_error: float = math.nan
    extrapolated: float = math.nan
    extrapolated_error: float = math.nan
    levels_used: tuple[int, ...] = ()


def find_trend(values: Floats, noise: Floats, refinement: float) -> Trend:
    """`noise @ noise.T` is the covariance of `values`; the factor keeps small differences from cancelling.

    Each level's mesh is `refinement` times finer than the one before. The model is a geometric sequence of
    changes. Its ratio may be negative, as when a point's place within its element alternates.
    """
    changes, change_noise = np.diff(values, prepend=np.nan), np.diff(noise, axis=0, prepend=np.nan)
    resolved = np.where(np.abs(changes) > _RESOLVED * _norm(change_noise), changes, np.nan)
    ratios = resolved / np.roll(resolved, 1)
    orders = -np.log(np.abs(ratios)) / math.log(refinement)
    relative_noise = change_noise / resolved[:, None]
    order_noise = -np.diff(relative_noise, axis=0, prepend=np.nan) / math.log(refinement)
    columns = values, _norm(noise), changes, _norm(change_noise), orders
    hidden = Trend(*(tuple(column.tolist()) for column in columns))  # type: ignore[arg-type]

    if len(values) < LEAST_LEVELS:
        return replace(hidden, verdict="too-few-levels")

    def is_unsettled(k: int) -> bool:
        """Beyond what noise explains. A comparison with an order that noise hides is false."""
        drift = abs(orders[k] - orders[k - 1]) - 2 * _norm(order_noise[k] - order_noise[k - 1])
        is_slow = orders[k] + 2 * _norm(order_noise[k]) < _LEAST_ORDER
        return bool(ratios[k] * ratios[k - 1] < 0 or drift > _LARGEST_DRIFT or is_slow)

    if is_unsettled(len(values) - 1):
        return replace(hidden, verdict="pre-asymptotic")
    is_sharp = _norm(order_noise) <= _LARGEST_ORDER_ERROR
    k = int(max(np.flatnonzero(is_sharp & np.roll(is_sharp, 1)), default=0))
    # Coarse levels that have not settled say nothing against fine ones that noise hides.
    if k == 0 or is_unsettled(k) or orders[k] < _LEAST_ORDER:
        return hidden
    ratio, finer = ratios[k], np.arange(k + 1, len(values))
    expected = changes[k] * ratio ** (finer - k)
    if np.any(np.abs(changes[finer] - expected) > _RESOLVED * _norm(change_noise[finer]) + np.abs(expected) / 2):
        return replace(hidden, verdict="pre-asymptotic")

    rest = changes[k] * ratio ** (len(finer) + 1) / (1 - ratio)
    by_log_ratio = len(finer) + 1 + ratio / (1 - ratio)
    rest_noise = rest * (relative_noise[k] + by_log_ratio * (relative_noise[k] - relative_noise[k - 1]))
    drift = orders[k] - orders[k - 1]  # the order has not quite settled, which is an error too
    return replace(
        hidden,
        verdict="observed",
        order=float(orders[k]),
        order_error=math.hypot(*order_noise[k], drift),
        extrapolated=float(values[-1] + rest),
        extrapolated_error=math.hypot(*noise[-1] + rest_noise, rest * by_log_ratio * drift * math.log(refinement)),
        levels_used=(k - 2, k - 1, k),
    )


def _norm(noise: Floats) -> Floats:
    return np.hypot.reduce(noise, axis=-1)  # the squares of a tiny probability's noise would underflow
