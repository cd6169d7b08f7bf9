"""A small model with named inputs that counts its solves."""

import numpy as np
from scipy import stats

import rarehpc as rh

INPUTS = {"load": stats.gumbel_r(2, 0.2), "span": 4.0, "resistance": stats.lognorm(0.1, scale=4)}


class Counted:
    """`problem` fails where load exceeds resistance. Solve number `stop_at` calls `stop` first."""

    def __init__(self, g=lambda x: x[:, 2] - x[:, 0], stop_at=None, stop=None, **options):
        self.solves, self._g, self._stop_at, self._stop = 0, g, stop_at, stop
        self.problem = rh.Problem(self, **{"inputs": INPUTS} | options)

    def __call__(self, x):
        if self._stop_at is not None and self.solves >= self._stop_at:
            self._stop_at = None
            self._stop()
        values = self._g(x)
        self.solves += len(x)
        return values


def two_modes(x):
    return np.column_stack([x[:, 2] - x[:, 0], 1.3 * x[:, 2] - 1.1 * x[:, 0] - 0.5])
