"""A few half-spaces that hold one set of points and none of another."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats

_MOST_PLANES = 8
_MOST_PROGRAMMED = 100_000  # numbers in a linear programme
_SPARSITY = 0.01


@dataclass(frozen=True)
class HalfSpace:
    """Along `normal`, the outside points end at `near` and the inside ones begin at `far`."""

    normal: Floats
    near: float
    far: float


def cover(inside: Floats, outside: Floats) -> list[HalfSpace]:
    """Greedily. The origin counts as outside, and an inside point among outside ones is left uncovered."""
    outside = np.vstack([outside, np.zeros(inside.shape[1])])
    found: list[HalfSpace] = []
    while len(inside) and len(found) < _MOST_PLANES:
        nearest = inside[np.linalg.norm(inside, axis=1).argsort()[:_MOST_PLANES]]
        candidates = [_best_axis(inside, outside), *_separating(inside, outside), inside.mean(axis=0), *nearest]
        normals = np.array([normal / (np.linalg.norm(normal) or 1) for normal in candidates])
        edges, heights = (outside @ normals.T).max(axis=0), inside @ normals.T
        best = int((heights > edges).sum(axis=0).argmax())
        is_covered = heights[:, best] > edges[best]
        if not is_covered.any():
            break
        found.append(HalfSpace(normals[best], float(edges[best]), float(heights[is_covered, best].min())))
        inside = inside[~is_covered]
    return found


def _best_axis(inside: Floats, outside: Floats) -> Floats:
    counts = np.array([(inside > outside.max(axis=0)).sum(axis=0), (inside < outside.min(axis=0)).sum(axis=0)])
    side, axis = np.unravel_index(counts.argmax(), counts.shape)
    normal = np.zeros(inside.shape[1])
    normal[axis] = -1 if side else 1
    return normal


def _separating(inside: Floats, outside: Floats) -> list[Floats]:
    """The normal of a linear support vector machine with an L1 penalty, which lets no outside point across."""
    from scipy.optimize import linprog

    inside, dim = inside[:100], inside.shape[1]
    if (len(inside) + len(outside)) * dim > _MOST_PROGRAMMED:
        return []
    signs = np.repeat([-1.0, 1.0], [len(inside), len(outside)])[:, None]
    points = signs * np.vstack([inside, outside])
    constraints = np.hstack([points, -points, -signs, -np.eye(len(points), len(inside))])
    costs = np.concatenate([np.full(2 * dim, _SPARSITY), [0], np.ones(len(inside))])
    solution = linprog(costs, constraints, -np.ones(len(points)))
    return [solution.x[:dim] - solution.x[dim : 2 * dim]] if solution.success else []
