"""The narrowing smooth indicator that iCE and iCEred share.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", section 2.4.
"""

import math
from functools import partial

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.final_sample import Batch, FittingOptions
from rarehpc.estimators.protocol import Positive, Trace
from rarehpc.estimators.uncertainty import warn_too_rare
from rarehpc.sampling.indicators import INDICATORS, IndicatorName
from rarehpc.sampling.tempering import is_blind, kept_count, next_sigma, next_threshold
from rarehpc.sampling.weights import log_indicator, log_mean, weight_cov

_LEAST_SPREADING = 1.5  # a step may always divide the effective sample size by this


class SmoothingOptions(FittingOptions):
    target_cov: Positive = 1.5
    indicator: IndicatorName = "logistic"


class Smoothing:
    """The smooth indicator, from step to step. Where narrowing it is blind, a threshold on g falls instead."""

    def __init__(self, options: SmoothingOptions, trace: Trace) -> None:
        self._options, self._trace = options, trace
        self._indicator = INDICATORS[options.indicator]
        self._sigma = self._threshold = math.inf
        self._drop = math.inf  # from the threshold to the best sample, if the last step set it

    def is_sharp(self, batch: Batch) -> bool:
        """Whether the smooth indicator is near enough to the true one to stop."""
        smooth = self._indicator.log_value(np.minimum(batch.values, 0), self._sigma)
        return weight_cov(log_indicator(batch.values <= 0) - smooth) <= self._options.target_cov

    def sharpen(self, batch: Batch) -> Floats | None:
        """The weights of the next step, or None if they lead nowhere."""
        g = batch.values
        if (sigma := self._next_sigma(batch)) is None:
            return None
        growth = log_mean(self._log_weights(batch, sigma)) - log_mean(self._log_weights(batch, self._sigma))
        growth_at_zero = math.log(0.5) if self._sigma == math.inf else 0.0
        if is_blind(g, growth_at_zero - growth):
            kept = kept_count(len(g) / (1 + self._options.target_cov**2), len(g))
            self._threshold = min(next_threshold(g, kept), self._threshold)
            self._drop = self._threshold - g.min() or sigma
            self._trace.step("threshold", threshold=self._threshold)
        else:
            self._sigma, self._drop = sigma, math.inf
            self._trace.step("smooth", sigma=sigma)
        log_weights = self._log_weights(batch, self._sigma)
        self._trace.history[-1]["weight_cov"] = weight_cov(log_weights)
        if log_mean(log_weights) >= math.log(self._options.min_probability):
            return log_weights
        warn_too_rare(self._options.min_probability, self._trace)
        return None

    def slopes(self, g: Floats) -> Floats:
        """Minus the derivative of the indicator's logarithm (5.1), at finite values of g."""
        with np.errstate(over="ignore"):
            return self._indicator.decay(g / self._sigma) / self._sigma + 1 / self._drop

    def _log_weights(self, batch: Batch, sigma: float) -> Floats:
        smooth = self._indicator.log_value(batch.values, sigma)
        return batch.log_ratios + smooth + log_indicator(batch.values <= self._threshold)

    def _next_sigma(self, batch: Batch) -> float | None:
        """(2.15)."""
        g = batch.values
        present = weight_cov(self._log_weights(batch, self._sigma)[g < np.inf])
        if present == math.inf:
            return None
        # Where the family fits badly, the weights exceed the target at any width, and (2.15) would stand still.
        target = max(self._options.target_cov, math.sqrt(_LEAST_SPREADING * (1 + present**2) - 1))
        sigma = next_sigma(g, self._sigma, partial(self._log_weights, batch), target)
        if sigma is None and g.min() <= 0:  # even the true indicator is within the target
            return min(self._sigma, 0.1 * np.abs(g[g != 0]).min(initial=1e300))
        return sigma
