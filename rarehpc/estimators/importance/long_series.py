"""A series system with more components than a search could visit, such as the steps of a motion.

A surrogate of all its components serves as a coarse level that costs no solves. The density is adapted to it, and it
judges thousands of samples, so uneven weights do little harm. Only a few samples are solved, to correct it.
"""

from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Context
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling, SamplingSettings
from rarehpc.estimators.importance.design_points import SEARCH, exploration_points
from rarehpc.estimators.importance.history_model import HistoryModel
from rarehpc.estimators.importance.multilevel_sampler import LevelSettings, MultilevelSampler
from rarehpc.estimators.importance.series_proposal import SeriesProposal
from rarehpc.estimators.importance.tangent_planes import TangentPlanes
from rarehpc.estimators.protocol import Asking, Estimate, Request, Trace, answered, relay
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape


@dataclass(frozen=True)
class LongSeriesSettings:
    probe: float = 0.1  # the deviation of each input, at the point that shows whether g has a kink at the origin
    training_points: int = 30
    exploration_points: int = 60  # about five land in a region that the surrogate lacks
    outlier: float = 5.0  # times the error that nine in ten components of the same solve stay within
    still: float = 3.0  # times the nearest plane's distance, from which a component hardly moves
    surrogate_cost: float = 1e-3  # as which a prediction counts, in solves


LONG_SERIES = LongSeriesSettings()
# Predictions are many, so few of those far from failure can be solved. But a surrogate's errors have longer tails than
# a coarse mesh's, so it must be closer, and its signs are doubted further out.
_LEVELS = LevelSettings(calibration_solves=50, least_inclusion=0.003, caution=4.0, heaviest_ratio=30.0, widest_gap=0.06)
_SAMPLING = SamplingSettings(coarse_pilot=4000, first_variance=15.0, doubtful_variance=500.0)


class LongSeries:
    def __init__(
        self, planes: TangentPlanes, model: HistoryModel, context: Context, settings: LongSeriesSettings = LONG_SERIES
    ) -> None:
        self.planes, self._model, self._context, self._settings = planes, model, context, settings

    @classmethod
    def recognise(cls, context: Context, settings: LongSeriesSettings = LONG_SERIES) -> Asking["LongSeries | None"]:
        """None for any other problem, which costs it a solve at most unless it has many components."""
        shape, rng = context.shape, context.rng
        if shape.system is None or shape.system.rule != "series" or context.budget.calls_left < 2 * shape.dim:
            return None
        if shape.limits is not None and len(shape.limits.names) <= SEARCH.most_regions:
            return None
        (at_origin,) = yield from _components(np.zeros((1, shape.dim)), shape)
        if len(at_origin) <= SEARCH.most_regions:
            return None
        probe = settings.probe * rng.standard_normal(shape.dim)
        planes = yield from TangentPlanes.measure(at_origin, probe, shape.finest)
        context.trace.step("planes", components=len(planes.relevant))
        if len(planes.relevant) <= SEARCH.most_regions:
            return None
        points = planes.shortened(exploration_points(settings.training_points, planes.distances.min(), shape.dim, rng))
        return cls(planes, HistoryModel(planes, points, (yield from _components(points, shape))), context, settings)

    def has_hidden_region(self) -> Asking[bool]:
        """Whether a component fails at two exploration points that leave half its margin by the surrogate."""
        shape, planes, settings = self._context.shape, self.planes, self._settings
        points = exploration_points(settings.exploration_points, planes.distances.min(), shape.dim, self._context.rng)
        solved, predicted = (yield from _components(points, shape)), self._model.components(points)
        self._context.trace.step("scout", level=shape.finest, failures=np.sum(np.any(solved <= 0, axis=1)))
        with np.errstate(invalid="ignore"):
            errors = np.abs(predicted - solved)
            usual = np.quantile(errors[:, planes.relevant], 0.9, axis=1, keepdims=True)
        # So far out, a whole motion may be predicted badly. That does not excuse a component which hardly moves.
        is_excused = (errors < settings.outlier * usual) & (planes.distances < settings.still * planes.distances.min())
        is_unexplained = (solved <= 0) & (predicted > planes.values / 2) & ~is_excused
        return bool(is_unexplained.sum(axis=0).max() >= 2)

    def estimate(self) -> Asking[Estimate | None]:
        """None if the surrogate tells too little."""
        context, settings, dim = self._context, self._settings, self._context.shape.dim
        two_levels = Shape((dim, dim), (settings.surrogate_cost, 1.0), (False, False))
        subsets = Subsets(two_levels.up_to(0), SubsetOptions(), context.rng, Trace())
        explored = answered(subsets.estimate(0, burn_in=0), self._predict)
        if not explored.probability > 0:
            return None
        sampler = MultilevelSampler([0, 1], two_levels, context.rng, _LEVELS)
        sampler.calls_each = _LEVELS.least_inclusion
        proposal = SeriesProposal(self.planes, explored, context.rng)
        return (yield from relay(AdaptiveSampling(proposal, sampler, context, _SAMPLING).run(), self._answer))

    def _predict(self, points: Floats) -> Floats:
        return self._model.components(points).min(axis=1)

    def _answer(self, request: Request) -> Asking[Floats]:
        if request.level == 0:
            return self._predict(request.points)
        return (yield replace(request, level=self._context.shape.finest))


def _components(points: Floats, shape: Shape) -> Asking[Floats]:
    return (yield Request(points, shape.finest, tolerant=True, components=True))
