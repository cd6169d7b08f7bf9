"""Smooth stand-ins for the indicator of g <= 0, of width sigma. An infinite width gives the factor 1.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", (2.13) and (5.1). The algebraic one is (4.1) of Althaus,
Papaioannou and Ullmann, "Consensus-based rare event estimation".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import erfcx, expit, log_expit, log_ndtr

from rarehpc.arrays import Floats

IndicatorName = Literal["logistic", "normal", "algebraic"]


@dataclass(frozen=True)
class Indicator:
    """Given as functions of z = g / sigma."""

    log_profile: Callable[[Floats], Floats]
    decay: Callable[[Floats], Floats]  # minus the derivative of `log_profile`

    def log_value(self, g: Floats, sigma: float) -> Floats:
        if sigma == math.inf:
            return np.zeros_like(g)
        with np.errstate(over="ignore"):
            return self.log_profile(g / sigma)


INDICATORS = {
    "logistic": Indicator(lambda z: log_expit(-2 * z), lambda z: 2 * expit(2 * z)),
    # The scaled error function keeps phi / Phi finite where both underflow.
    "normal": Indicator(lambda z: log_ndtr(-z), lambda z: math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))),
    # (1 - z / sqrt(1 + z^2)) / 2, in a form that does not cancel for large z.
    "algebraic": Indicator(
        lambda z: log_expit(-2 * np.arcsinh(z)), lambda z: 2 * expit(2 * np.arcsinh(z)) / np.hypot(1, z)
    ),
}
