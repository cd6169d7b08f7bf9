"""An undamped oscillator under a rectangular pulse: it moves further than three times its yield displacement.

Althaus, Papaioannou and Ullmann, "Consensus-based rare event estimation", equation (6.2).
"""

import numpy as np
from scipy import stats

import rarehpc as rh


def g(x: np.ndarray) -> np.ndarray:
    mass, stiffness_1, stiffness_2, yield_displacement, force, duration = x.T
    stiffness = stiffness_1 + stiffness_2
    # Both are positive within ten standard deviations; abs keeps a stray proposal beyond that from giving NaN.
    frequency = np.sqrt(np.abs(stiffness / mass))
    return 3 * yield_displacement - np.abs(2 * force / stiffness * np.sin(frequency * duration / 2))


problem = rh.Problem(
    g,
    inputs={
        "mass": stats.norm(1, 0.05),
        "stiffness_1": stats.norm(1, 0.1),
        "stiffness_2": stats.norm(0.1, 0.01),
        "yield_displacement": stats.norm(0.5, 0.05),
        "force": stats.norm(0.3, 0.2),
        "duration": stats.norm(1, 0.2),
    },
    reference=6.43e-6,
    reference_source="published: Monte Carlo with 1e9 samples, CoV 1.2 %",
)
