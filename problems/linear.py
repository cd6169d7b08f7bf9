"""A plane at distance beta from the origin, in any dimension.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", equation (5.2).
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

import rarehpc as rh


def problem(dim: Annotated[int, Field(ge=1)] = 100, beta: float = 3.5) -> rh.Problem:
    return rh.Problem(
        lambda u: beta - u.sum(axis=1) / math.sqrt(dim),
        dim=dim,
        gradient=lambda u: np.full_like(u, -1 / math.sqrt(dim)),
        reference=math.erfc(beta / math.sqrt(2)) / 2,
        reference_source="exact: Phi(-beta)",
    )
