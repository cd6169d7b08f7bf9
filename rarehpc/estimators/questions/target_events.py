"""Learning around an event that follows the target as the regression changes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate, unaudited
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.protocol import Estimate, Point, Trace, answered
from rarehpc.estimators.questions.crossing import Crossing, beta_of, crossings, nearest, quantile
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.family_loop import FamilyLoop
from rarehpc.estimators.questions.solution import (
    CLOSE,
    FOR_SLOPE,
    LONGEST_STEP,
    MOST_STEPS,
    SCAN,
    SCAN_SAMPLES,
    options_of,
    standing,
    stepped,
)

_SLOPE_SAMPLES = 20_000
_SCAN_EVERY = 3  # fits


class TargetLoop(FamilyLoop):
    def __init__(self, family: Family, budget: Budget, rng: Generator, trace: Trace) -> None:
        super().__init__(family, budget, rng, trace, centre=0.0)
        self._options = options_of(family)
        self._scanned = list(map(self._event, SCAN)) if family.is_varied else []
        self.focus, self._slope = self._event(0.0), math.nan
        self._crossing = Crossing(math.nan, math.nan, math.nan, math.nan)

    @property
    def scan(self) -> list[Point]:
        """The surrogate's word, with the interval of an estimate that is not audited."""
        return [Point("scan", event.position, unaudited(event.candidates)) for event in self._scanned]

    @property
    def solution(self) -> Point:
        return Point("solution", self.focus.position, self.focus.estimate(), self._slope)

    def answer(self) -> Estimate:
        return standing(self.scan, self.solution)

    def _search_regions(self) -> dict[Event, float]:
        is_thorough, focus = self._surprise > 2, self.focus
        if is_thorough or len(self._plan.states) % _SCAN_EVERY == 0:
            self._rescan()
        if focus.pooled.solves and self._is_close():
            focus.search(is_thorough)
        else:
            self._follow(is_thorough)
        focus.plan(self._budget.rel_error)
        # Of the scan, only events that may lie on either side of the target, away from the crossing, need learning.
        target, crossing = self._options.target, self._crossing
        in_doubt = [
            event
            for event in self._scanned
            if event.candidates.probability(-2) < target < event.candidates.probability(2)
            if not crossing.low <= event.position <= crossing.high
        ]
        return {focus: focus.wanted + 1} | {event: (focus.wanted + 1) / (4 * len(in_doubt) ** 2) for event in in_doubt}

    def _rescan(self) -> None:
        if self._family.is_varied:
            for event in self._scanned:
                event.search(is_thorough=True)
            found = crossings(self.scan, self._options.target) or [nearest(self.scan, self._options.target)]
            self._crossing = found[0]
        else:
            search = quantile(self._family.dim, self._options.target, 2 * SCAN_SAMPLES, self._rng)
            found = [answered(search, lambda points: self._surrogate.values(points) + self._training.centre)[0]]
            self._crossing = found[0]
        is_tracked = abs(beta_of(self.focus.guess) - self._options.beta) < LONGEST_STEP / 2
        if not (is_tracked and found[0].low <= self.focus.position <= found[0].high) and not self.focus.pooled.solves:
            self._move(found[0].position if math.isfinite(found[0].position) else 0.0)
            self._slope = found[0].slope

    def _follow(self, is_thorough: bool) -> None:
        """Move the focus to where the surrogate has the target, after the correction that an audit may have found."""
        focus = self.focus
        factor = focus.estimate().probability / focus.guess if focus.pooled.solves and focus.guess > 0 else 1.0
        for number in range(MOST_STEPS // 2):
            focus.search(is_thorough and not number)
            self._slope = self._tangent()
            position = stepped(self._options, focus.position, factor * focus.guess, self._slope, self._crossing)
            change = abs((position - focus.position) * self._slope)
            if not change > CLOSE / 5:
                break
            self._move(position)
            focus.candidates = replace(focus.candidates, margins=focus.margins(focus.candidates.points))
            if change < FOR_SLOPE / 2:
                break
        if not self._family.is_varied and abs(focus.threshold * self._slope) > CLOSE:
            self._training.recentre(focus.position)
            self._surrogate.refit()
            focus.search(is_thorough=False)

    def _move(self, position: float) -> None:
        self.focus.position, self.focus.pooled = float(np.clip(position, *self._options.limits)), PooledEstimate()

    def _tangent(self, candidates: Candidates | None = None) -> float:
        """Of beta, from the same samples a little to each side."""
        candidates, position = candidates or self.focus.candidates, self.focus.position
        if not (abs(self._slope) > 0 and candidates.probability() > 0):
            return self._crossing.slope
        step = min(FOR_SLOPE / 2 / abs(self._slope), 0.25 if self._family.is_varied else math.inf)
        sides = np.clip([position - step, position + step], *self._options.limits).tolist()
        betas = [
            beta_of(replace(candidates, margins=self._event(side).margins(candidates.points)).probability())
            for side in sides
        ]
        return (betas[1] - betas[0]) / (sides[1] - sides[0])

    def _is_close(self) -> bool:
        """Whether the audited event is as near to the solution as the range or its own error allow."""
        found, options, position = self.focus.estimate(), self._options, self.focus.position
        gaps = [beta_of(end) - options.beta for end in found.interval]
        is_stuck = stepped(options, position, found.probability, self._slope, self._crossing) == position
        has_no_crossing = self._family.is_varied and not crossings(self.scan, options.target)
        return is_stuck or has_no_crossing or (min(gaps) < CLOSE and max(gaps) > -CLOSE)

    def _audit_cost(self) -> float:
        return self.focus.wanted

    def _to_audit(self) -> Sequence[Event]:
        if not self.focus.pooled.solves:
            self._rescan()
            self._follow(is_thorough=False)
        self._slope = self._tangent(Candidates.draw(self.focus.density, _SLOPE_SAMPLES, self.focus, self._rng))
        return [self.focus]

    def _worst_cov(self) -> float:
        if not self.focus.is_in_reach:
            return 0.0
        return self.focus.estimate().cov if self._is_close() and not self.focus.pooled.is_contradicted else math.inf
