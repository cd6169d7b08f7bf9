"""One scale for limits in different units: the distance from failure in standard deviations.

Of a stress in Pa and a deflection in m, the deflection is the lower wherever both are safe. A method that follows g
downhill would follow it alone, and miss the failures of the other. The scale changes no sign, and so no event.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats

_TAIL_SHARE, _TAIL_SCORE = 0.1, 1.755  # the mean of a standard normal's highest tenth
# Standard errors, times the root of the number of samples: of the skew, and the relative one of a distance.
_SKEW_ERROR, _DISTANCE_ERROR = 1.0, 1.5
_MOST_SKEW = 0.5
_FAR = 10.0  # the distance of a limit that has not varied
_NEAR_POLE = 0.99  # from here, a tangent stands in for the logarithm


@dataclass(frozen=True)
class LimitScale:
    """A limit taken as a shifted lognormal, a - b exp(skew z) of a normal score z, with its `slope` by z at zero."""

    median: float
    slope: float
    skew: float = 0.0
    samples: int = 1

    @classmethod
    def fitted(cls, plain_samples: Floats) -> "LimitScale":
        values = np.sort(plain_samples[np.isfinite(plain_samples)])
        if not len(values):
            return cls(_FAR, 1.0)
        count, median, tail = len(values), float(np.median(values)), math.ceil(_TAIL_SHARE * len(values))
        below, above = median - values[:tail].mean(), values[-tail:].mean() - median
        if not min(below, above) > 1e-9 * abs(median):  # it has steps, or is constant
            return cls(median, max(below / _TAIL_SCORE, abs(median) / _FAR) or 1.0, 0.0, count)
        skew = math.log(below / above) / _TAIL_SCORE
        skew = math.copysign(np.clip(abs(skew) - _SKEW_ERROR / math.sqrt(count), 0, _MOST_SKEW), skew)
        at_median = below / _TAIL_SCORE * math.exp(-skew * _TAIL_SCORE / 2)
        return cls(median, max(at_median + skew * median, at_median / _FAR), skew, count)

    def distances(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            if not self.skew:
                return values / self.slope
            bends = self.skew * values / self.slope
            beyond = np.maximum(bends - _NEAR_POLE, 0) / (1 - _NEAR_POLE)
            return (beyond - np.log1p(-np.minimum(bends, _NEAR_POLE))) / self.skew

    @property
    def rough_probability(self) -> float:
        """An extrapolation, one standard error on the high side."""
        distance = float(self.distances(np.array(self.median)))
        return float(ndtr(abs(distance) * _DISTANCE_ERROR / math.sqrt(self.samples) - distance))
