"""A system that fails when any of four components does: four modes in two dimensions.

Wagner, "On efficient methods and error bounds for rare event estimation", equation (3.3).
"""

import numpy as np

import rarehpc as rh


def g(u: np.ndarray) -> np.ndarray:
    along, across = (u[:, 0] + u[:, 1]) / np.sqrt(2), u[:, 0] - u[:, 1]
    bowl = 0.1 * across**2 + 3
    return np.min([bowl - along, bowl + along, 7 / np.sqrt(2) + across, 7 / np.sqrt(2) - across], axis=0)


problem = rh.Problem(g, dim=2, reference=2.223e-3, reference_source="quadrature")
