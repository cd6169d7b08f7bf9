"""When lines suit a problem, and the levels that they start on."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling
from rarehpc.estimators.importance.descent import unit
from rarehpc.estimators.importance.design_points import RELEVANT
from rarehpc.estimators.importance.line_density import LineProposal
from rarehpc.estimators.importance.line_profile import Profile
from rarehpc.estimators.importance.line_sampler import LineSampler, NoValueError
from rarehpc.estimators.importance.multilevel_sampler import level_hierarchy
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.protocol import Asking, Estimate, Trace
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, denoise_mean
from rarehpc.sampling.subspace import shares_of

CALLS_FOR_LINES = 4000  # the pilots take about half of these
_MOST_INPUTS = 1500  # of the first level, whose covariance is fitted
_CHEAP_COST = 0.03  # a value says more than a sign, so lines can start on a coarser level than samples can
_SAME_SIDE = 0.6  # the cosine between each region's nearest point and the mean failure
_SHORTFALL, _STRAY_SHARE = 2.0, 0.01  # so many failures may lie so far short of the others, along the lines


class _AdaptiveLines(AdaptiveSampling):
    _name, _most = "lines", 4
    _patience = 8.0  # since the finer levels add more variance than a good bundle has

    def _allowed_variance(self) -> float:
        """Any, where the budget has no room for a further pilot."""
        return super()._allowed_variance() if self._budget.calls_left > 1.5 * CALLS_FOR_LINES else math.inf

    def _after_pilot(self, density: Density) -> Density:
        """A fit that takes in the pilot has far lighter tails, and heavy ones make a run stop while it is low."""
        return self.proposal.fit()


def along_lines(
    level: int,
    design_points: Sequence[Floats],
    found: Proposal,
    shape: Shape,
    budget: Budget,
    rng: Generator,
    trace: Trace,
) -> Asking[Estimate | None]:
    """None if lines do not suit. The `anchors` of all regions, and the failures `found`, are those of this `level`."""
    points, weights, size = found.pooled()
    if budget.calls_left < CALLS_FOR_LINES or not (len(design_points) and len(points)):
        return None
    distances = np.linalg.norm(design_points, axis=1)
    near = np.array(design_points)[distances <= distances.min() + RELEVANT]
    mean = denoise_mean(weights @ points, shape.dim / size, shares_of(near) @ near)
    if not _is_crossed(unit(mean), near, points, weights):
        return None
    for first in _first_levels(level, shape):
        seen = mean[: shape.dims[first]]
        if (profile := (yield from Profile.measure(seen, first))) is None:
            break
        proposal, before = LineProposal(unit(seen), near, rng), trace.so_far
        proposal.remember(points, weights)
        sampler = LineSampler(profile, level_hierarchy(first, shape), shape, rng)
        rounds = _AdaptiveLines(proposal, sampler, budget, trace)
        try:
            while (estimate := (yield from rounds.run())) is not None:
                if not budget.go_on():
                    return estimate
        except NoValueError:
            trace.so_far = before
            break
    return None


def _first_levels(level: int, shape: Shape) -> list[int]:
    """From the cheapest. One whose roots lie too far from the finest level's gives way to the next."""
    cheap = [coarser for coarser in range(level) if shape.costs[coarser] <= _CHEAP_COST < shape.costs[level]]
    return [
        first for first in [*cheap[-1:], *level_hierarchy(level, shape)[:-1]] if 1 < shape.dims[first] <= _MOST_INPUTS
    ]


def _is_crossed(direction: Floats, design_points: Floats, failures: Floats, weights: Floats) -> bool:
    """Whether lines in this direction run into every failure region, rather than along one."""
    along = failures @ direction
    has_strays = weights @ (along < weights @ along - _SHORTFALL) > _STRAY_SHARE
    return not has_strays and all(unit(design_point) @ direction >= _SAME_SIDE for design_point in design_points)
