"""From a failing point to the nearest point of its failure region."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from rarehpc.arrays import Floats
from rarehpc.estimators.gradients import ask_gradients
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.model.problem import Shape

_SCAN = np.array([0.25, 0.5, 0.75, 1.0])
_BISECTIONS = 4
_GRADIENTS = 5
_STEP = 0.05  # wide, so that a solver's noise does not matter
_SAME_REGION = 0.92  # the cosine between two normals


@dataclass
class Descent:
    """`nearest` fails. The tangent planes on the way say that normal . u >= offset does too."""

    nearest: Floats
    normals: list[Floats] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    is_known: bool = False


def first_failures(ends: Floats, level: int) -> Asking[Floats]:
    """For each of the `ends`, the first share of the way from the origin that fails; inf if none does."""
    failed = (yield Request((_SCAN[:, None, None] * ends).reshape(-1, ends.shape[1]), level)) <= 0
    failed = failed.reshape(len(_SCAN), -1)
    found = failed.any(axis=0)
    shares, width = _SCAN[failed.argmax(axis=0)][found], _SCAN[0]
    for _ in range(_BISECTIONS):
        width /= 2
        shares = shares - width * ((yield Request((shares - width)[:, None] * ends[found], level)) <= 0)
    result = np.full(len(ends), np.inf)
    result[found] = shares
    return result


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
        if any(normal @ unit(other) > _SAME_REGION for other in known) and here is descent.nearest:
            descent.is_known = True
            break
        if here is descent.nearest and normal @ unit(here) > 0.98:
            break

        # The planes' common corner suits a region with edges, and the last normal one that curves outwards.
        corner, rays = _nearest_corner(descent), [normal]
        if len(descent.normals) > 1:
            span = np.linalg.qr(np.transpose(descent.normals))[0]
            rays += [unit(ray) for ray in (corner, span @ (start @ span)) if ray.any()]
        distances = reach * (yield from first_failures(reach * np.array(rays), level))
        gain = np.linalg.norm(descent.nearest) - distances.min()
        if gain > 0:
            descent.nearest = distances.min() * rays[distances.argmin()]
        if np.linalg.norm(descent.nearest - corner) < 0.25 or np.linalg.norm(corner) > 2 * reach:
            break
        here = descent.nearest if gain > 0.2 else corner
    return descent


def unit(vector: Floats) -> Floats:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


def _nearest_corner(descent: Descent) -> Floats:
    """The shortest u beyond all tangent planes (Lawson and Hanson, "Solving Least Squares Problems", 23.4)."""
    planes = np.vstack([np.transpose(descent.normals), descent.offsets])
    target = np.eye(1, len(planes), len(planes) - 1)[0]
    residual = planes @ nnls(planes, target)[0] - target
    return residual[:-1] / max(-residual[-1], 1e-9)
