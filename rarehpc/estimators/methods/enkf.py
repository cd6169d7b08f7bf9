"""The ensemble Kalman filter moves samples to the failure surface; importance sampling then gives the estimate.

Wagner, "On efficient methods and error bounds for rare event estimation", article III, algorithms 1 and 2.
"""

import math
from typing import Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import model_validator

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.final_sample import AdaptiveOptions, ImportanceSampler
from rarehpc.estimators.protocol import Components, Estimation, Positive, Trace
from rarehpc.model.problem import Shape
from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.mixtures import Family, Mixture, fit_density
from rarehpc.sampling.neighbourhoods import neighbourhood_means
from rarehpc.sampling.tempering import next_exponent
from rarehpc.sampling.weights import log_indicator, weight_cov

_MOST_CLUSTERED = 1000
_LONGEST_STEP = 1e12  # for misfits of order one


class KalmanOptions(AdaptiveOptions):
    target_cov: Positive = 1.0
    family: Family = "vmfn"
    components: Components = 1
    covariance: Literal["global", "local", "adaptive"] = "global"
    bandwidth: Positive | None = None

    @model_validator(mode="after")
    def _check_bandwidth(self) -> Self:
        if self.bandwidth is not None and self.covariance != "local":
            raise ValueError('bandwidth belongs to covariance = "local". Set that, or remove bandwidth.')
        return self

    @property
    def for_several_regions(self) -> str:
        if self.covariance == "global":  # the ensemble then follows one region, whatever is fitted to it
            return 'covariance = "adaptive", and components to their number'
        return "components to their number" if self.components == 1 else ""


def ensemble_kalman(shape: Shape, options: KalmanOptions, rng: Generator, trace: Trace) -> Estimation:
    sampler = ImportanceSampler(shape, options, rng, trace)
    first = yield from sampler.draw_prior()
    points, values = first.points, first.values
    if _has_arrived(values, options.target_cov):
        return (yield from sampler.count_afresh())
    clusters = None
    for _ in range(options.max_steps):
        misfits = _misfits(values)
        if np.ptp(misfits) == 0:
            break
        step = next_exponent(-(misfits**2) / 2, options.target_cov, _LONGEST_STEP)  # (3.4)
        if options.covariance == "adaptive":
            clusters = _clusters(points, options, clusters, rng)
        cross, variance = _covariances(points, misfits, options, clusters)
        noise = rng.standard_normal(len(points)) / math.sqrt(step)
        points = points + cross * ((noise - misfits) / (variance + 1 / step))[:, None]  # (3.5), (3.13)
        values = yield from sampler.evaluate(points)
        trace.step("update", step_size=step, failing=np.mean(values <= 0))
        if _has_arrived(values, options.target_cov):
            break
    if not np.any(values <= 0):
        return sampler.give_up()
    if not _has_arrived(values, options.target_cov):
        trace.warn(
            "The ensemble stopped before enough of it had failed, so it may have missed a failure region. "
            f"{options.advice_on_stopping}"
        )
    density = fit_density(points, np.zeros(len(points)), options.family, options.components, rng).defensive()
    return sampler.conclude(density, (yield from sampler.draw(density)))


def _has_arrived(values: Floats, target_cov: float) -> bool:
    """(3.6)."""
    return weight_cov(log_indicator(values <= 0)) <= target_cov


def _misfits(values: Floats) -> Floats:
    """max(0, g), in units of its median, which the update does not depend on. An infinite g counts as the largest."""
    finite = values[(values > 0) & (values < np.inf)]
    if not len(finite):
        return (values > 0).astype(float)
    unit = np.median(finite)
    return np.clip(values, 0, min(float(finite.max()), 1e100 * float(unit))) / unit


def _clusters(points: Floats, options: KalmanOptions, last: Mixture | None, rng: Generator) -> Mixture:
    """They only shape the kernels, so a part of a large ensemble is enough to find them."""
    some = points[:_MOST_CLUSTERED]
    return fit_density(some, np.zeros(len(some)), options.family, options.components, rng, start=last)


def _covariances(
    points: Floats, misfits: Floats, options: KalmanOptions, clusters: Mixture | None
) -> tuple[Floats, Floats]:
    """The covariance of the points with the misfits, and the misfits' variance: one row, or one per particle."""
    dim, centred, deviations = points.shape[1], points - points.mean(axis=0), misfits - misfits.mean()
    if options.covariance == "global":
        return (deviations @ centred)[None] / len(points), deviations.var(keepdims=True)

    terms = np.column_stack([centred, centred * deviations[:, None], deviations, deviations**2])
    # The weights (3.9). Squared distances grow with the dimension (remark 3.4); in two, the adaptive kernel is (3.10).
    if clusters is None:
        scaled = centred / math.sqrt(options.bandwidth or dim / 2)
        means = neighbourhood_means(scaled, terms, np.full(len(points), True))
    else:
        labels, means = clusters.log_parts(points).argmax(axis=0), np.empty_like(terms)
        for members in labels == np.unique(labels)[:, None]:
            scaled = Gaussian.fit(points, members / members.sum(), None).whiten(points) / math.sqrt(dim / 2)
            means[members] = neighbourhood_means(scaled, terms, members)
    cross = means[:, dim:-2] - means[:, :dim] * means[:, -2:-1]  # (3.12)
    return cross, np.maximum(means[:, -1] - means[:, -2] ** 2, 0)  # (3.11)
