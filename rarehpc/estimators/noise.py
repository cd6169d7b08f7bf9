"""How much g jitters, as when a deck or an output holds six digits.

After Moré and Wild, "Estimating computational noise": on a short line a smooth function is a polynomial, and what
is left over is noise.
"""

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Request

# Uneven, so that rounding does not repeat, and away from the start, where a symmetric g may have a kink.
_PLACES = 20 + np.array([0.0, 1.13, 1.91, 3.27, 4.06, 4.79, 6.21])
_SPACINGS = (1e-3, 2e-2)
_DEGREE = 3
_USUAL_BETA = 5.0
NOISE_CALLS = len(_PLACES)


def measure_noise(point: Floats, level: int) -> Asking[float]:
    """The deviation of g near the point, as the distance in standard normal space over which g changes as much."""
    rng = np.random.default_rng(0)
    direction = rng.choice([-1, 1], len(point)) * rng.uniform(0.6, 1.4, len(point))
    for spacing in _SPACINGS:
        places = spacing * (_PLACES - _PLACES[0]) + _SPACINGS[0] * _PLACES[0]
        values = yield Request(point + places[:, None] * direction, level, tolerant=True)
        if not np.isfinite(values).all() or not values.any():
            return 0.0
        if len(np.unique(values)) > _DEGREE + 2:  # or the line is too short for the digits
            break
    values = values / np.abs(values).max()
    residuals = values - np.polynomial.Polynomial.fit(places, values, _DEGREE)(places)
    slope = max(np.ptp(values) / np.ptp(places), 1 / _USUAL_BETA)  # the line may run along the surface
    return float(np.sqrt(residuals @ residuals / (len(places) - _DEGREE - 1)) / slope)
