"""Which limits failed in each failure that a run has solved, to be looked up for its failure samples."""

import numpy as np
from numpy.typing import NDArray

from rarehpc.arrays import Floats
from rarehpc.model.problem import Shape

Flags = NDArray[np.bool_]
_MOST_KEYS = 2**21
_MOST_POINTS, _MOST_NUMBERS = 2000, 2**19
_NEIGHBOURS = 3


class SolvedFailures:
    """It keeps a key for each, and only the latest points, so that memory hardly grows with the number of inputs."""

    def __init__(self, shape: Shape) -> None:
        self._rebase = shape.rebase
        self._multipliers = 2 * np.random.default_rng(0).integers(2**63, size=shape.dim, dtype=np.uint64) + 1
        self._keys: list[NDArray[np.uint64]] = []
        self._flags: list[Flags] = []
        self._count = 0
        self._latest = np.empty((0, shape.dim - (shape.rebase is not None)))
        self._most_points = max(min(_MOST_POINTS, _MOST_NUMBERS // shape.dim), _NEIGHBOURS)

    def __len__(self) -> int:
        return self._count

    def add(self, points: Floats, sure: Flags, possible: Flags) -> None:
        """With a column for each limit: whether it surely failed, and whether it may have."""
        if len(points) and self._count < _MOST_KEYS:
            points = self._comparable(points)
            self._keys.append(self._keys_of(points))
            self._flags.append(np.stack([sure, possible], axis=1))
            self._count += len(points)
            self._latest = np.vstack([self._latest, points[-self._most_points :]])[-self._most_points :]

    def behind(self, samples: Floats, weights: Floats) -> tuple[Floats, Flags, Flags, Flags]:
        """Of each solve behind the samples: its weight, and the limits that fail surely, probably and possibly.

        A sample that was never solved, as on a line, goes to the nearest solve. It is sure of what the next agree on.
        """
        samples, flags = self._comparable(samples), np.concatenate(self._flags)
        keys, first = np.unique(np.concatenate(self._keys), return_index=True)
        wanted = self._keys_of(samples)
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        near = np.repeat(first[places, None], min(_NEIGHBOURS, len(self._latest)), axis=1)
        if (is_unsolved := keys[places] != wanted).any():
            from scipy.spatial import KDTree

            nearest = KDTree(self._latest).query(samples[is_unsolved], range(1, near.shape[1] + 1))[1]
            near[is_unsolved] = self._count - len(self._latest) + nearest
        _, rows, copy_of = np.unique(near[:, 0], return_index=True, return_inverse=True)
        sure, possible = flags[near[rows], 0], flags[near[rows], 1]
        return np.bincount(copy_of, weights), sure.all(axis=1), sure[:, 0], possible.any(axis=1)

    def _comparable(self, points: Floats) -> Floats:
        """The events of a curve share solves, which each of them sees at another point."""
        return points if self._rebase is None else np.clip(self._rebase(points, 0.0)[0], -1e6, 1e6)

    def _keys_of(self, points: Floats) -> NDArray[np.uint64]:
        """In single precision, which rounding on the way to and from the method hardly ever changes."""
        bits = points.astype(np.float32).view(np.uint32).astype(np.uint64)
        return bits @ self._multipliers[: points.shape[1]]
