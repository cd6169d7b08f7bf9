"""A boundary value problem with a random coefficient and end value: the solution at x = 1/3 is below -1/3.

-(exp(u1 / 3 - 3) y')' = 1 - x on (0, 1) with y(0) = 0 and y(1) = u2, by P1 or P2 elements with
h = 1/4 ... 1/512. Wagner, "On efficient methods and error bounds for rare event estimation", equation (3.6).
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtr

import rarehpc as rh

POINT = 1 / 3
LIMIT = -1 / 3


def problem(degree: Literal[1, 2] = 1, finest_level: Annotated[int, Field(ge=0, le=12)] = 7) -> rh.Problem:
    meshes = [4 * 2**k for k in range(finest_level + 1)]
    return rh.Problem(
        levels=[level(cells, degree) for cells in meshes],
        reference=probability(unit_response(meshes[-1], degree)),
        reference_source=f"quadrature at h = 1/{meshes[-1]}; {probability(exact_response(POINT)):.4g} as h -> 0",
    )


def level(cells: int, degree: int) -> rh.Level:
    response = unit_response(cells, degree)

    def g(u: np.ndarray) -> np.ndarray:
        return POINT * u[:, 1] + response * np.exp(3 - u[:, 0] / 3) - LIMIT

    def gradient(u: np.ndarray) -> np.ndarray:
        return np.column_stack([-response / 3 * np.exp(3 - u[:, 0] / 3), np.full(len(u), POINT)])

    return rh.Level(g, dim=2, cost=cells, gradient=gradient)


def exact_response(x: float) -> float:
    return x**3 / 6 - x**2 / 2 + x / 3


def unit_response(cells: int, degree: int) -> float:
    """The finite element solution at POINT, for a coefficient of 1 and zero at both ends.

    In 1D it is exact at the vertices, and P2 adds a bubble that the element's own load determines.
    """
    element, t = divmod(POINT * cells, 1)
    left, right = element / cells, (element + 1) / cells
    bubble = (1 - (left + right) / 2) * t * (1 - t) / (2 * cells**2)
    return (1 - t) * exact_response(left) + t * exact_response(right) + (bubble if degree == 2 else 0)


def probability(response: float) -> float:
    """Given u1, failure is a half-line in u2."""
    u1, weights = np.polynomial.hermite_e.hermegauss(150)
    return float(np.average(ndtr((LIMIT - response * np.exp(3 - u1 / 3)) / POINT), weights=weights))
