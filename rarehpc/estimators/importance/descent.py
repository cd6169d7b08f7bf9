"""From a failing point to the design point of its failure region: the point of it that is nearest to the origin.

The steps are those of Rackwitz and Fiessler, "Structural reliability under combined random load sequences", but each
ends on a point that is known to fail.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.gradients import ask_gradients
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.estimators.subsets import Subset
from rarehpc.model.problem import Shape
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population
from rarehpc.sampling.planes import nearest_corner


@dataclass(frozen=True)
class DescentSettings:
    most_gradients: int = 6
    difference_step: float = 0.05  # wide, so that a solver's noise does not matter
    same_region: float = 0.92  # the cosine between two normals
    at_design_point: float = 0.98  # the cosine between a point and its normal
    at_corner: float = 0.3  # the distance from the planes' common corner
    least_move: float = 0.02
    overstep: float = 0.05  # of the way to a corner; just outside an edge, the gradient is that edge's
    chains: int = 6  # where g has no slope
    states: int = 30  # that each chain keeps


DESCENT = DescentSettings()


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
    ways, quarters = ends - origin, np.array([0.25, 0.5, 0.75, 1.0])
    failed = (yield Request(origin + (quarters[:, None, None] * ways).reshape(-1, ways.shape[1]), level)) <= 0
    failed = failed.reshape(len(quarters), -1)
    found = failed.any(axis=0)
    shares, width = quarters[failed.argmax(axis=0)][found], quarters[0]
    for _ in range(bisections):
        width /= 2
        shares = shares - width * ((yield Request(origin + (shares - width)[:, None] * ways[found], level)) <= 0)
    result = np.full(len(ends), np.inf)
    result[found] = shares
    return result


def sample_region(start: Floats, level: int, rng: Generator, settings: DescentSettings = DESCENT) -> Asking[Floats]:
    """Markov chains in the region around a failing point, of shape (states, chains, dim). It needs no slope."""
    seeds = Population(np.tile(start, (settings.chains, 1)), np.zeros(settings.chains))
    layout = Layout(settings.chains, settings.chains * settings.states, skip=min(40 + len(start), 200))
    chains = yield from ConditionalSampler().run(Subset(level, 0.0), seeds, layout, rng)
    return chains.population.points.reshape(settings.states, settings.chains, -1)


def descend(
    start: Floats, known: list[Floats], reach: float, level: int, shape: Shape, settings: DescentSettings = DESCENT
) -> Asking[Descent]:
    """Follows tangent planes, looking no further out than `reach`. It stops on meeting a `known` region."""
    (share,) = yield from first_failures(start[None], level)
    descent = Descent(min(share, 1) * start)
    here = descent.nearest
    for _ in range(settings.most_gradients):
        value = yield Request(here[None], level)
        (gradient,) = yield from ask_gradients(here[None], value, level, shape, settings.difference_step)
        largest = np.abs(gradient).max()
        if not (0 < largest < np.inf and np.isfinite(value[0])):
            break
        normal = unit(-gradient / largest)
        descent.normals.append(normal)
        descent.offsets.append(float(normal @ here - value[0] / (gradient @ normal)))
        descent.is_known = any(normal @ unit(other) > settings.same_region for other in known)
        descent.is_settled = descent.is_known or bool(normal @ unit(here) > settings.at_design_point)
        if descent.is_settled:
            break

        # The last normal suits a region that curves outwards, and the planes' common corner one with edges.
        corner, before = nearest_corner(np.array(descent.normals), np.array(descent.offsets)), here
        rays = [normal]
        if len(descent.normals) > 1:
            span = np.linalg.qr(np.transpose(descent.normals))[0]
            rays += [unit(ray) for ray in (corner, span @ (start @ span)) if ray.any()]
        distances = reach * (yield from first_failures(reach * np.array(rays), level))
        if distances.min() < np.linalg.norm(descent.nearest):
            here = descent.nearest = distances.min() * rays[distances.argmin()]
        elif np.linalg.norm(corner) < np.linalg.norm(descent.nearest):
            way = descent.nearest - corner
            (share,) = np.minimum((yield from first_failures(descent.nearest[None], level, corner)), 1)
            descent.nearest = corner + share * way
            here = corner + max(share - settings.overstep, 0) * way
        descent.is_settled = bool(np.linalg.norm(descent.nearest - corner) < settings.at_corner)
        if descent.is_settled or np.linalg.norm(here - before) < settings.least_move:
            break
    return descent


def unit(vector: Floats) -> Floats:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)
