"""The few directions that hold nearly all of a matrix."""

import numpy as np

from rarehpc.arrays import Floats

_FIRST_WIDTH, _GROWTH = 4, 4
_PASSES = 2


def leading_directions(matrix: Floats, tolerance: float) -> Floats:
    """The fewest right singular vectors, as rows, that leave a sum of squares within `tolerance`. None of zeros.

    A full SVD is the last resort. Subspace iteration comes first (Halko, Martinsson and Tropp, "Finding
    structure with randomness"), and what it leaves out is measured, so the tolerance holds either way.
    """
    if not matrix.any():
        return matrix[:0]
    width = _FIRST_WIDTH
    while _GROWTH * width < min(matrix.shape):
        space = np.linalg.qr(matrix[np.linspace(0, len(matrix) - 1, width).astype(int)].T).Q
        for _ in range(_PASSES):
            space = np.linalg.qr(((matrix @ space).T @ matrix).T).Q
        inside = matrix @ space
        outside = inside @ space.T
        outside -= matrix
        directions = _by_svd(inside, tolerance - float(np.vdot(outside, outside)))
        if 2 * len(directions) <= width:  # the later ones have not converged
            return directions @ space.T
        width *= _GROWTH
    return _by_svd(matrix, tolerance)


def _by_svd(matrix: Floats, tolerance: float) -> Floats:
    _, singular_values, directions = np.linalg.svd(matrix, full_matrices=False)
    remainders = np.cumsum(singular_values[::-1] ** 2)
    return directions[: max(int(np.sum(remainders > tolerance)), 1)]
