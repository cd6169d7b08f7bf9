"""How g falls along one line. From it, a single value on a parallel line tells how far off that line's root is."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Request

_PLACES = np.linspace(2.5, -2.5, 21)  # around the expected root, in the order of rising g


@dataclass(frozen=True)
class Profile:
    values: Floats
    distances: Floats
    root: float

    @classmethod
    def measure(cls, mean: Floats, level: int) -> Asking["Profile | None"]:
        """On the line from the origin through the `mean` failure. None unless g falls steadily through zero there."""
        distance = np.linalg.norm(mean)
        places = distance + _PLACES
        values = yield Request(np.outer(places, mean / distance), level, tolerant=True)
        if not (np.isfinite(values).all() and np.all(np.diff(values) > 0) and values[0] < 0 < values[-1]):
            return None
        root = float(np.interp(0, values, places))
        return cls(values, root - places, root)

    def distance_to_root(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.distances)
