"""Gaussian random fields by their Karhunen-Loève expansions."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from rarehpc.arrays import Floats
from rarehpc.errors import InputError

_LARGE_GRID = 64  # points along x; on fewer, the plain product is as quick


class ExponentialField:
    """A field of mean 0 and covariance exp(-|x - y|_1 / length) on the unit interval or square.

    It keeps the first `terms` modes by falling eigenvalue, so a field with fewer terms uses the first
    entries of the same input. The eigenpairs are analytic (Ghanem and Spanos, "Stochastic Finite
    Elements", 2.3.3). On the square they are products; on a tie the lower mode in x comes first.
    """

    def __init__(self, length: float, terms: int) -> None:
        if not length > 0 or terms < 1:
            raise InputError(f"A field needs length > 0 and terms >= 1, not {length} and {terms}.")
        self._length = length
        self._terms = terms
        # The usual equation (L^2 w^2 - 1) sin w = 2 L w cos w, in a form with one simple root per bracket.
        ends = np.pi * np.arange(1, terms + 1)
        roots = find_root(lambda w, end: w + 2 * np.arctan(length * w) - end, (ends - np.pi, ends), args=(ends,))
        self._frequencies = roots.x
        self._eigenvalues = 2 * length / (1 + (length * self._frequencies) ** 2)

    def on_line(self, x: Floats) -> Callable[[Floats], Floats]:
        """The map from inputs (n, terms) to the field at the points x, of shape (n, len(x))."""
        modes = self._scaled_modes(x, self._terms)
        return lambda u: u @ modes

    def on_grid(self, x: Floats, y: Floats) -> Callable[[Floats], Floats]:
        """The map from inputs (n, terms) to the field on the grid of x and y, of shape (n, len(y), len(x))."""
        products = np.outer(self._eigenvalues, self._eigenvalues)
        leading = np.argsort(-products, axis=None, kind="stable")[: self._terms]
        in_x, in_y = np.unravel_index(leading, products.shape)
        along_x = self._scaled_modes(x, int(in_x.max()) + 1)
        along_y = self._scaled_modes(y, int(in_y.max()) + 1).T.copy()
        low = int(np.minimum(in_x, in_y).max()) + 1  # every mode is among the first so many in x, or in y

        def field(u: Floats) -> Floats:
            # Separable modes: a product over 2 * low profiles, in place of one with a (terms, points) matrix.
            weights = np.zeros((len(u), along_y.shape[1], len(along_x)))
            weights[:, in_y, in_x] = u
            if len(along_x) <= 2 * low or len(x) < _LARGE_GRID:
                return along_y @ weights @ along_x
            in_columns, in_rows = np.empty((len(u), len(y), 2 * low)), np.empty((len(u), 2 * low, len(x)))
            in_columns[:, :, :low], in_rows[:, :low] = along_y[:, :low], weights[:, :low] @ along_x
            in_columns[:, :, low:], in_rows[:, low:] = along_y[:, low:] @ weights[:, low:, :low], along_x[:low]
            return in_columns @ in_rows

        return field

    def _scaled_modes(self, x: Floats, count: int) -> Floats:
        """Rows of orthonormal modes, each times the root of its eigenvalue."""
        w = self._frequencies[:count, None]
        lw = self._length * w
        squared_norm = (1 + lw**2) / 2 + self._length
        return np.sqrt(self._eigenvalues[:count, None] / squared_norm) * (lw * np.cos(w * x) + np.sin(w * x))
