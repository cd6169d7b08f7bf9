"""A concave failure domain in two dimensions, with two modes.

Wagner, "On efficient methods and error bounds for rare event estimation", equation (3.2).
"""

import numpy as np

import rarehpc as rh


def g(u: np.ndarray) -> np.ndarray:
    return 5 - u[:, 1] - (u[:, 0] - 0.1) ** 2 / 2


def gradient(u: np.ndarray) -> np.ndarray:
    return np.column_stack([0.1 - u[:, 0], -np.ones(len(u))])


problem = rh.Problem(g, dim=2, gradient=gradient, reference=3.016e-3, reference_source="quadrature")
