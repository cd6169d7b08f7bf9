"""A stand-in for your own solver: a simply supported beam, by finite differences."""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu


class Beam:
    """It holds a factorised matrix, which cannot be pickled."""

    def __init__(self, span: float, cells: int = 200) -> None:
        stencil = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1, cells - 1), format="csc")
        self.factors = splu(stencil * (cells / span) ** 2)

    def bend(self, load: float, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
        """The moments and the sags along the span."""
        moments = self.factors.solve(np.full(self.factors.shape[0], load))
        return moments, self.factors.solve(moments / stiffness)
