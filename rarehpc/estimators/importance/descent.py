"""From a failing point to the nearest point of its failure region."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.optimize import nnls

from rarehpc.arrays import Floats
from rarehpc.estimators.gradients import ask_gradients
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.estimators.subsets import Subset
from rarehpc.model.problem import Shape
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population

_SCAN = np.array([0.25, 0.5, 0.75, 1.0])
_OVERSTEP = 0.05
_GRADIENTS = 6
_STEP = 0.05  # wide, so that a solver's noise does not matter
_CHAINS, _KEPT_STATES = 6, 30
_SAME_REGION = 0.92  # the cosine between two normals


@dataclass
class Descent:
    """`nearest` fails. The tangent planes on the way say that normal . u >= offset does too."""

    nearest: Floats
    normals: list[Floats] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    is_known: bool = False
    is_settled: bool = False  # no nearer point is to be expected


def first_failures(ends: Floats, level: int, origin: Floats | float = 0.0, bisections: int = 4) -> Asking[Floats]:
    """For each of the `ends`, the first share of the way from `origin` that fails; inf if none does."""
    ways = ends - origin
    failed = (yield Request(origin + (_SCAN[:, None, None] * ways).reshape(-1, ways.shape[1]), level)) <= 0
    failed = failed.reshape(len(_SCAN), -1)
    found = failed.any(axis=0)
    shares, width = _SCAN[failed.argmax(axis=0)][found], _SCAN[0]
    for _ in range(bisections):
        width /= 2
        shares = shares - width * ((yield Request(origin + (shares - width)[:, None] * ways[found], level)) <= 0)
    result = np.full(len(ends), np.inf)
    result[found] = shares
    return result


def relax(start: Floats, level: int, rng: Generator) -> Asking[Floats]:
    """Samples of the region around a failing point, of shape (states, chains, dim). It needs no slope."""
    seeds = Population(np.tile(start, (_CHAINS, 1)), np.zeros(_CHAINS))
    layout = Layout(_CHAINS, _CHAINS * _KEPT_STATES, skip=min(40 + len(start), 200))
    chains = yield from ConditionalSampler().run(Subset(level, 0.0), seeds, layout, rng)
    return chains.population.points.reshape(_KEPT_STATES, _CHAINS, -1)


def descend(start: Floats, known: list[Floats], reach: float, level: int, shape: Shape) -> Asking[Descent]:
    """Follows tangent planes, looking no further out than `reach`. It stops on meeting a `known` region."""
    (share,) = yield from first_failures(start[None], level)
    descent = Descent(min(share, 1) * start)
    here = descent.nearest
    for _ in range(_GRADIENTS):
        value = yield Request(here[None], level)
        (gradient,) = yield from ask_gradients(here[None], value, level, shape, _STEP)
        largest = np.abs(gradient).max()
        if not (0 < largest < np.inf and np.isfinite(value[0])):
            break
        normal = unit(-gradient / largest)
        descent.normals.append(normal)
        descent.offsets.append(float(normal @ here - value[0] / (gradient @ normal)))
        descent.is_known = any(normal @ unit(other) > _SAME_REGION for other in known)
        descent.is_settled = descent.is_known or bool(normal @ unit(here) > 0.98)
        if descent.is_settled:
            break

        # The planes' common corner suits a region with edges, and the last normal one that curves outwards.
        corner, rays = _nearest_corner(descent), [normal]
        if len(descent.normals) > 1:
            span = np.linalg.qr(np.transpose(descent.normals))[0]
            rays += [unit(ray) for ray in (corner, span @ (start @ span)) if ray.any()]
        distances = reach * (yield from first_failures(reach * np.array(rays), level))
        before = here
        if distances.min() < np.linalg.norm(descent.nearest):
            here = descent.nearest = distances.min() * rays[distances.argmin()]
        elif np.linalg.norm(corner) < np.linalg.norm(descent.nearest):
            # To just past the edge that is in the way. Further out, g may be that of another failure mode.
            (share,), way = (yield from first_failures(descent.nearest[None], level, corner)), descent.nearest - corner
            descent.nearest, here = corner + min(share, 1) * way, corner + max(min(share, 1) - _OVERSTEP, 0) * way
        descent.is_settled = bool(np.linalg.norm(descent.nearest - corner) < 0.3)
        if descent.is_settled or np.linalg.norm(here - before) < 0.02:
            break
    return descent


def unit(vector: Floats) -> Floats:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


def _nearest_corner(descent: Descent) -> Floats:
    """The shortest u beyond all tangent planes (Lawson and Hanson, "Solving Least Squares Problems", 23.4)."""
    planes = np.vstack([np.transpose(descent.normals), descent.offsets])
    target = np.eye(1, len(planes), len(planes) - 1)[0]
    residual = planes @ nnls(planes, target)[0] - target
    return residual[:-1] / max(-residual[-1], 1e-9)
