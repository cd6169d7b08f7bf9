"""A random field on any set of points, by a numerical Karhunen-Loève expansion."""

import copy
import math
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from rarehpc.arrays import Floats
from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.inputs.marginals import Marginal
from rarehpc.validation import unknown

MOST_TERMS = 2000
MOST_NUMBERS = 2**28  # terms x points: 2 GiB
_SUPPORT_POINTS = 2000
_KERNELS = ("exponential", "matern", "squared-exponential")


class RandomField:
    """A stationary field at `points`, of shape (count,) or (count, axes).

    A Gaussian field with the correlation `kernel` is cut to `terms` modes, by default to as many as hold the
    share `variance` of its variance, and mapped to the distribution `marginal`, by default the standard normal.
    `length` is one correlation length, or one per axis. `smoothness` is the Matérn kernel's nu.

    Give it to a Problem as one of its `inputs`, or call it on an (n, terms) array of standard normal numbers.
    """

    def __init__(
        self,
        points: ArrayLike,
        kernel: Literal["exponential", "matern", "squared-exponential"] = "exponential",
        *,
        length: ArrayLike,
        smoothness: float = 1.5,
        marginal: Any = None,
        terms: int | None = None,
        variance: float = 0.95,
    ) -> None:
        located = _as_points(points)
        self._kernel = canonical(str(kernel)).replace("é", "e").replace(" ", "-")
        self._lengths = _as_lengths(length, located.shape[1])
        self._smoothness = smoothness
        self._marginal = None if marginal is None else Marginal(marginal, "The field's marginal")
        if self._kernel not in _KERNELS:
            raise InputError(unknown("kernel", kernel, _KERNELS))
        if not (isinstance(smoothness, Real) and 0 < smoothness <= 25):
            raise InputError(f"smoothness = {smoothness!r} is not allowed. Use a number > 0 and <= 25.")
        if not (isinstance(variance, Real) and 0 < variance <= 1):
            raise InputError(f"variance = {variance!r} is not allowed. Use the share to keep, > 0 and <= 1.")
        most = min(MOST_TERMS, len(located))
        if not (terms is None or (isinstance(terms, Integral) and 1 <= terms <= most)):
            raise InputError(f"terms = {terms!r} is not allowed. On these points, use a whole number from 1 to {most}.")
        self._support: Floats = _spread_out(located / self._lengths, max(_SUPPORT_POINTS, 2 * (terms or 0)))
        self._weights: Floats = _mode_weights(self._correlation(self._support))
        self._weights = self._weights[: terms or self._terms_for(variance, located)].copy()
        self._modes: Floats = self._modes_at(located)

    @property
    def terms(self) -> int:
        """The number of standard normal variables behind the field."""
        return len(self._modes)

    @property
    def kept_variance(self) -> float:
        """The share of the Gaussian field's variance that the terms hold, averaged over the points."""
        return float(np.vdot(self._modes, self._modes) / len(self))

    def __len__(self) -> int:
        return self._modes.shape[1]

    def __repr__(self) -> str:
        return f"RandomField({self._kernel}, points={len(self)}, terms={self.terms})"

    def __call__(self, u: ArrayLike) -> Floats:
        """The field at its points, for each row of u. Fewer columns than `terms` leave out the last modes."""
        gaussian = self._gaussian(np.asarray(u, dtype=float))
        return gaussian if self._marginal is None else self._marginal(gaussian)

    def at(self, points: ArrayLike) -> "RandomField":
        """The same field at other points of the same region, such as those of a coarser mesh."""
        located = _as_points(points)
        if located.shape[1] != len(self._lengths):
            raise InputError(f"These points have {located.shape[1]} coordinates. Give them {len(self._lengths)}.")
        moved = copy.copy(self)
        moved._modes = self._modes_at(located)
        return moved

    def pull_back(self, u: Floats, derivatives: Floats) -> Floats:
        """Derivatives with respect to u, from those with respect to the field's values at u."""
        slopes = 1.0 if self._marginal is None else self._marginal.slope(self._gaussian(u))
        return (derivatives * slopes) @ self._modes[: u.shape[-1]].T

    def _gaussian(self, u: Floats) -> Floats:
        if u.ndim == 0 or u.shape[-1] > self.terms:
            raise InputError(f"u has shape {u.shape}. This field takes shape (n, {self.terms}).")
        return u @ self._modes[: u.shape[-1]]

    def _terms_for(self, variance: float, points: Floats) -> int:
        sample = points[np.random.default_rng(0).permutation(len(points))[:_SUPPORT_POINTS]]
        shares = np.cumsum(np.mean(self._modes_at(sample) ** 2, axis=1))
        if shares[-1] < variance - 1e-9:
            raise InputError(
                f"The field needs more than {len(shares)} terms to keep {variance:.3g} of its variance; those keep "
                f"{shares[-1]:.3g}. Check the unit of length, lower variance, or give terms."
            )
        return int(np.searchsorted(shares, variance - 1e-9)) + 1

    def _modes_at(self, points: Floats) -> Floats:
        """Nyström's extension of the eigenvectors, each times the root of its eigenvalue."""
        if len(self._weights) * len(points) > MOST_NUMBERS:
            raise InputError(
                f"{len(self._weights)} terms at {len(points):,} points take more than 2 GiB. Use fewer of either."
            )
        blocks = np.array_split(points / self._lengths, 1 + len(points) // 1000)
        return np.hstack([self._weights @ self._correlation(block) for block in blocks])

    def _correlation(self, scaled_points: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        r = cdist(self._support, scaled_points)
        if self._kernel == "matern":
            return _matern(r, self._smoothness)
        return np.exp(-r if self._kernel == "exponential" else -(r**2) / 2)


def _matern(r: Floats, nu: float) -> Floats:
    s = math.sqrt(2 * nu) * r
    if nu in (0.5, 1.5, 2.5):
        return (1 + s * (nu > 1) + s**2 / 3 * (nu > 2)) * np.exp(-s)
    apart = np.maximum(s, 1e-10)
    return np.where(s > 0, np.exp((1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(apart) - s) * kve(nu, apart), 1)


def _mode_weights(correlation: Floats) -> Floats:
    """Rows that turn a point's correlations with the support into its modes, the largest first.

    Each worker solves this anew, and all must get the same modes. Slightly uneven quadrature weights split the
    equal eigenvalues of a symmetric mesh and leave the covariance as it is; a fixed vector settles the signs.
    """
    uneven, direction = np.random.default_rng(0).random((2, len(correlation)))
    roots = 1 + 0.01 * uneven
    values, vectors = np.linalg.eigh(roots[:, None] * correlation * roots)
    values, vectors = values[::-1], vectors.T[::-1]
    scales = np.where(values > 1e-13 * values[0], values, np.inf) ** -0.5
    return (np.sign(vectors @ (direction - 0.5)) * scales)[:, None] * vectors * roots


def _spread_out(points: Floats, count: int) -> Floats:
    """At most `count` of the points, each as far as can be from those before it."""
    if len(points) <= count:
        return points
    from scipy.spatial.distance import cdist

    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        np.minimum(distances, cdist(points[chosen[-1:]], points, "sqeuclidean")[0], out=distances)
        chosen.append(int(distances.argmax()))
    return points[chosen]


def _as_points(points: ArrayLike) -> Floats:
    located = _as_numbers(points)
    if located.ndim not in (1, 2) or located.size == 0 or not np.isfinite(located).all():
        raise InputError("points must be finite coordinates, in an array of shape (count,) or (count, axes).")
    if located.ndim == 2 and len(located) <= 3 and located.shape[1] > 4:
        raise InputError(f"points has shape {located.shape}. Transpose it, so that each row is one point.")
    return located.reshape(len(located), -1)


def _as_lengths(length: ArrayLike, axes: int) -> Floats:
    lengths = _as_numbers(length)
    if lengths.shape not in [(), (axes,)] or not (lengths > 0).all():
        raise InputError(f"length = {length!r} is not allowed. Use a number > 0, or one for each of the {axes} axes.")
    return np.full(axes, lengths)


def _as_numbers(values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
