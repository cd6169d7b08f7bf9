"""The probability at each of several values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.protocol import Estimate, Estimation, Point, Request, Trace, relaying
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.family_loop import FamilyLoop
from rarehpc.estimators.questions.joint_correction import FEWEST_EACH
from rarehpc.estimators.questions.options import CurveOptions
from rarehpc.estimators.questions.recipe import pursued
from rarehpc.estimators.questions.sampled_family import SampledFamily
from rarehpc.model.problem import Shape

_MOST_GUIDES = 7
_OVERLAP = 0.7  # about what thresholds need together, of what they would one by one


def along_curve(shape: Shape, options: CurveOptions, rng: Generator, trace: Trace) -> Estimation:
    return pursued(_with_learning, _by_stations, shape, options, rng, trace)


def _positions(family: Family) -> list[float]:
    return sorted(set(map(family.question.position, family.question.span)))


def _by_stations(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    positions = _positions(family)
    sampled = SampledFamily(family, rng, trace, budget.calls_left // len(positions))

    def so_far() -> Estimate:
        found = {position: sampled.so_far(position) for position in positions}
        return _curve(family, {position: one for position, one in found.items() if one and one.probability >= 0})

    def noted(request: Request) -> Request:
        if len(request.points) > budget.calls_left:  # it will not be answered
            trace.so_far = so_far()
        return request

    while True:
        # Where events share their samples, a rough pass over all leaves less to add to each.
        is_shared = family.shares_solves and not family.whole.steps and len(positions) > 1
        for rel_error in [min(2 * budget.rel_error, 0.5)] * is_shared + [budget.rel_error]:
            for position in positions:
                yield from relaying(sampled.measure(position, rel_error), noted)
                trace.so_far = so_far()
        if not budget.go_on():
            return trace.so_far


def _with_learning(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    loop = _CurveLoop(family, budget, rng, trace)
    if not (yield from loop.pursue()):
        return Estimate(math.nan, status="stalled")
    is_accurate, curve = loop.warn(loop.events), loop.answer()
    if unaudited := [event for event in loop.events if not event.pooled.solves]:
        where = family.name(unaudited[0].position)
        if len(unaudited) > 1:
            where += f" and {len(unaudited) - 1} more"
        trace.warn(f"At {where}, the figures are the regression's own, and no solve has checked them.")
    return curve if is_accurate else replace(curve, status="budget")


class _CurveLoop(FamilyLoop):
    def __init__(self, family: Family, budget: Budget, rng: Generator, trace: Trace) -> None:
        positions = _positions(family)
        super().__init__(family, budget, rng, trace, centre=family.threshold(positions[0]))
        self.events = list(map(self._event, positions))
        places = np.unique(np.linspace(0, len(positions) - 1, _MOST_GUIDES).round().astype(int))
        self._guides = [self.events[place] for place in places]
        for place, event in enumerate(self.events):
            if place not in places:
                after = np.searchsorted(places, place)
                event.guides = self._guides[after - 1 : after + 1]

    def _search_regions(self) -> dict[Event, float]:
        for guide in self._guides:
            guide.search(is_thorough=self._surprise > 2)
            guide.plan(self._budget.rel_error)
        self.focus = min(
            [guide for guide in self._guides if guide.is_in_reach] or self._guides, key=lambda one: one.guess
        )
        if self.focus.threshold:  # the lowest threshold is out of reach
            self._training.recentre(self.focus.position)
            self._surrogate.refit()
        return {guide: guide.wanted for guide in self._guides}

    def _audit_cost(self) -> float:
        cost = sum(max(guide.wanted, FEWEST_EACH) for guide in self._guides if guide.wanted)
        return cost * (len(self.events) / len(self._guides) if self._family.is_varied else _OVERLAP)

    def _to_audit(self) -> Sequence[Event]:
        for event in self.events:
            if event.guides:
                event.search(is_thorough=False)
                event.plan(self._budget.rel_error)
        wanting = [event for event in self.events if event.wanted]
        # A threshold's audit costs nothing extra, and a small budget is to be spent in full.
        if not wanting or not self._family.is_varied or self._plan.spends_all:
            return [event for event in self.events if event.is_in_reach] or [self.focus]
        return wanting

    def _worst_cov(self) -> float:
        if any(event.pooled.is_contradicted for event in self.events):
            return math.inf
        return max((event.estimate().cov for event in self.events if event.is_in_reach), default=0.0)

    def answer(self) -> Estimate:
        surveyed = [event for event in self.events if len(event.candidates.points)]
        return _curve(self._family, {event.position: event.estimate() for event in surveyed})


def _curve(family: Family, found: dict[float, Estimate]) -> Estimate:
    """`found` is in the order of the positions. The rarest point that has failures stands for the run."""
    if not found:
        return Estimate(math.nan)
    estimates = list(found.values()) if family.is_varied else _rising(list(found.values()))
    points = tuple(Point("point", position, one) for position, one in zip(found, estimates, strict=True))
    rarest = min(estimates, key=lambda one: one.probability or math.inf)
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
