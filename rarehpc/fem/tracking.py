"""The time that a particle takes to cross the unit square."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.fem.compiling import kernel
from rarehpc.validation import unknown

_LONGEST_PATH = 100  # in side lengths; an Euler particle that goes further is going round in circles


def travel_time(psi: ArrayLike, tracking: Literal["euler", "exact"] = "euler") -> Floats:
    """The time from (0, 0.5) to the boundary in each flow of `solve_darcy`; infinite if the particle stalls.

    "euler" takes steps of length h / 2 (Wagner et al., "Multilevel sequential importance sampling for
    rare event estimation", 5.2). "exact" follows the streamline, and is continuous in the flow.
    """
    trackers = {"euler": _euler, "exact": _exact}
    if tracking not in trackers:
        raise InputError(unknown("tracking", tracking, trackers))
    flows = np.ascontiguousarray(psi, dtype=float)
    if flows.ndim != 3 or flows.shape[1] != flows.shape[2] or flows.shape[1] < 3 or flows.shape[1] % 2 == 0:
        raise InputError(f"psi has shape {flows.shape}. It needs (samples, n + 1, n + 1) with n even.")
    track = trackers[tracking]
    return np.array([track(flow) for flow in flows], dtype=float)


@kernel
def _euler(psi: Floats) -> float:
    """Positions are in units of h. A grid line belongs to the square after it, a diagonal to the lower half."""
    n = len(psi) - 1
    x, y, time = 0.0, n / 2, 0.0
    for _ in range(2 * n * _LONGEST_PATH):
        i, j = min(int(x), n - 1), min(int(y), n - 1)
        if y - j <= x - i:
            vx, vy = psi[j + 1, i + 1] - psi[j, i + 1], psi[j, i] - psi[j, i + 1]
        else:
            vx, vy = psi[j + 1, i] - psi[j, i], psi[j + 1, i] - psi[j + 1, i + 1]
        speed = math.sqrt(vx * vx + vy * vy)
        if not 0 < speed < math.inf:
            return math.inf if speed == 0 else math.nan
        to_boundary = math.inf
        if vx != 0:
            to_boundary = ((n if vx > 0 else 0) - x) / vx
        if vy != 0:
            to_boundary = min(to_boundary, ((n if vy > 0 else 0) - y) / vy)
        step = 0.5 / speed
        if to_boundary <= step:
            # A particle that is turned back at its start never entered, so it has not broken through.
            return (time + to_boundary) / n**2 if time + to_boundary > 0 else math.inf
        x, y, time = x + step * vx, y + step * vy, time + step
    return math.inf


@kernel
def _exact(psi: Floats) -> float:
    """Walk along the level set of psi, from one crossed edge to the next.

    The edge runs from the node `low`, at or below the level, to `high` above it. Two triangles on an
    edge form a parallelogram, which gives the next node. The time in a triangle is the derivative of
    the area that the level set cuts off, with respect to the level.
    """
    n = len(psi) - 1
    low, high, ahead = (n // 2, 0), (n // 2 + 1, 0), (n // 2 + 1, 1)
    level, time = psi[low], 0.0
    if not psi[high] > level:
        return math.inf if psi[high] <= level else math.nan
    for _ in range(2 * n * n):
        if not (0 <= ahead[0] <= n and 0 <= ahead[1] <= n):
            return time / n**2
        if psi[ahead] > level:
            pivot, behind, high = low, high, ahead
        else:
            pivot, behind, low = high, low, ahead
        time += abs(level - psi[pivot]) / ((psi[behind] - psi[pivot]) * (psi[ahead] - psi[pivot]))
        ahead = (low[0] + high[0] - behind[0], low[1] + high[1] - behind[1])
    return math.inf
