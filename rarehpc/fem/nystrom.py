"""The Karhunen-Loève modes of an isotropic exponential covariance on a square, by Nyström's method.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", equation (5.5).
"""

import hashlib
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.fem.disk_cache import cached_array

_VERSION = 1  # of the modes' order and signs, so that a change does not meet old cache files


def nystrom_modes(points: ArrayLike, length: float, terms: int, nodes: int = 100) -> Floats:
    """The leading modes of exp(-|x - y|_2 / length) on the unit square, each times the root of its eigenvalue.

    The result has shape (terms, len(points)), so `u @ modes` is a field of mean 0. The eigenproblem uses
    `nodes` x `nodes` Gauss points and takes seconds, so the result is cached on disk.
    """
    x = np.asarray(points, dtype=float)
    if x.ndim != 2 or x.shape[1] != 2 or not (np.abs(x - 0.5) <= 0.5 + 1e-9).all():
        raise InputError("points must have shape (n, 2) and lie in the unit square. Scale them, and length too.")
    if not length > 0 or nodes < 2 or nodes % 2 or not 1 <= terms <= nodes**2:
        raise InputError(
            f"Use length > 0, an even number of nodes and 1 to nodes^2 terms, not {length}, {nodes} and {terms}."
        )
    key = hashlib.sha256(repr((_VERSION, float(length), terms, nodes)).encode() + x.tobytes()).hexdigest()
    return cached_array(f"nystrom-{key[:32]}", lambda: _modes(x - 0.5, length, terms, nodes))


def _modes(x: Floats, length: float, terms: int, nodes: int) -> Floats:
    """Each mode is even or odd in each axis, which splits the eigenproblem into four on a quadrant."""
    abscissae, weights = (values[nodes // 2 :] / 2 for values in np.polynomial.legendre.leggauss(nodes))
    quadrant, roots = np.array([*product(abscissae, repeat=2)]), np.sqrt(np.outer(weights, weights)).ravel()

    def folded_kernel(at: Floats, parity: tuple[int, int]) -> Floats:
        total = np.zeros((len(at), len(quadrant)))
        for mirror in product([1, -1], repeat=2):
            total += np.prod(np.power(mirror, parity)) * np.exp(cdist(at, mirror * quadrant) / -length)
        return total * roots

    # Signs and ties must not depend on the LAPACK at hand, or workers would disagree on what an input means.
    generic = np.sin(np.arange(1, len(quadrant) + 1) ** 2)
    leading = [max(len(quadrant) - terms, 0), len(quadrant) - 1]
    eigenvalues, modes = [], []
    for parity in [(0, 0), (1, 0), (1, 1)]:
        values, vectors = eigh(roots[:, None] * folded_kernel(quadrant, parity), subset_by_index=leading)
        vectors *= np.sign(generic @ vectors) / (2 * np.sqrt(values))
        for at in [x, x[:, ::-1]] if parity == (1, 0) else [x]:  # the modes of parity (0, 1) are these, transposed
            eigenvalues.append(values)
            modes.append(vectors.T @ folded_kernel(at, parity).T)
    return np.concatenate(modes)[np.argsort(-np.concatenate(eigenvalues), kind="stable")[:terms]]
