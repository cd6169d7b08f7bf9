"""FORM and a sampling estimate on every level of a problem, as one run of the request protocol."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.analyses.convergence.lines import Lines
from rarehpc.arrays import Floats
from rarehpc.errors import RarehpcError
from rarehpc.estimators.methods import Method
from rarehpc.estimators.methods.form import SECOND_REGION, DesignPointSearch, FirstOrderOptions, Tangent
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Options, Request, Samples, T, Trace, relay
from rarehpc.model.problem import Shape

LINES = "lines"
_BETA_ERROR = 1e-10  # that FORM aims at where the model has a gradient
_NEGLIGIBLE_SHARE = 0.01
_DOUBTFUL_COV = 0.2
_FAR = 30.0  # the distance of a limit that has no design point

Noisy = tuple[Floats, Floats]  # values by level, and a factor of their covariance


class LineOptions(Options):
    samples: Samples = 500


@dataclass(frozen=True)
class OnEveryLevel(Method):
    """Runs the method of this name, or line sampling. `found` receives "form" and "sampled"."""

    found: dict[str, Noisy] = field(default_factory=dict)

    def start(self, shape: Shape, rng: Generator, trace: Trace) -> Estimation:
        if shape.limits is None or len(shape.limits.names) == 1:
            return self._on_each_level(shape, rng, trace)
        by_differences = replace(shape, has_gradient=(False,) * len(shape.dims))  # a given one has its limit's unit
        return _with_limits_as_distances(self._on_each_level(by_differences, rng, trace), by_differences)

    def _on_each_level(self, shape: Shape, rng: Generator, trace: Trace) -> Estimation:
        tangents = []
        for level in range(len(shape.dims)):
            tangents.append((yield from _design_point(shape.up_to(level), trace)))
        self.found["form"] = _first_order(tangents)
        if isinstance(self.options, LineOptions):
            self.found["sampled"] = yield from _along_lines(shape, tangents, self.options.samples, rng, trace)
        else:
            self.found["sampled"] = yield from self._independently(shape, rng, trace)
        return Estimate(math.nan)

    def _independently(self, shape: Shape, rng: Generator, trace: Trace) -> Asking[Noisy]:
        values, errors = np.full((2, len(shape.dims)), np.nan)
        for level in range(len(shape.dims)):
            own = Trace()
            estimate = yield from super().start(shape.up_to(level), rng, own)
            if estimate.status == "converged":
                values[level], errors[level] = estimate.probability, estimate.probability * estimate.cov
            else:
                trace.warn(f"{self.name} ended as {estimate.status!r} on level {level}, which is left out.")
            for warning in own.warnings:
                trace.warn(f"{self.name}: {warning}")
        return values, np.diag(errors)


def _with_limits_as_distances(estimation: Estimation, shape: Shape) -> Estimation:
    """Each limit is scaled to its own beta at the medians, so that the least is the likeliest, whatever its unit."""
    assert shape.system is not None
    system = shape.system
    (medians,) = yield Request(np.zeros((1, shape.dim)), shape.finest, components=True)
    factors = np.ones(len(medians))
    for limit in np.flatnonzero(np.isfinite(medians) & (medians != 0)):
        alone = _of_components(_design_point(shape, Trace()), lambda rows, limit=limit: rows[:, limit % rows.shape[1]])
        tangent = yield from alone
        factors[limit] = abs((tangent.beta if tangent else _FAR) / medians[limit])
    return (yield from _of_components(estimation, lambda rows: system.values(rows * factors)))


def _of_components(asking: Asking[T], g: Callable[..., Floats]) -> Asking[T]:
    def answer(request: Request) -> Asking[Floats]:
        rows = yield replace(request, components=True)
        return rows if request.components else g(rows)

    return relay(asking, answer)


def _design_point(shape: Shape, trace: Trace) -> Asking[Tangent | None]:
    options = FirstOrderOptions(tolerance=math.sqrt(_BETA_ERROR)) if shape.has_gradient[-1] else FirstOrderOptions()
    own = Trace()
    _, tangent = yield from DesignPointSearch(shape, options, own).run()
    for warning in own.warnings if tangent else []:
        finding = warning.partition(". ")[0]  # FORM's advice is for a run of its own; here it is always included
        trace.warn(f"FORM: {finding}.")
    return tangent


def has_second_region(warnings: Sequence[str]) -> bool:
    return f"FORM: {SECOND_REGION}" in warnings


def _first_order(tangents: list[Tangent | None]) -> Noisy:
    """The error in beta is of the order of the search's residual squared."""
    betas = np.array([tangent.beta if tangent else np.nan for tangent in tangents])
    errors = np.array([max(tangent.residual**2, _BETA_ERROR) if tangent else np.nan for tangent in tangents])
    return ndtr(-betas), np.diag(ndtr(errors - betas) - ndtr(-betas))


def _along_lines(
    shape: Shape, tangents: list[Tangent | None], count: int, rng: Generator, trace: Trace
) -> Asking[Noisy]:
    finest = next(filter(None, reversed(tangents)), None)
    if finest is None:
        raise RarehpcError(
            "FORM found no design point on any level, so line sampling has no direction. Use a method that needs "
            "none, as in --method sus."
        )
    lines = Lines(finest, count, shape.dim, rng)
    by_line, unresolved = np.empty((len(shape.dims), count)), np.empty(len(shape.dims))
    for level, dim in enumerate(shape.dims):
        by_line[level], unresolved[level] = yield from lines.probabilities(level, dim)
    values = by_line.mean(axis=1)
    spread = (by_line - values[:, None]) / math.sqrt(count * (count - 1))

    if has_second_region(trace.warnings):
        trace.warn("The lines lead to one design point, and may leave out FORM's second region. Use --method sus.")
    if (yield from lines.overlooked(shape.finest, shape.dim)) > _NEGLIGIBLE_SHARE * values[-1]:
        trace.warn("g also fails opposite the design point, which line sampling leaves out. Use --method sus.")
    if np.linalg.norm(spread[-1] / values[-1]) > _DOUBTFUL_COV:
        trace.warn("A few lines carry most of the estimate, so its error may be larger than shown. Use more samples.")
    return values, np.hstack([spread, np.diag(unresolved)])
