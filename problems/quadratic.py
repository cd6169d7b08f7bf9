"""A plane at distance 4 from the origin, bent along one direction, in any dimension.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", equation (5.3).
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtr

import rarehpc as rh

BETA = 4.0


def problem(dim: Annotated[int, Field(ge=2)] = 100, curvature: Annotated[float, Field(ge=0)] = 5.0) -> rh.Problem:
    def g(u: np.ndarray) -> np.ndarray:
        return BETA + curvature / 4 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(axis=1) / math.sqrt(dim)

    def gradient(u: np.ndarray) -> np.ndarray:
        rows = np.full_like(u, -1 / math.sqrt(dim))
        rows[:, :2] += np.outer(curvature / 2 * (u[:, 0] - u[:, 1]), [1, -1])
        return rows

    return rh.Problem(g, dim, gradient=gradient, reference=probability(curvature), reference_source="quadrature")


def probability(curvature: float) -> float:
    """The sum of the inputs is independent of v = (u1 - u2) / sqrt(2), which leaves an integral over v."""
    v = np.linspace(-9, 9, 181) / math.sqrt(1 + BETA * curvature)  # in widths of the integrand
    return float(np.trapezoid(ndtr(-BETA - curvature / 2 * v**2) * np.exp(-(v**2) / 2), v)) / math.sqrt(2 * math.pi)
