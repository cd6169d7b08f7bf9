"""The probability at each of several values."""

import math
from dataclasses import replace

import numpy as np

from rarehpc.estimators.active_learning.event_sets import FixedEvents, Knowledge
from rarehpc.estimators.budget import Context
from rarehpc.estimators.protocol import Estimate, Estimation, Request, changing
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.sampled_family import SampledFamily


class CurveEvents(FixedEvents):
    def __init__(self, family: Family, context: Context) -> None:
        super().__init__(list(map(family.event, _positions(family))), context.rng)
        self._family, self._trace = family, context.trace
        self.first_designs = family.first_designs

    def answer(self) -> Estimate:
        family, known = self._family, [tracked for tracked in self.events if len(tracked.candidates)]
        return _curve(family, {family.position(tracked.event): tracked.estimate() for tracked in known})

    def conclude(self, knowledge: Knowledge, is_accurate: bool) -> Estimate:
        for tracked in self.events:
            tracked.predict_modes(knowledge)
        unchecked = [tracked.event for tracked in self.events if not tracked.pooled and tracked.cov == math.inf]
        if unchecked and knowledge.training.calls:
            where = self._family.name(self._family.position(unchecked[0]))
            if len(unchecked) > 1:
                where += f" and {len(unchecked) - 1} more"
            self._trace.warn(f"At {where}, the figures are only predicted, and no solve has checked them.")
        return self.answer() if is_accurate else replace(self.answer(), status="budget")


def sampled_curve(sampled: SampledFamily, context: Context) -> Estimation:
    family, budget, trace = sampled.family, context.budget, context.trace
    positions = _positions(family)
    sampled.expected_runs = len(positions)

    def so_far() -> Estimate:
        found = {position: sampled.so_far(position) for position in positions}
        return _curve(family, {position: one for position, one in found.items() if one and one.probability >= 0})

    def noted(request: Request) -> Request:
        if len(request.points) > budget.calls_left:  # it will not be answered
            trace.so_far = so_far()
        return request

    while True:
        errors = [budget.rel_error]
        if family.shares_solves and not family.whole.steps and len(positions) > 1:
            errors.insert(0, min(2 * budget.rel_error, 0.5))  # a rough pass over all leaves less to add to each
        for rel_error in errors:
            for position in positions:
                yield from changing(sampled.measure(position, rel_error), noted)
                trace.so_far = so_far()
        if not budget.go_on():
            return trace.so_far


def _positions(family: Family) -> list[float]:
    return sorted(set(map(family.question.position, family.question.span)))


def _curve(family: Family, found: dict[float, Estimate]) -> Estimate:
    """`found` is in the order of the positions. The rarest point that has failures stands for the run."""
    if not found:
        return Estimate(math.nan)
    estimates = list(found.values()) if family.is_varied else _rising(list(found.values()))
    points = tuple(family.point("point", position, one) for position, one in zip(found, estimates, strict=True))
    rarest = min((point.estimate for point in points), key=lambda one: one.probability or math.inf)
    status = next((one.status for one in estimates if one.status != "converged"), "converged")
    return replace(rarest, status=status, points=points)


def _rising(estimates: list[Estimate]) -> list[Estimate]:
    """P(g <= t) cannot fall as t rises. Noise that says so is averaged out, and an event with no failure is bounded."""
    probabilities, highs = np.transpose([(one.probability, one.interval[1]) for one in estimates])
    rising = (np.maximum.accumulate(probabilities) + np.minimum.accumulate(probabilities[::-1])[::-1]) / 2
    highs = np.where(probabilities > 0, highs, np.minimum.accumulate(highs[::-1])[::-1])
    return [
        replace(one, probability=float(middle), interval=(min(one.interval[0], middle), max(high, middle)))
        for one, middle, high in zip(estimates, rising, highs, strict=True)
    ]
