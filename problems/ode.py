"""Exponential growth at a random rate: y' = -u y with y(0) = 1 exceeds 40 at time 1.

Explicit Euler or Crank-Nicolson steps of h = 1/4 ... 1/4096. Wagner, "On efficient methods and error
bounds for rare event estimation", equation (3.5).
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtr

import rarehpc as rh

LIMIT = 40.0
IMPLICIT_SHARE = {"euler": 0.0, "crank-nicolson": 0.5}  # the theta of the theta method


def problem(
    scheme: Literal["euler", "crank-nicolson"] = "euler",
    finest_level: Annotated[int, Field(ge=0, le=16)] = 10,
) -> rh.Problem:
    theta, steps = IMPLICIT_SHARE[scheme], 4 * 2**finest_level
    growth = math.expm1(math.log(LIMIT) / steps)  # per step, of the solution that ends at the limit
    return rh.Problem(
        levels=[level(4 * 2**k, theta) for k in range(finest_level + 1)],
        reference=float(ndtr(-steps * growth / (1 + theta * growth))),
        reference_source=f"closed form at h = 1/{steps}; {ndtr(-math.log(LIMIT)):.4g} as h -> 0",
    )


def level(steps: int, theta: float) -> rh.Level:
    def g(u: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return LIMIT - (1 - u[:, 0] / (steps + theta * u[:, 0])) ** steps

    def gradient(u: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return (1 - u / (steps + theta * u)) ** (steps - 1) / (1 + theta * u / steps) ** 2

    return rh.Level(g, dim=1, cost=steps, gradient=gradient)
