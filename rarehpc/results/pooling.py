"""One interval for the mean of several repetitions."""

import math

import numpy as np
from scipy.special import stdtrit

from rarehpc.arrays import Floats

FEWEST_FOR_SPREAD = 5  # repetitions; with fewer, their own error bars say more


def pooled_interval(estimates: Floats, lows: Floats, highs: Floats) -> tuple[float, float]:
    """From the spread of the estimates or, if they are few or all alike, from their own 95 % intervals."""
    count, mean = len(estimates), float(estimates.mean())
    if count == 1:
        return float(lows[0]), float(highs[0])
    if count >= FEWEST_FOR_SPREAD and np.ptp(estimates) > 1e-9 * abs(mean):
        size = float(np.abs(estimates).max())  # so that tiny probabilities do not underflow
        below = above = size * float(np.std(estimates / size, ddof=1) * stdtrit(count - 1, 0.975)) / math.sqrt(count)
    else:
        below, above = (math.hypot(*(ends - estimates)) / count for ends in (lows, highs))
    return mean - below, mean + above
