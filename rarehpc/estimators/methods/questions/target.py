"""The value that gives a target probability.

A rough scan of the range shows where the probability passes the target. One event near there is then measured in full,
and the tangent of beta leads from it to the solution and its interval.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.methods.auto.budget import Budget
from rarehpc.estimators.methods.auto.learned.chart import Pool
from rarehpc.estimators.methods.auto.learned.verdict import Verdict, unaudited
from rarehpc.estimators.methods.questions.atlas import Atlas
from rarehpc.estimators.methods.questions.course import pursued
from rarehpc.estimators.methods.questions.crossing import Crossing, beta_of, crossings, nearest, quantile
from rarehpc.estimators.methods.questions.events import Event
from rarehpc.estimators.methods.questions.family import Family
from rarehpc.estimators.methods.questions.options import SolveOptions
from rarehpc.estimators.methods.questions.stations import Stations
from rarehpc.estimators.methods.sus import SubsetOptions, Subsets
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Point, Trace, answered
from rarehpc.model.problem import Shape

_SCAN = np.linspace(-1, 1, 9).tolist()
_SCAN_SAMPLES = 200
_BELOW_TARGET = 1e-3  # a scan need not know how much rarer an event is than this share of the target
_ROUGH = 0.15  # the CoV of a step on the way
_CLOSE = 0.05  # in beta; from here, an error of the slope matters little
_LONGEST_STEP = 1.0  # in beta
_FOR_SLOPE = 0.35  # in beta, to a second event
_SLOPE_SAMPLES = 20_000
_UNEVEN = 3.0  # the factor between two slopes
_MOST_STEPS = 10
_SCAN_EVERY = 3  # fits


def for_target(shape: Shape, options: SolveOptions, rng: Generator, trace: Trace) -> Estimation:
    return pursued(_with_learning, _by_stations, shape, options, rng, trace)


def _options(family: Family) -> SolveOptions:
    assert isinstance(family.question, SolveOptions)
    return family.question


def _stepped(options: SolveOptions, position: float, probability: float, slope: float, within: Crossing) -> float:
    """Newton's step towards the target. It may leave the scan's bracket a little, since that is rough."""
    gap = float(np.clip(options.beta - beta_of(probability), -_LONGEST_STEP, _LONGEST_STEP))
    room = (within.high - within.low) / 2
    step = gap / slope if abs(slope) > 0 else 0.0
    return float(np.clip(np.clip(position + step, within.low - room, within.high + room), *options.limits))


def _by_stations(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    options, explored = _options(family), None
    stations = Stations(family, rng, trace, budget.calls_left // (len(_SCAN) + _MOST_STEPS))
    scan: list[Point] = []
    if family.is_varied:
        for position in _SCAN:
            scan.append(Point("scan", position, (yield from _rough(family, position, stations, rng))))
            trace.so_far = Estimate(math.nan, points=tuple(scan))
        found = crossings(scan, options.target)
        if len(found) > 1:
            return _concluded(family, scan, None, trace)
        start = found[0] if found else nearest(scan, options.target)
    else:
        start, explored = yield from quantile(family.dim, options.target, max(options.samples, _SCAN_SAMPLES), rng)
    position, slope = float(np.clip(start.position, *options.limits)), start.slope
    if not math.isfinite(position):
        return _concluded(family, scan, None, trace)

    for _ in range(_MOST_STEPS):
        estimate = yield from stations.measure(position, _ROUGH, explored if position == start.position else None)
        slope = yield from _slope(options, stations, position, estimate, slope)
        trace.so_far = _standing(scan, Point("solution", position, estimate, slope))
        following = _stepped(options, position, estimate.probability, slope, start)
        if following == position or abs(beta_of(estimate.probability) - options.beta) <= _CLOSE:
            break
        position = following
    if not family.is_varied and not start.slope * _UNEVEN < slope < start.slope / _UNEVEN:
        trace.warn("The probability rises unevenly with the threshold, as if g had steps. Look at a curve around it.")
    while True:
        solution = Point("solution", position, (yield from stations.measure(position, budget.rel_error)), slope)
        trace.so_far = _standing(scan, solution)
        if not budget.go_on():
            return _concluded(family, scan, solution, trace)


def _rough(family: Family, position: float, stations: Stations, rng: Generator) -> Estimation:
    if family.whole.steps:  # subset simulation would miss a rare state
        return (yield from stations.measure(position, _ROUGH))
    least = _BELOW_TARGET * _options(family).target
    subsets = Subsets(
        family.shape_at(position), SubsetOptions(samples=_SCAN_SAMPLES, min_probability=least), rng, Trace()
    )
    found = yield from family.at(position, subsets.estimate(0, burn_in=0))
    return replace(found, failures=None, log_weights=None)


def _slope(options: SolveOptions, stations: Stations, position: float, here: Estimate, guess: float) -> Asking[float]:
    """From a second event, on the commoner side if the range allows. Far from the target, the guess will do."""
    is_far = abs(beta_of(here.probability) - options.beta) > _LONGEST_STEP
    if not abs(guess) > 0 or not here.probability > 0 or is_far:
        return guess
    others = np.clip([position - _FOR_SLOPE / guess, position + _FOR_SLOPE / guess], *options.limits).tolist()
    other = others[0] if abs(others[0] - position) > abs(others[1] - position) / 2 else others[1]
    there = yield from stations.measure(other, _ROUGH)
    return (beta_of(there.probability) - beta_of(here.probability)) / (other - position)


def _with_learning(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    atlas = _TargetAtlas(family, budget, rng, trace)
    if not (yield from atlas.pursue()):
        return Estimate(math.nan, status="stalled")
    is_accurate = atlas.warn([atlas.focus])
    found = _concluded(family, atlas.scan, atlas.solution, trace)
    return replace(found, status="budget") if found.status == "converged" and not is_accurate else found


class _TargetAtlas(Atlas):
    def __init__(self, family: Family, budget: Budget, rng: Generator, trace: Trace) -> None:
        super().__init__(family, budget, rng, trace, centre=0.0)
        self._options = _options(family)
        self._scanned = list(map(self._event, _SCAN)) if family.is_varied else []
        self.focus, self._slope = self._event(0.0), math.nan
        self._crossing = Crossing(math.nan, math.nan, math.nan, math.nan)

    @property
    def scan(self) -> list[Point]:
        """The surrogate's word, with the interval of an estimate that is not audited."""
        return [Point("scan", event.position, unaudited(event.pool)) for event in self._scanned]

    @property
    def solution(self) -> Point:
        return Point("solution", self.focus.position, self.focus.estimate(), self._slope)

    def answer(self) -> Estimate:
        return _standing(self.scan, self.solution)

    def _survey(self) -> dict[Event, float]:
        is_thorough, focus = self._surprise > 2, self.focus
        if is_thorough or len(self._plan.standings) % _SCAN_EVERY == 0:
            self._rescan()
        if focus.verdict.solves and self._is_close():
            focus.survey(is_thorough)
        else:
            self._follow(is_thorough)
        focus.plan(self._budget.rel_error)
        # Of the scan, only events that may lie on either side of the target, away from the crossing, need learning.
        target, crossing = self._options.target, self._crossing
        in_doubt = [
            event
            for event in self._scanned
            if event.pool.probability(-2) < target < event.pool.probability(2)
            if not crossing.low <= event.position <= crossing.high
        ]
        return {focus: focus.wanted + 1} | {event: (focus.wanted + 1) / (4 * len(in_doubt) ** 2) for event in in_doubt}

    def _rescan(self) -> None:
        if self._family.is_varied:
            for event in self._scanned:
                event.survey(is_thorough=True)
            found = crossings(self.scan, self._options.target) or [nearest(self.scan, self._options.target)]
            self._crossing = found[0]
        else:
            search = quantile(self._family.dim, self._options.target, 2 * _SCAN_SAMPLES, self._rng)
            found = [answered(search, lambda points: self._surrogate.values(points) + self._evidence.centre)[0]]
            self._crossing = found[0]
        is_tracked = abs(beta_of(self.focus.guess) - self._options.beta) < _LONGEST_STEP / 2
        if not (is_tracked and found[0].low <= self.focus.position <= found[0].high) and not self.focus.verdict.solves:
            self._move(found[0].position if math.isfinite(found[0].position) else 0.0)
            self._slope = found[0].slope

    def _follow(self, is_thorough: bool) -> None:
        """Move the focus to where the surrogate has the target, after the correction that an audit may have found."""
        focus = self.focus
        factor = focus.estimate().probability / focus.guess if focus.verdict.solves and focus.guess > 0 else 1.0
        for number in range(_MOST_STEPS // 2):
            focus.survey(is_thorough and not number)
            self._slope = self._tangent()
            position = _stepped(self._options, focus.position, factor * focus.guess, self._slope, self._crossing)
            change = abs((position - focus.position) * self._slope)
            if not change > _CLOSE / 5:
                break
            self._move(position)
            focus.pool = replace(focus.pool, margins=focus.margins(focus.pool.points))
            if change < _FOR_SLOPE / 2:
                break
        if not self._family.is_varied and abs(focus.threshold * self._slope) > _CLOSE:
            self._evidence.recentre(focus.position)
            self._surrogate.refit()
            focus.survey(is_thorough=False)

    def _move(self, position: float) -> None:
        self.focus.position, self.focus.verdict = float(np.clip(position, *self._options.limits)), Verdict()

    def _tangent(self, pool: Pool | None = None) -> float:
        """Of beta, from the same samples a little to each side."""
        pool, position = pool or self.focus.pool, self.focus.position
        if not (abs(self._slope) > 0 and pool.probability() > 0):
            return self._crossing.slope
        step = min(_FOR_SLOPE / 2 / abs(self._slope), 0.25 if self._family.is_varied else math.inf)
        sides = np.clip([position - step, position + step], *self._options.limits).tolist()
        betas = [beta_of(replace(pool, margins=self._event(side).margins(pool.points)).probability()) for side in sides]
        return (betas[1] - betas[0]) / (sides[1] - sides[0])

    def _is_close(self) -> bool:
        """Whether the audited event is as near to the solution as the range or its own error allow."""
        found, options, position = self.focus.estimate(), self._options, self.focus.position
        gaps = [beta_of(end) - options.beta for end in found.interval]
        is_stuck = _stepped(options, position, found.probability, self._slope, self._crossing) == position
        has_no_crossing = self._family.is_varied and not crossings(self.scan, options.target)
        return is_stuck or has_no_crossing or (min(gaps) < _CLOSE and max(gaps) > -_CLOSE)

    def _audit_cost(self) -> float:
        return self.focus.wanted

    def _to_audit(self) -> Sequence[Event]:
        if not self.focus.verdict.solves:
            self._rescan()
            self._follow(is_thorough=False)
        self._slope = self._tangent(Pool.draw(self.focus.density, _SLOPE_SAMPLES, self.focus, self._rng))
        return [self.focus]

    def _worst_cov(self) -> float:
        if not self.focus.is_in_reach:
            return 0.0
        return self.focus.estimate().cov if self._is_close() and not self.focus.verdict.is_contradicted else math.inf


def _standing(scan: list[Point], solution: Point | None) -> Estimate:
    """A solution needs an estimate and a slope. Without them its point is only one more of the scan."""
    if solution is None:
        return Estimate(math.nan, points=tuple(scan))
    if not (0 < solution.estimate.probability < 1 and abs(solution.slope) > 0):
        solution = replace(solution, kind="scan")
    return replace(solution.estimate, points=(*scan, solution))


def _concluded(family: Family, scan: list[Point], solution: Point | None, trace: Trace) -> Estimate:
    options, (lowest, highest) = _options(family), _options(family).limits
    found, wanted = crossings(scan, options.target), f"P = {options.target:.3g} (beta {options.beta:.3g})"
    without = _standing(scan, solution and replace(solution, kind="scan"))
    if len(found) > 1:
        listed = ", ".join(f"{options.value(one.position):.3g}" for one in found)
        trace.warn(
            f"Several values of {options.subject} give {wanted}: near {listed}. Narrow `between` to one of them."
        )
        return replace(without, status="several-solutions")

    estimate = _standing(scan, solution)
    if solution is not None and estimate.points[-1].kind == "solution":
        position, low, high = options.solution(solution)
        holds_target = solution.estimate.interval[0] <= options.target <= solution.estimate.interval[1]
        is_close = abs(beta_of(solution.estimate.probability) - options.beta) <= 4 * _CLOSE
        if holds_target or (
            is_close and low <= highest and high >= lowest and (found or lowest <= position <= highest)
        ):
            if low < lowest or high > highest:
                trace.warn(
                    "The interval is cut off at the end of `between`: the solution may lie beyond it. Widen that."
                )
            return estimate
    trace.warn(_why_none(family, scan, solution, wanted, has_crossing=bool(found)))
    return replace(without, status="no-solution")


def _why_none(family: Family, scan: list[Point], solution: Point | None, wanted: str, has_crossing: bool) -> str:
    options = _options(family)
    text = f"No value of {options.subject} was found that gives {wanted}."
    if solution is not None:
        text += f" The nearest is P = {solution.estimate.probability:.3g}, at {family.name(solution.position)}."
    is_inside = solution is None or options.limits[0] < solution.position < options.limits[1]
    if has_crossing or (not scan and is_inside):
        return f"{text} The probability seems to jump past the target there, or max_calls was too small to find it."
    return f"{text} Widen `between`, or change the target."
