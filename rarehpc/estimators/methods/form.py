"""The first-order reliability method: g is replaced by its tangent plane at the most likely failure point.

Wagner, "On efficient methods and error bounds for rare event estimation", section 2.3. The search is
sequential quadratic programming with BFGS updates, whose first step is that of Hasofer and Lind.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.gradients import GradientOptions, ask_gradients
from rarehpc.estimators.noise import NOISE_CALLS, measure_noise
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Fraction, Request, Trace
from rarehpc.estimators.systems import OfComponent, combine_components
from rarehpc.model.problem import Shape

SECOND_REGION = (
    "g also changes sign at about the same distance in another direction, which one design point cannot account for."
)
_FIRST_REACH = 5.0  # of a step; models tend to break down far out in the tails
_HALVINGS = 20
_CHECK_STEP = 0.05
_PROBES = 8
_RESTARTS = 5
_RIVAL_MARGIN = 0.5  # a failure region this much further out still adds about a tenth
_LEAST_NOISE = 1e-10  # in standard normal units; less does not disturb the default step
_DOUBTFUL_NOISE = 5e-3
_STEP_PER_ROOT = 4.0  # of the noise
_TOLERANCE_PER_STEP = 4.0
_WIDEST_STEP = 0.2
_NOISY_HALVINGS = 8  # shorter steps are lost in the noise


class FirstOrderOptions(GradientOptions):
    max_iterations: Annotated[int, Field(ge=1)] = 100
    tolerance: Fraction = 1e-4
    start: dict[str, float] | None = None  # values of inputs by name; the others start at their medians

    def first_point(self, shape: Shape) -> Floats:
        if not self.start or shape.locate is None:
            return np.zeros(shape.dim)
        try:
            return shape.locate(self.start)
        except InputError as error:
            raise InputError(f"start: {error}") from None


@dataclass(frozen=True)
class Tangent:
    """g and its gradient at a point."""

    point: Floats
    value: float
    gradient: Floats

    @property
    def slope(self) -> float:
        return math.hypot(*self.gradient)  # safe from overflow, whatever the units of g

    @property
    def alpha(self) -> Floats:
        """The unit vector towards failure. Its squares are the importance factors."""
        return -self.gradient / self.slope

    @property
    def beta(self) -> float:
        """The plane's distance from the origin; negative if the origin fails."""
        return float(self.alpha @ self.point) + self.value / self.slope

    @property
    def residual(self) -> float:
        """How far the point is from the plane's nearest point to the origin."""
        return float(np.linalg.norm(self.beta * self.alpha - self.point))

    def estimate(self, status: str) -> Estimate:
        return Estimate(float(ndtr(-self.beta)), status=status, design_point=self.beta * self.alpha)


def first_order(shape: Shape, options: FirstOrderOptions, rng: Generator, trace: Trace) -> Estimation:
    def of_component(shape: Shape, trace: Trace) -> Asking[tuple[Estimate, Floats | None]]:
        estimate, found = yield from DesignPointSearch(shape, options, trace).run()
        return estimate, normal_of(estimate, found)

    return whole_or_by_components(of_component, shape, trace)


def normal_of(estimate: Estimate, found: Tangent | None) -> Floats | None:
    """Towards failure. An unconverged search still has its last plane."""
    if found is not None or estimate.design_point is None:
        return None if found is None else found.alpha
    return (
        math.copysign(1, 0.5 - estimate.probability) * estimate.design_point / (math.hypot(*estimate.design_point) or 1)
    )


def whole_or_by_components(of_component: OfComponent, shape: Shape, trace: Trace) -> Estimation:
    if shape.system is None:
        return (yield from of_component(shape, trace))[0]
    return (yield from combine_components(of_component, shape, trace))


class DesignPointSearch:
    def __init__(self, shape: Shape, options: FirstOrderOptions, trace: Trace) -> None:
        self._shape, self._options, self._trace = shape, options, trace
        self._iterations = 0
        self.step, self._tolerance, self._halvings = options.gradient_step, options.tolerance, _HALVINGS
        # A stream of its own keeps the result the same for every seed.
        directions = np.random.default_rng(0).standard_normal((_PROBES, shape.dim))
        self._directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def run(self) -> Asking[tuple[Estimate, Tangent | None]]:
        """The estimate and, if it has converged, the tangent at the design point."""
        origin = np.zeros(self._shape.dim)
        at_origin = yield from self._evaluate(origin)
        start = self._options.first_point(self._shape)
        yield from self._suit_noise(start)
        value = (yield from self._evaluate(start)) if start.any() else at_origin
        status, found = yield from self._descend(start, value)
        if status == "stalled":  # a symmetric g has no slope at the origin
            start = self._directions[0]
            status, found = yield from self._descend(start, (yield from self._evaluate(start)))

        for _ in range(_RESTARTS):
            if found is None or status != "converged":
                break
            nearer = yield from self._nearer_point(found, at_origin)
            if nearer is None:
                yield from self._check_rivals(found, at_origin)
                self._trace.history[-1]["importance_factors"] = (found.alpha**2).tolist()
                return found.estimate(status), found
            status, found = yield from self._descend(*nearer)

        if found is None or status != "unconverged":
            self._trace.warn(
                "No design point was found: g is flat, infinite or rough on the way, or never reaches 0. "
                "Use auto or, if g is smooth near failure, give a start there."
            )
            return Estimate(math.nan, status="stalled"), None
        return found.estimate(status), None

    def _suit_noise(self, point: Floats) -> Asking[None]:
        """Widens the step until the error that noise gives a difference is about that which curvature gives it."""
        shape, options = self._shape, self._options
        if shape.has_gradient[shape.finest] or (options.max_calls or math.inf) < NOISE_CALLS + 2 * shape.dim + 2:
            return
        noise = yield from measure_noise(point, shape.finest)
        if noise < _LEAST_NOISE:
            return
        self.step = max(self.step, min(_STEP_PER_ROOT * math.sqrt(noise), _WIDEST_STEP))
        self._tolerance = max(self._tolerance, min(_TOLERANCE_PER_STEP * self.step, _WIDEST_STEP))
        self._halvings = _NOISY_HALVINGS
        self._trace.step("noise", noise=noise, gradient_step=self.step, tolerance=self._tolerance)
        if noise > _DOUBTFUL_NOISE:
            self._trace.warn(
                f"g is so noisy that beta is uncertain by {3 * noise:.1g} or more. Give the deck and the output more "
                "digits, tighten the solver's tolerance, or use auto."
            )

    def _evaluate(self, point: Floats) -> Asking[float]:
        return float((yield Request(point[None], self._shape.finest))[0])

    def _descend(self, point: Floats, value: float) -> Asking[tuple[str, Tangent | None]]:
        shape, options = self._shape, self._options
        updates: list[tuple[Floats, Floats]] = []
        last, multiplier = None, 0.0
        while math.isfinite(value):
            rows = yield from ask_gradients(point[None], np.array([value]), shape.finest, shape, self.step)
            here = Tangent(point, value, rows[0])
            if not (0 < here.slope < math.inf and math.isfinite(value / here.slope)):
                break
            self._trace.step("search", beta=here.beta, g=value, residual=min(here.residual, 1e300))
            self._trace.so_far = here.estimate("unconverged")
            if here.residual <= self._tolerance:
                return ("converged", here) if (yield from self._holds_nearby(here)) else ("stalled", None)
            if self._iterations == options.max_iterations:
                return "unconverged", here
            self._iterations += 1

            if last is not None:
                moved = point - last.point
                change = moved + multiplier * (here.gradient - last.gradient)
                # Where the Lagrangian is not convex, its curvature would lead uphill.
                updates = [*updates, (moved, change)] if moved @ change > 0.05 * moved @ moved else []
            step, multiplier = _quadratic_step(here, updates)
            reached = yield from self._line_search(here, step, multiplier)
            if reached is None and updates:
                updates = []
                step, multiplier = _quadratic_step(here, updates)
                reached = yield from self._line_search(here, step, multiplier)
            if reached is None:
                # Noise in g sets a floor. The error in beta is of the order of the residual squared.
                return ("converged", here) if here.residual**2 <= self._tolerance else ("stalled", None)
            last, (point, value) = here, reached
        return "stalled", None

    def _holds_nearby(self, here: Tangent) -> Asking[bool]:
        """A difference across a jump gives a huge slope, and with it a plane through any point at all."""
        step = max(_CHECK_STEP, 2 * self._tolerance) if self.step > self._options.gradient_step else _CHECK_STEP
        values = yield Request(here.point + step * np.array([here.alpha, -here.alpha]), self._shape.finest)
        return bool(values[0] <= 0 < values[1] and values[1] - values[0] > 0.01 * step * here.slope)

    def _line_search(self, here: Tangent, step: Floats, multiplier: float) -> Asking[tuple[Floats, float] | None]:
        """Armijo's rule on |u|^2 / 2 + c |g|, with c large enough that the step leads downhill."""
        radius = float(np.linalg.norm(here.point))
        penalty = 2 * max(abs(multiplier), radius / here.slope)
        merit = radius**2 / 2 + penalty * abs(here.value)
        descent = float(here.point @ step) - penalty * abs(here.value)
        length = min(1.0, max(_FIRST_REACH, radius) / math.hypot(*step))
        for _ in range(self._halvings):
            point = here.point + length * step
            value = yield from self._evaluate(point)
            if point @ point / 2 + penalty * abs(value) < merit + 1e-4 * length * descent:
                return point, value
            length /= 2
        return None

    def _nearer_point(self, found: Tangent, at_origin: float) -> Asking[tuple[Floats, float] | None]:
        """A point across the surface, but nearer to the origin. It shows a saddle, or a better design point."""
        if abs(found.beta) < 0.1:
            return None
        towards = math.copysign(1, found.beta) * found.alpha
        tilted = towards + 0.4 * np.concatenate([self._directions[:2], -self._directions[:2]])
        points = np.concatenate([tilted, self._directions[2:], [-towards]])
        points *= 0.99 * abs(found.beta) / np.linalg.norm(points, axis=1, keepdims=True)
        values = yield Request(points, self._shape.finest)
        across = np.flatnonzero(((values <= 0) != (at_origin <= 0)) & np.isfinite(values))
        return (points[across[0]], float(values[across[0]])) if len(across) else None

    def _check_rivals(self, found: Tangent, at_origin: float) -> Asking[None]:
        """Look for the surface a little further out, in directions that the tangent plane does not account for."""
        towards = math.copysign(1, found.beta) * found.alpha
        directions = np.concatenate([self._directions, -self._directions, [-towards]])
        points = (abs(found.beta) + _RIVAL_MARGIN) * directions
        points = np.unique(points[points @ towards < abs(found.beta) / 2], axis=0)
        if np.any(((yield Request(points, self._shape.finest)) <= 0) != (at_origin <= 0)):
            self._trace.warn(f"{SECOND_REGION} Use auto.")


def _quadratic_step(here: Tangent, updates: list[tuple[Floats, Floats]]) -> tuple[Floats, float]:
    """The step to the minimum of the quadratic model on the tangent plane, and its Lagrange multiplier."""
    inward, forward = _divide_by_hessian(here.point, updates), _divide_by_hessian(here.alpha, updates)
    pull = float((here.value / here.slope + here.alpha @ inward) / (here.alpha @ forward))
    return pull * forward - inward, pull / here.slope


def _divide_by_hessian(vector: Floats, updates: list[tuple[Floats, Floats]]) -> Floats:
    """BFGS from the identity, without a matrix: Nocedal and Wright, "Numerical optimization", algorithm 7.4."""
    shares = []
    for moved, change in reversed(updates):
        shares.append(moved @ vector / (moved @ change))
        vector = vector - shares[-1] * change
    for (moved, change), share in zip(updates, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (moved @ change)) * moved
    return vector
