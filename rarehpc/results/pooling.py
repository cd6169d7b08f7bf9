"""One interval for the mean of several repetitions."""

import math

import numpy as np
from scipy.special import stdtrit

from rarehpc.arrays import Floats
from rarehpc.estimators.result import UNCHECKED

FEWEST_FOR_SPREAD = 5  # repetitions; with fewer, their own error bars say more


def pooled_rows(has_estimate: np.ndarray, statuses: np.ndarray) -> tuple[np.ndarray, bool]:
    """The repetitions to take the mean of, and whether they are checked. Unchecked ones never join checked ones."""
    checked = has_estimate & (statuses != UNCHECKED)
    return (checked, True) if checked.any() else (has_estimate, False)


def pooled_interval(estimates: Floats, lows: Floats, highs: Floats, is_checked: bool = True) -> tuple[float, float]:
    """From the spread of the estimates or, if they are few or all alike, from their own 95 % intervals.

    Unchecked estimates share their surrogate's error, so more of them do not narrow the interval.
    """
    count, mean = len(estimates), float(estimates.mean())
    if count == 1 or not is_checked:
        return float(lows.mean()), float(highs.mean())
    if count >= FEWEST_FOR_SPREAD and np.ptp(estimates) > 1e-9 * abs(mean):
        size = float(np.abs(estimates).max())  # so that tiny probabilities do not underflow
        below = above = size * float(np.std(estimates / size, ddof=1) * stdtrit(count - 1, 0.975)) / math.sqrt(count)
    else:
        below, above = (math.hypot(*(ends - estimates)) / count for ends in (lows, highs))
    return mean - below, mean + above
