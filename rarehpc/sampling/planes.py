"""The probability that a system fails whose components fail beyond planes in standard normal space.

Each cut set is sampled one component after the other, given those before (Genz, "Numerical computation of
multivariate normal probabilities"). A point that lies in several cut sets counts for each in part (Owen, Maximov and
Chertkov, "Importance sampling the union of rare events with an application to power systems analysis").
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rarehpc.arrays import Floats

_POINTS = 2**16  # in all
_FEWEST_POINTS = 2**7
_BLOCKS = 8
_JITTER = 1e-10  # components may be more than the inputs, or the same twice


def system_probability(
    normals: Floats, distances: Floats, cut_sets: Sequence[Sequence[int]]
) -> tuple[float, float, Floats]:
    """With its standard error, and each cut set's part. Component i fails where normals[i] . u >= distances[i]."""
    from scipy.stats import qmc

    count, rng = len(distances), np.random.default_rng(0)
    correlation = normals @ normals.T + _JITTER * np.eye(count)
    members = np.zeros((count, len(cut_sets)))
    for number, cut in enumerate(cut_sets):
        members[list(cut), number] = 1
    size = 2 ** int(np.log2(max(_POINTS // len(cut_sets), _FEWEST_POINTS) // _BLOCKS))
    uniform = np.vstack([qmc.Sobol(count, rng=rng).random(size) for _ in range(_BLOCKS)]).clip(1e-12, 1 - 1e-12)
    sums = np.empty((len(cut_sets), _BLOCKS))
    for number, cut in enumerate(cut_sets):
        order = [*sorted(cut, key=lambda member: -distances[member]), *np.flatnonzero(members[:, number] == 0)]
        factor = np.linalg.cholesky(correlation[np.ix_(order, order)])
        v, log_weights = ndtri_exp(np.log(uniform)), np.zeros(len(uniform))
        for place, member in enumerate(order[: len(cut)]):
            log_share = log_ndtr((v[:, :place] @ factor[place, :place] - distances[member]) / factor[place, place])
            v[:, place] = -ndtri_exp(np.maximum(log_share, -1e4) + np.log(uniform[:, place]))
            log_weights += log_share
        is_safe = np.empty(v.shape)
        is_safe[:, order] = v @ factor.T < distances[order]
        failing = np.maximum(np.sum(is_safe @ members == 0, axis=1), 1)
        sums[number] = (np.exp(log_weights) / failing).reshape(_BLOCKS, -1).mean(axis=1)
    totals = sums.sum(axis=0)
    return min(float(totals.mean()), 1.0), float(totals.std(ddof=1) / np.sqrt(_BLOCKS)), sums.mean(axis=1)


def nearest_corner(normals: Floats, distances: Floats) -> Floats:
    """The shortest u beyond all the planes (Lawson and Hanson, "Solving Least Squares Problems", 23.4)."""
    from scipy.optimize import nnls

    planes = np.vstack([normals.T, distances])
    target = np.eye(1, len(planes), len(planes) - 1)[0]
    residual = planes @ nnls(planes, target)[0] - target
    return residual[:-1] / max(-residual[-1], 1e-9)
