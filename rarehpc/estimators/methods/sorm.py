"""The second-order reliability method: FORM, corrected for the curvatures at the design point.

Breitung, "Asymptotic approximations for multinormal integrals": P = Phi(-beta) / sqrt(prod(1 + beta kappa)).
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import null_space
from scipy.special import erfcx, log_ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.gradients import batches
from rarehpc.estimators.methods.form import (
    DesignPointSearch,
    FirstOrderOptions,
    Tangent,
    normal_of,
    whole_or_by_components,
)
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace
from rarehpc.model.problem import Shape

_DOUBTFUL_CHANGE = 0.1


def second_order(shape: Shape, options: FirstOrderOptions, rng: Generator, trace: Trace) -> Estimation:
    def of_component(shape: Shape, trace: Trace) -> Asking[tuple[Estimate, Floats | None]]:
        search = DesignPointSearch(shape, options, trace)
        estimate, found = yield from search.run()
        return (yield from _corrected(estimate, found, shape, search.step, trace)), normal_of(estimate, found)

    return whole_or_by_components(of_component, shape, trace)


def _corrected(estimate: Estimate, found: Tangent | None, shape: Shape, step: float, trace: Trace) -> Estimation:
    if found is None:
        trace.warn("SORM needs a converged design point, so it gives no estimate.")
        return replace(estimate, probability=math.nan)

    hessian = yield from _tangential_hessian(found, shape, math.sqrt(step))
    refusal = replace(estimate, probability=math.nan, status="stalled")
    if not np.isfinite(hessian).all():
        trace.warn("g is infinite beside the design point, so it has no curvatures there. Use form, or auto.")
        return refusal
    curvatures = np.linalg.eigvalsh(hessian / found.slope)
    trace.step("curvatures", curvatures=curvatures, first_order=estimate.probability)

    # If the origin fails, the formula gives the probability of the safe side.
    distance, outward = abs(found.beta), math.copysign(1, found.beta) * curvatures
    log_factor = _log_correction(distance * outward)
    log_beyond = float(log_ndtr(-distance)) + log_factor
    if log_beyond >= 0:
        trace.warn("The surface bends towards the origin too sharply for Breitung's formula. Use auto.")
        return refusal
    # The formula of Hohenbichler and Rackwitz has phi(beta) / Phi(-beta) for beta, and the same limit.
    hazard = math.sqrt(2 / math.pi) / erfcx(distance / math.sqrt(2))
    if abs(_log_correction(hazard * outward) - log_factor) > _DOUBTFUL_CHANGE:
        trace.warn(
            "Breitung's formula holds for large beta. At this beta and these curvatures it may be off by more "
            f"than {_DOUBTFUL_CHANGE:.0%}. Check it with auto."
        )
    return replace(estimate, probability=math.exp(log_beyond) if found.beta >= 0 else -math.expm1(log_beyond))


def _log_correction(bends: Floats) -> float:
    return -0.5 * float(np.log1p(bends).sum()) if np.all(bends > -1) else math.inf


def _tangential_hessian(found: Tangent, shape: Shape, step: float) -> Asking[Floats]:
    """Differences of the gradient along the surface or, without one, second differences of g."""
    basis = null_space(found.alpha[None]).T
    ahead = found.point + step * basis
    if shape.has_gradient[shape.finest]:
        hessian = ((yield Request(ahead, shape.finest, gradient=True)) - found.gradient) @ basis.T / step
        return (hessian + hessian.T) / 2

    sides = yield Request(np.concatenate([ahead, found.point - step * basis]), shape.finest)
    rows, columns = np.tril_indices(len(basis), -1)
    corners = np.empty(len(rows))
    for pairs in batches(len(rows), shape.dim):
        corners[pairs] = yield Request(ahead[rows[pairs]] + step * basis[columns[pairs]], shape.finest)
    with np.errstate(invalid="ignore"):  # an infinite g has no curvature
        forward, backward = (sides - found.value).reshape(2, -1)
        hessian = np.diag(forward + backward)
        hessian[rows, columns] = hessian[columns, rows] = corners - found.value - forward[rows] - forward[columns]
    return hessian / step**2
