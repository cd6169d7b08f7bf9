"""A convex failure domain in two dimensions, with one mode.

Wagner, "On efficient methods and error bounds for rare event estimation", equation (3.1).
"""

import numpy as np

import rarehpc as rh


def g(u: np.ndarray) -> np.ndarray:
    return 0.1 * (u[:, 0] - u[:, 1]) ** 2 - (u[:, 0] + u[:, 1]) / np.sqrt(2) + 2.5


def gradient(u: np.ndarray) -> np.ndarray:
    return np.outer(0.2 * (u[:, 0] - u[:, 1]), [1, -1]) - 1 / np.sqrt(2)


problem = rh.Problem(g, dim=2, gradient=gradient, reference=4.207e-3, reference_source="quadrature")
