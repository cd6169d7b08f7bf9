"""A random field on any set of points, by a numerical Karhunen-Loève expansion."""

import copy
import hashlib
import logging
import math
import time
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from rarehpc import parallel
from rarehpc.arrays import Floats
from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.inputs.farthest_points import farthest_points
from rarehpc.inputs.marginals import Marginal
from rarehpc.validation import unknown

MOST_TERMS = 2000
MOST_NUMBERS = 2**28  # terms x points: 2 GiB
_SUPPORT_POINTS = 2000
_CACHED_NUMBERS = 2**14  # of an array whose temporaries stay in the processor's cache
_TIMED_POINTS = 200
_LONG_WAIT = 10.0  # seconds
_GRID = 2.0**-12  # of the correlation length: coarse beside rounding, and fine beside the field's variation
_ELEMENTARY = (0.5, 1.5, 2.5)  # the Matérn kernels that need no Bessel function
_KERNELS = ("exponential", "matern", "squared-exponential")


class RandomField:
    """A stationary field at `points`, of shape (count,) or (count, axes).

    A Gaussian field with the correlation `kernel` is cut to `terms` modes, by default to as many as hold the
    share `variance` of its variance, and mapped to the distribution `marginal`, by default the standard normal.
    `length` is one correlation length, or one per axis. `smoothness` is the Matérn kernel's nu.

    On a mesh that is split between MPI ranks, each gives its own points and the mesh's communicator as `comm`.
    The field is then the same however the mesh is split.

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
        comm: Any = None,
    ) -> None:
        located = _as_points(points, may_be_empty=comm is not None)
        self._kernel = canonical(str(kernel)).replace("é", "e").replace(" ", "-")
        self._lengths = _as_lengths(length, located)
        self._smoothness = smoothness
        self.marginal = None if marginal is None else Marginal(marginal, "The field's marginal")
        if self._kernel not in _KERNELS:
            raise InputError(unknown("kernel", kernel, _KERNELS))
        if not (isinstance(smoothness, Real) and 0 < smoothness <= 25):
            raise InputError(f"smoothness = {smoothness!r} is not allowed. Use a number > 0 and <= 25.")
        if not (isinstance(variance, Real) and 0 < variance <= 1):
            raise InputError(f"variance = {variance!r} is not allowed. Use the share to keep, > 0 and <= 1.")
        whole = located if comm is None else _of_all_ranks(located, self._lengths, comm)
        most = min(MOST_TERMS, len(whole))
        if not (terms is None or (isinstance(terms, Integral) and 1 <= terms <= most)):
            raise InputError(f"terms = {terms!r} is not allowed. On these points, use a whole number from 1 to {most}.")
        support_count = max(_SUPPORT_POINTS, 2 * (terms or 0))
        _check_memory(terms or 1, len(located))
        self._announce_a_long_wait(located, support_count)
        self._support: Floats = farthest_points(whole / self._lengths, support_count)
        parallel.must_agree(
            hashlib.sha256((self._support.round(6) + 0.0).tobytes()).hexdigest(),  # + 0.0 turns -0.0 into 0.0
            "The ranks built a RandomField on different points, so each would draw another field. Give it "
            "comm=mesh.comm, or build it on points that all ranks share and use field.at(this rank's points).",
        )
        self._weights: Floats = _mode_weights(self._correlation(self._support, self._support))
        self._weights = self._weights[: terms or self._terms_for(variance, whole)].copy()
        _check_memory(len(self._weights), len(located))
        self._modes: Floats = self._modes_at(located)

    @property
    def terms(self) -> int:
        """The number of standard normal variables behind the field."""
        return len(self._modes)

    @property
    def kept_variance(self) -> float:
        """The share of the Gaussian field's variance that the terms hold, averaged over the points."""
        return float(np.vdot(self._modes, self._modes) / len(self))

    @property
    def outline(self) -> str:
        kernel = f"matern {self._smoothness:g}" if self._kernel == "matern" else self._kernel
        lengths = ", ".join(dict.fromkeys(f"{length:g}" for length in np.atleast_1d(self._lengths)))
        return (
            f"{len(self):,} points, {kernel} kernel of length {lengths}, {self.terms} terms with "
            f"{self.kept_variance:.1%} of the variance"
        )

    def __len__(self) -> int:
        return self._modes.shape[1]

    def __repr__(self) -> str:
        return f"RandomField({self._kernel}, points={len(self)}, terms={self.terms})"

    def __call__(self, u: ArrayLike) -> Floats:
        """The field at its points, for each row of u. Fewer columns than `terms` leave out the last modes."""
        gaussian = self._gaussian(np.asarray(u, dtype=float))
        return gaussian if self.marginal is None else self.marginal(gaussian)

    def at(self, points: ArrayLike) -> "RandomField":
        """The same field at other points of the same region, such as those of a coarser mesh."""
        located, axes = _as_points(points, may_be_empty=True), len(self._lengths)
        # DOLFINx gives every point three coordinates, also on a line or a plane.
        if located[:, axes:].any() or (located.shape[1] < axes and self._support[:, located.shape[1] :].any()):
            raise InputError(
                f"These points have {located.shape[1]} coordinates and the field has {axes}. Give them {axes}; "
                "only further coordinates that are all 0 can be left out."
            )
        located = np.pad(located[:, :axes], [(0, 0), (0, max(axes - located.shape[1], 0))])
        _check_memory(self.terms, len(located))
        self._announce_a_long_wait(located, len(self._support))
        moved = copy.copy(self)
        moved._modes = self._modes_at(located)
        return moved

    def pull_back(self, u: Floats, derivatives: Floats) -> Floats:
        """Derivatives with respect to u, from those with respect to the field's values at u."""
        if parallel.is_rank():
            raise InputError(
                "With cluster.ranks, a `gradient` cannot be combined with a RandomField, of which a rank may hold "
                "only a part. Leave it out, so that finite differences are used."
            )
        slopes = 1.0 if self.marginal is None else self.marginal.slope(self._gaussian(u))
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
        modes, scaled = np.empty((len(self._weights), len(points))), points / self._lengths
        for block in np.array_split(np.arange(len(points)), 1 + len(points) // 1000):
            modes[:, block] = self._weights @ self._correlation(self._support, scaled[block])
        return modes

    def _correlation(self, scaled_points: Floats, others: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        values = cdist(scaled_points, others)
        for r in np.array_split(values, 1 + values.size // _CACHED_NUMBERS):
            if self._kernel == "matern":
                r[:] = _matern(r, self._smoothness)
            else:
                np.exp(-r if self._kernel == "exponential" else -(r**2) / 2, out=r)
        return values

    def _announce_a_long_wait(self, points: Floats, support_count: int) -> None:
        """Nearly all the time goes into the correlations of each point with the support, so a few are timed."""
        if len(points) <= support_count:
            return
        some = points[:: len(points) // _TIMED_POINTS + 1] / self._lengths
        self._correlation(some[:1], some)  # imports
        start = time.thread_time()
        pairs = self._correlation(some, some).size
        seconds = (time.thread_time() - start) / pairs * len(points) * support_count
        if seconds > _LONG_WAIT:
            has_bessel_functions = self._kernel == "matern" and self._smoothness not in _ELEMENTARY
            logging.getLogger("rarehpc").warning(
                f"Computing a RandomField at {len(points):,} points. That takes roughly {seconds:,.0f} s in each "
                "process that builds it. A few points to a correlation length are enough: to be quicker, give the "
                "field a coarser mesh and interpolate its values."
                + " A smoothness of 0.5, 1.5 or 2.5 is also many times quicker."
                * has_bessel_functions
            )


def _check_memory(terms: int, points: int) -> None:
    if terms * points > MOST_NUMBERS:
        raise InputError(
            f"{terms} terms at {points:,} points take more than 2 GiB. Give the field at most "
            f"{MOST_NUMBERS // terms:,} points, as of a coarser mesh, and interpolate its values. Or keep less of the "
            f"variance, with terms={MOST_NUMBERS // points}."
        )


def _matern(r: Floats, nu: float) -> Floats:
    s = math.sqrt(2 * nu) * r
    if nu in _ELEMENTARY:
        return (1 if nu == 0.5 else 1 + s if nu == 1.5 else 1 + s + s**2 / 3) * np.exp(-s)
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


def _of_all_ranks(points: Floats, lengths: Floats, comm: Any) -> Floats:
    """The points of the whole mesh, in a form that depends on neither the partition nor its rounding.

    They are moved to a fine grid, sorted, and taken once where ranks share them.
    """
    if not hasattr(comm, "allgather"):
        raise InputError(f"comm must be a communicator of mpi4py, such as mesh.comm, not {comm!r}.")
    steps = _GRID * np.where(np.isfinite(lengths), lengths, 1.0)
    cells = np.floor(points / steps + 1 / math.pi)  # an offset that keeps round coordinates off the cells' borders
    return _as_points(np.unique(np.concatenate(comm.allgather(cells)), axis=0) * steps)


def _as_points(points: ArrayLike, may_be_empty: bool = False) -> Floats:
    """A rank may hold no point of a coarse mesh."""
    located = _as_numbers(points)
    if located.ndim not in (1, 2) or (located.size == 0 and not may_be_empty) or not np.isfinite(located).all():
        raise InputError("points must be finite coordinates, in an array of shape (count,) or (count, axes).")
    if located.ndim == 2 and len(located) <= 3 and located.shape[1] > 4:
        raise InputError(f"points has shape {located.shape}. Transpose it, so that each row is one point.")
    return located if located.ndim == 2 else located[:, None]


def _as_lengths(length: ArrayLike, points: Floats) -> Floats:
    lengths, axes = _as_numbers(length), points.shape[1]
    if lengths.ndim == 1 and 0 < len(lengths) < axes and not points[:, len(lengths) :].any():
        lengths = np.pad(lengths, (0, axes - len(lengths)), mode="edge")  # a plane mesh of DOLFINx has a third axis
    if lengths.shape not in [(), (axes,)] or not (lengths > 0).all():
        raise InputError(f"length = {length!r} is not allowed. Use a number > 0, or one for each of the {axes} axes.")
    return np.full(axes, lengths)


def _as_numbers(values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
