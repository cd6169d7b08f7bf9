"""The derivatives of P by the inputs' means and standard deviations, from the failures that a run has found."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.protocol import Estimate
from rarehpc.inputs.inputs import Inputs, NamedInputs
from rarehpc.inputs.marginals import Marginal
from rarehpc.model.problem import Problem, inputs_of, shape_of

_MOST_INPUTS = 1000  # the most important ones
_FEWEST_SAMPLES = 5  # effective ones
_NEGLIGIBLE = 1e-3  # of the failures' weight
_FIGURES = ("mean", "std", "mean_error", "std_error")
_Entry = dict[str, Any]


def sensitivities(
    problem: Problem, names: list[str], estimate: Estimate, points: Floats, weights: Floats, design: dict[str, float]
) -> dict[str, _Entry]:
    """`points` are distinct failures, or FORM's design point alone. The `weights` sum to one, and may have signs."""
    inputs, names = inputs_of(problem), names[:_MOST_INPUTS]
    if estimate.failures is None and shape_of(problem).system is not None:
        entries = [_missing('one design point does not describe a system. Use the method "auto".')] * len(names)
    elif estimate.failures is None:
        entries = [_or_reason(_first_order, inputs, name, estimate.probability, points[0]) for name in names]
    elif weights @ weights > 1 / _FEWEST_SAMPLES:
        entries = [_missing("the run has too few failure samples.")] * len(names)
    elif isinstance(inputs, NamedInputs):
        x, z = inputs.to_physical(points), np.hstack(list(inputs.scores(points).values()))
        entries = [_or_reason(_from_density, inputs, name, x, z, weights, estimate) for name in names]
    else:
        u = points[:, np.array([inputs.columns[name] for name in names])].T
        rows = np.stack([_derivatives(u, weights, estimate), _derivatives(u**2 - 1, weights, estimate)], axis=-1)
        entries = [dict(zip(_FIGURES, row, strict=True)) for row in rows.swapaxes(0, 1).reshape(-1, 4).tolist()]
    return {name: entry | _own_figures(inputs, name, design) for name, entry in zip(names, entries, strict=True)}


def _missing(reason: object) -> _Entry:
    return dict.fromkeys(_FIGURES, math.nan) | {"reason": f"There is no derivative, since {reason}"}


def _or_reason(compute: Callable[..., _Entry], *arguments: Any) -> _Entry:
    try:
        with np.errstate(all="ignore"):
            return compute(*arguments)
    except InputError as reason:
        return _missing(reason)


def _from_density(inputs: NamedInputs, name: str, x: Floats, z: Floats, weights: Floats, estimate: Estimate) -> _Entry:
    scores = inputs.density_scores(name)(x[:, inputs.columns[name]], z)
    is_finite = np.isfinite(scores).all(axis=0)
    if np.abs(weights[~is_finite]).sum() > _NEGLIGIBLE:
        raise InputError("its density cannot be computed at some failures.")
    figures = _derivatives(np.where(is_finite, scores, 0), weights, estimate)
    return dict(zip(_FIGURES, figures.ravel().tolist(), strict=True))


def _derivatives(scores: Floats, weights: Floats, estimate: Estimate) -> Floats:
    """A row of them, one for each row of scores, and a row of their standard errors."""
    means = scores @ weights
    # Samples from Markov chains or from a regression are worth fewer than their weights say, and the CoV knows that.
    shortfall = np.maximum(estimate.cov**2 / (weights @ weights), 1)
    with np.errstate(invalid="ignore"):
        variances = (scores - means[:, None]) ** 2 @ weights**2 * shortfall + (estimate.cov * means) ** 2
    return estimate.probability * np.array([means, np.sqrt(variances)])


def _first_order(inputs: Inputs, name: str, probability: float, design: Floats) -> _Entry:
    """By how far the design point moves in standard normal space, while its physical values stay."""
    distance = float(np.linalg.norm(design))
    if not distance > 0:
        raise InputError("the design point is at the inputs' medians.")
    if isinstance(inputs, NamedInputs):
        moves = inputs.density_scores(name).moves(inputs, design) @ design / distance
    else:
        own = design[inputs.columns[name]]
        moves = -np.array([own, own**2]) / distance
    beta = distance if probability < 0.5 else -distance
    hazard = math.exp(-(beta**2) / 2 - log_ndtr(-beta)) / math.sqrt(2 * math.pi)
    mean, std = (-probability * hazard * math.copysign(1, beta) * moves).tolist()
    return dict(zip(_FIGURES, (mean, std, math.nan, math.nan), strict=True))


def _own_figures(inputs: Inputs, name: str, design: dict[str, float]) -> _Entry:
    mean, std = 0.0, 1.0
    if isinstance(inputs, NamedInputs):
        part = inputs.parts[name]
        mean, std = part.moments if isinstance(part, Marginal) else (math.nan, math.nan)
    return {"design_ratio": design.get(name, math.nan) / mean if mean else math.nan, "input_std": std}
