"""Line sampling: when lines suit a problem, and the levels that they start on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Context
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling, SamplingSettings
from rarehpc.estimators.importance.descent import unit
from rarehpc.estimators.importance.design_points import SEARCH
from rarehpc.estimators.importance.line_density import LineProposal
from rarehpc.estimators.importance.line_sampler import LineSampler, LinesUnsuitableError, Profile
from rarehpc.estimators.importance.multilevel_sampler import level_hierarchy
from rarehpc.estimators.importance.proposals import WeightedFailures
from rarehpc.estimators.protocol import Asking, Estimate, Estimation
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import denoise_mean
from rarehpc.sampling.subspace import shares_of


@dataclass(frozen=True)
class LineSettings:
    usual_calls: int = 4000  # across levels; the pilots take about half of these
    most_inputs: int = 1500  # of the first level, whose covariance is fitted
    first_cost: float = 0.03  # a value says more than a sign, so lines can start on a coarser level than points can
    same_side: float = 0.6  # the cosine between each design point and the mean failure
    pilot_on_finest: int = 100  # lines, and at least two for each input
    most_rounds: int = 6
    patience: float = 8.0  # the finer levels add more variance than a good density of lines has

    def sampling(self, is_coarse: bool, dim: int) -> SamplingSettings:
        settings = SamplingSettings("lines", most_rounds=self.most_rounds, patience=self.patience)
        if is_coarse:
            return replace(settings, calls_for_round=round(1.5 * self.usual_calls))
        # So few lines, if they chose their own number, would stop before a large term and be low. The pilot sets it.
        return replace(settings, pilot=max(self.pilot_on_finest, 2 * dim), uneven_variance=0.0, spare_samples=1.0)


LINES = LineSettings()


def along_lines(
    level: int,
    design_points: Sequence[Floats],
    found: WeightedFailures,
    context: Context,
    settings: LineSettings = LINES,
) -> Estimation:
    """The `design_points` and the failures `found` are those of this `level`. It may raise LinesUnsuitableError."""
    shape, rng = context.shape, context.rng
    if not (len(design_points) and len(found.points)):
        raise LinesUnsuitableError("no design point was found")
    distances = np.linalg.norm(design_points, axis=1)
    near = np.array(design_points)[distances <= distances.min() + SEARCH.relevant]
    mean = shares_of(near) @ near
    are_enough = found.size >= shape.dim  # or the failures' mean is mostly noise, and pilot lines must show it
    if are_enough:
        mean = denoise_mean(found.weights @ found.points, shape.dim / found.size, mean)
    if any(unit(point) @ unit(mean) < settings.same_side for point in near):
        raise LinesUnsuitableError("the failure regions lie on different sides")
    if not (hierarchies := _hierarchies(level, shape, settings)):
        raise LinesUnsuitableError(f"it has one input, or more than {settings.most_inputs:,}")

    sampling = settings.sampling(level < shape.finest, shape.dim)
    for levels in hierarchies:
        seen = mean[: shape.dims[levels[0]]]
        sampler = LineSampler((yield from Profile.measure(seen, levels[0])), levels, shape, rng)
        proposal = LineProposal(unit(seen), near, rng)
        if are_enough:
            proposal.remember(found.points, found.weights)
        if (estimate := (yield from AdaptiveSampling(proposal, sampler, context, sampling).run())) is not None:
            return estimate
    raise LinesUnsuitableError("the roots of the lines vary too much")


def try_lines(
    level: int, design_points: Sequence[Floats], found: WeightedFailures, context: Context
) -> Asking[Estimate | None]:
    """As a short cut from a coarse level. None if lines do not suit, or the budget has no room for them."""
    if context.budget.calls_left < LINES.usual_calls:
        return None
    before = context.trace.so_far
    try:
        return (yield from along_lines(level, design_points, found, context))
    except LinesUnsuitableError:
        context.trace.so_far = before
        return None


def _hierarchies(level: int, shape: Shape, settings: LineSettings) -> list[list[int]]:
    """From the cheapest start. One whose roots lie too far from the finest level's gives way to the next."""
    hierarchies = [[level, level]]
    if level < shape.finest:
        cheap = [
            coarser for coarser in range(level) if shape.costs[coarser] <= settings.first_cost < shape.costs[level]
        ]
        hierarchies = [level_hierarchy(shape, first) for first in [*cheap[-1:], *level_hierarchy(shape, level)[:-1]]]
    return [levels for levels in hierarchies if 1 < shape.dims[levels[0]] <= settings.most_inputs]
