"""Learning around an event that follows the target as the surrogate changes."""

import math
from dataclasses import replace

import numpy as np

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.event_sets import EventSet, Knowledge, TrackedEvent
from rarehpc.estimators.budget import Context
from rarehpc.estimators.protocol import Estimate, Point, answered
from rarehpc.estimators.questions.crossing import Crossing, beta_of, crossings, nearest, quantile
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.solution import STEPS, StepSettings, concluded, options_of, standing, stepped


class TargetEvents(EventSet):
    def __init__(self, family: Family, context: Context, settings: StepSettings = STEPS) -> None:
        self._family, self._context, self._settings = family, context, settings
        self._options = options_of(family)
        self._scanned = [TrackedEvent(family.event(one), context.rng) for one in settings.scan if family.is_varied]
        self.focus = TrackedEvent(family.event(0.0), context.rng)
        self.events, self.centre, self.first_designs = [self.focus], 0.0, family.first_designs
        self._crossing = Crossing(math.nan, math.nan, math.nan, math.nan)
        self._slope = math.nan  # of beta, by the position
        self._updates = 0
        self._is_out_of_reach = False  # by the surrogate, and no solve says otherwise

    def update(self, knowledge: Knowledge, rel_error: float, is_thorough: bool) -> dict[TrackedEvent, float]:
        focus, target = self.focus, self._options.target
        if is_thorough or self._updates % self._settings.fits_between_scans == 0:
            self._scan_again(knowledge)
        self._updates += 1
        if focus.pooled and self._is_close():
            focus.update(knowledge, is_thorough)
        else:
            self._follow(knowledge, is_thorough)
        self._is_out_of_reach = not (focus.is_in_reach or len(knowledge.failures(focus.event)))
        if abs((focus.event.threshold - self.centre) * self._slope) > self._settings.close:
            self.centre = focus.event.threshold
        wish = float(focus.solves_wanted(rel_error, [1.0])[0]) + 1 if focus.is_in_reach else 1.0
        # Of the scan, only events that may lie on either side of the target, away from the crossing, need learning.
        uncertain = [
            tracked
            for tracked in self._scanned
            if tracked.candidates.probability(-2) < target < tracked.candidates.probability(2)
            if not self._crossing.low <= self._family.position(tracked.event) <= self._crossing.high
        ]
        return {focus: wish} | dict.fromkeys(uncertain, wish / (4 * max(len(uncertain), 1) ** 2))

    def to_correct(self, knowledge: Knowledge, rel_error: float, spends_all: bool) -> list[TrackedEvent]:
        focus = self.focus
        if not focus.pooled:
            self._scan_again(knowledge)
            self._follow(knowledge, is_thorough=False)
        count, predicted = self._settings.slope_candidates, knowledge.predicted(focus.event)
        self._slope = self._tangent(
            knowledge, Candidates.draw(focus.importance.density, count, predicted, self._context.rng)
        )
        self._is_out_of_reach = not (focus.is_in_reach or len(knowledge.failures(focus.event)))
        return [focus] if focus.is_in_reach or self._is_out_of_reach else []

    def has_failures(self, knowledge: Knowledge) -> bool:
        """An event that is out of reach shows that there is no solution, and needs none."""
        return super().has_failures(knowledge) or self._is_out_of_reach

    def worst_cov(self) -> float:
        if self._is_out_of_reach:
            return 0.0
        return self.focus.cov if self.focus.is_in_reach and self._is_close() else math.inf

    def answer(self) -> Estimate:
        return standing(self._scan, self._solution)

    def conclude(self, knowledge: Knowledge, is_accurate: bool) -> Estimate:
        self.focus.predict_modes(knowledge)
        return concluded(self._family, self._scan, self._solution, self._context.trace, is_cut_short=not is_accurate)

    @property
    def _position(self) -> float:
        return self._family.position(self.focus.event)

    @property
    def _scan(self) -> list[Point]:
        """The surrogate's word."""
        return [Point("scan", self._family.position(tracked.event), tracked.estimate()) for tracked in self._scanned]

    @property
    def _solution(self) -> Point:
        return self._family.point("solution", self._position, self.focus.estimate(), self._slope)

    def _scan_again(self, knowledge: Knowledge) -> None:
        options, settings = self._options, self._settings
        if self._family.is_varied:
            for tracked in self._scanned:
                tracked.update(knowledge, is_thorough=True)
            crossing = (crossings(self._scan, options.target) or [nearest(self._scan, options.target)])[0]
        else:
            search = quantile(self._family.dim, options.target, 2 * settings.scan_samples, self._context.rng)
            crossing, _ = answered(search, knowledge.surrogate.values)
        is_near = abs(beta_of(self.focus.candidates.probability()) - options.beta) < settings.longest_step / 2
        if not (is_near and crossing.low <= self._position <= crossing.high) and not self.focus.pooled:
            self._move(crossing.position if math.isfinite(crossing.position) else 0.0)
            self._slope = crossing.slope
        self._crossing = crossing

    def _follow(self, knowledge: Knowledge, is_thorough: bool) -> None:
        """Move the focus to where the surrogate has the target, after the correction that solves may have found."""
        focus, settings, guess = self.focus, self._settings, self.focus.candidates.probability()
        factor = focus.estimate().probability / guess if focus.pooled and guess > 0 else 1.0
        for number in range(settings.most_steps // 2):
            focus.update(knowledge, is_thorough and not number)
            self._slope = self._tangent(knowledge, focus.candidates)
            probability = factor * focus.candidates.probability()
            position = stepped(self._options, self._position, probability, self._slope, self._crossing)
            change = abs((position - self._position) * self._slope)
            if not change > settings.close / 5:
                break
            self._move(position)
            focus.candidates = self._moved(knowledge, focus.candidates, self._position)
            if change < settings.for_slope / 2:
                break

    def _move(self, position: float) -> None:
        self.focus.event = self._family.event(float(np.clip(position, *self._options.limits)))
        self.focus.pooled = None

    def _moved(self, knowledge: Knowledge, candidates: Candidates, position: float) -> Candidates:
        return replace(candidates, claimed=knowledge.predicted(self._family.event(position)).margins(candidates.points))

    def _tangent(self, knowledge: Knowledge, candidates: Candidates) -> float:
        """Of beta, from the same candidates a little to each side."""
        if not (abs(self._slope) > 0 and candidates.probability() > 0):
            return self._crossing.slope
        step = min(self._settings.for_slope / 2 / abs(self._slope), 0.25 if self._family.is_varied else math.inf)
        low, high = np.clip([self._position - step, self._position + step], *self._options.limits).tolist()
        below, above = (beta_of(self._moved(knowledge, candidates, side).probability()) for side in (low, high))
        return (above - below) / (high - low)

    def _is_close(self) -> bool:
        """Whether the corrected event is as near to the solution as the range or its own error allow."""
        found, options, close = self.focus.estimate(), self._options, self._settings.close
        gaps = [beta_of(end) - options.beta for end in found.interval]
        is_stuck = stepped(options, self._position, found.probability, self._slope, self._crossing) == self._position
        sides = {one.probability > options.target for one in (found, *(point.estimate for point in self._scan))}
        has_no_crossing = self._family.is_varied and len(sides) == 1
        return is_stuck or has_no_crossing or (min(gaps) < close and max(gaps) > -close)
