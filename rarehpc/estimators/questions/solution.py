"""Steps towards the value that gives a target, and what to conclude where they end."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.estimators.protocol import Estimate, Point, Trace
from rarehpc.estimators.questions.crossing import Crossing, beta_of, crossings
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.options import SolveOptions


@dataclass(frozen=True)
class StepSettings:
    """Distances are in beta."""

    scan: tuple[float, ...] = tuple(np.linspace(-1, 1, 9).tolist())  # positions
    scan_samples: int = 200
    below_target: float = 1e-3  # a scan need not know how much rarer an event is than this share of the target
    fits_between_scans: int = 3  # of a surrogate; a scan costs more than a fit
    close: float = 0.05  # from here, an error of the slope matters little
    longest_step: float = 1.0
    most_steps: int = 10
    rough_cov: float = 0.15  # of a step on the way
    for_slope: float = 0.35  # to a second event
    slope_candidates: int = 20_000
    uneven: float = 3.0  # the factor between two slopes that shows a step in g


STEPS = StepSettings()


def options_of(family: Family) -> SolveOptions:
    assert isinstance(family.question, SolveOptions)
    return family.question


def stepped(options: SolveOptions, position: float, probability: float, slope: float, within: Crossing) -> float:
    """Newton's step towards the target. It may leave the scan's bracket a little, since that is rough."""
    gap = float(np.clip(options.beta - beta_of(probability), -STEPS.longest_step, STEPS.longest_step))
    room = (within.high - within.low) / 2
    step = gap / slope if abs(slope) > 0 else 0.0
    return float(np.clip(np.clip(position + step, within.low - room, within.high + room), *options.limits))


def standing(scan: list[Point], solution: Point | None) -> Estimate:
    """A solution needs an estimate and a slope. Without them its point is only one more of the scan."""
    if solution is None:
        return Estimate(math.nan, points=tuple(scan))
    if not (0 < solution.estimate.probability < 1 and abs(solution.slope) > 0):
        solution = replace(solution, kind="scan")
    return replace(solution.estimate, points=(*scan, solution))


def concluded(
    family: Family, scan: list[Point], solution: Point | None, trace: Trace, is_cut_short: bool = False
) -> Estimate:
    """`is_cut_short` says that the budget ended the steps, which then need not have come as close."""
    options, (lowest, highest) = options_of(family), options_of(family).limits
    found, wanted = crossings(scan, options.target), f"P = {options.target:.3g} (beta {options.beta:.3g})"
    without = standing(scan, solution and replace(solution, kind="scan"))
    if len(found) > 1:
        listed = ", ".join(f"{options.value(one.position):.3g}" for one in found)
        trace.warn(
            f"Several values of {options.subject} give {wanted}: near {listed}. Narrow `between` to one of them."
        )
        return replace(without, status="several-solutions")

    estimate = standing(scan, solution)
    if solution is not None and estimate.points[-1].kind == "solution":
        position, low, high = options.solution(solution)
        holds_target = solution.estimate.interval[0] <= options.target <= solution.estimate.interval[1]
        gap = abs(beta_of(solution.estimate.probability) - options.beta)
        is_close = gap <= (STEPS.longest_step if is_cut_short else 4 * STEPS.close)
        is_in_range = low <= highest and high >= lowest and (bool(found) or lowest <= position <= highest)
        if holds_target or (is_in_range and is_close):
            if low < lowest or high > highest:
                trace.warn(
                    "The interval is cut off at the end of `between`: the solution may lie beyond it. Widen that."
                )
            return estimate
    if is_cut_short:  # that none was found then says little
        return replace(without, status="budget")
    trace.warn(_why_none(family, scan, solution, wanted, has_crossing=bool(found)))
    return replace(without, status="no-solution")


def _why_none(family: Family, scan: list[Point], solution: Point | None, wanted: str, has_crossing: bool) -> str:
    options = options_of(family)
    text = f"No value of {options.subject} was found that gives {wanted}."
    if solution is not None:
        text += f" The nearest is P = {solution.estimate.probability:.3g}, at {family.name(solution.position)}."
    is_inside = solution is None or options.limits[0] < solution.position < options.limits[1]
    if has_crossing or (not scan and is_inside):
        return f"{text} The probability seems to jump past the target there."
    return f"{text} Widen `between`, or change the target."
