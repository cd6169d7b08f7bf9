"""What the failure samples of a run say about the inputs, at no further cost."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.sensitivity import sensitivities
from rarehpc.inputs.variation import VariedInputs
from rarehpc.model.problem import Problem, inputs_of
from rarehpc.model.varying import fixed_at
from rarehpc.sampling.density import distinct_rows, squared_norms
from rarehpc.sampling.resampling import resample
from rarehpc.sampling.weights import normalize

_STARTS = 8
_ROUNDS = 4
_FEW_INPUTS = 3
_MOST_FOR_SENSITIVITY = 20_000
_MOST_NUMBERS = 2**23  # a random field has a column for each of its points


def in_users_terms(
    estimate: Estimate, problem: Problem, most_samples: int | None, with_sensitivity: bool = True
) -> dict[str, Any]:
    """The fields of a Result that describe failure."""
    fields: dict[str, Any] = {}
    if isinstance(inputs_of(problem), VariedInputs) and estimate.failures is not None and len(estimate.failures):
        problem = fixed_at(problem, float(estimate.failures[0, -1]))
        estimate = estimate.with_points(lambda points: points[:, :-1])
    design_point = estimate.design_point
    points, weights = (None, None) if design_point is None else (design_point[None], np.ones(1))
    if estimate.failures is not None and estimate.log_weights is not None and len(estimate.failures):
        first, copy_of = distinct_rows(estimate.failures)
        points, weights = estimate.failures[first], np.bincount(copy_of, normalize(estimate.log_weights))
        if design_point is None:
            design_point = _design_point(points, weights, estimate.probability)
        rows, kept_weights = _thin(weights, most_samples or max(_MOST_NUMBERS // len(problem.input_names), 1))
        fields |= {"failure_samples": problem.to_physical(points[rows]), "failure_weights": kept_weights}
    if design_point is None or points is None or weights is None:
        return fields
    physical = problem.to_physical(design_point[None])[0].tolist()
    fields["design_point"] = dict(zip(problem.input_names, physical, strict=True))
    importance = _importance(problem.input_scores(points), weights)
    if not with_sensitivity:
        return fields | {"importance": importance}
    rows, weights = _thin(weights, min(_MOST_FOR_SENSITIVITY, max(_MOST_NUMBERS // len(problem.input_names), 1)))
    points = points[rows]
    if estimate.terms is not None:
        points, weights = estimate.terms.points, estimate.terms.weights / estimate.terms.weights.sum()
    table = sensitivities(problem, list(importance), estimate, points, weights, fields["design_point"])
    return fields | {"importance": importance, "sensitivity": table}


def _thin(weights: Floats, count: int) -> tuple[np.ndarray, Floats]:
    if count >= len(weights):
        return np.arange(len(weights)), weights
    with np.errstate(divide="ignore"):
        drawn = resample(np.log(weights), count, "systematic", np.random.default_rng(0))
    rows, copies = np.unique(drawn, return_counts=True)
    return rows, copies / count


def _design_point(points: Floats, weights: Floats, probability: float) -> Floats:
    """The near edge of the heaviest group of failures, along that group's mean.

    With few inputs the nearest sample is better, but with many it is mostly noise.
    """
    if points.shape[1] <= _FEW_INPUTS:
        return points[squared_norms(points).argmin()]
    reach = 0.8 * -ndtri(np.clip(probability, 1e-300, 0.999)) - 0.5
    best_mass, best = -1.0, points[weights.argmax()]
    for direction in [weights @ points, *points[_thin(weights, _STARTS)[0][:_STARTS]]]:
        for _ in range(_ROUNDS):
            direction = direction / max(float(np.linalg.norm(direction)), 1e-300)
            along = points @ direction
            masses = weights * (along >= reach)
            last, direction = direction, masses @ points
        if masses.sum() > max(best_mass, 0):
            best_mass = masses.sum()
            best = last * np.quantile(along, 0.05, weights=masses, method="inverted_cdf")
    return best


def _importance(scores: dict[str, Floats], weights: Floats) -> dict[str, float]:
    """Each input's share in how far failure moves the normal scores: squared mean plus excess variance.

    For a linear g these are FORM's alpha^2. The variance counts an input that fails in both its tails.
    """
    noise = float(weights @ weights) if len(weights) > 1 else 0.0
    shifts = {}
    for name, block in scores.items():
        mean = weights @ block
        variance = weights @ (block - mean) ** 2
        excess = np.maximum(variance - 1 - 3 * np.sqrt(2 * noise), 0)
        shifts[name] = max(float(np.sum(mean**2 - noise * variance + excess)), 0.0)
    total = sum(shifts.values()) or 1.0
    return {name: shifts[name] / total for name in sorted(shifts, key=lambda name: -shifts[name])}
