import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarehpc.sampling.genealogy import Genealogy
from rarehpc.sampling.resampling import resample
from rarehpc.sampling.tempering import log_smooth_indicator, next_exponent, next_sigma
from rarehpc.sampling.weights import effective_size, log_mean, normalize, weight_cov

SCHEMES = ["multinomial", "stratified", "systematic"]
log_weights = st.lists(st.floats(-30, 30) | st.just(-math.inf), max_size=30).map(lambda w: np.array([*w, 0.0]))


@given(log_weights, st.floats(-2000, 2000))
def test_weights_agree_with_plain_formulas_at_any_scale(logs, shift):
    plain = np.exp(logs)
    assert log_mean(logs + shift) == pytest.approx(math.log(plain.mean()) + shift, abs=1e-9)
    assert normalize(logs + shift) == pytest.approx(plain / plain.sum())
    assert weight_cov(logs + shift) == pytest.approx(plain.std() / plain.mean(), abs=1e-6)
    assert 1 - 1e-9 <= effective_size(logs + shift) <= len(logs) + 1e-9


def test_zero_weights_have_an_infinite_cov():
    assert weight_cov(np.full(5, -np.inf)) == math.inf


@given(log_weights, st.integers(1, 200), st.sampled_from(SCHEMES), st.integers(0, 1000))
def test_resampling_never_draws_a_zero_weight(logs, count, scheme, seed):
    drawn = resample(logs, count, scheme, np.random.default_rng(seed))
    assert len(drawn) == count
    assert np.isfinite(logs[drawn]).all()
    deviation = np.abs(np.bincount(drawn, minlength=len(logs)) - count * normalize(logs)).max()
    assert deviation <= {"multinomial": count, "stratified": 2, "systematic": 1}[scheme] + 1e-9


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_in_every_position(scheme):
    weights, rng, trials = np.array([0.05, 0.6, 0.35]), np.random.default_rng(0), 3000
    first = [resample(np.log(weights), 4, scheme, rng)[0] for _ in range(trials)]
    assert np.all(np.abs(np.bincount(first) / trials - weights) < 4.5 * np.sqrt(weights * (1 - weights) / trials))


@given(st.floats(-9, 9), st.floats(0.1, 3))
def test_sigma_meets_the_target_at_any_scale_of_g(exponent, target):
    g = 10**exponent * (3.5 - np.random.default_rng(0).standard_normal(300))
    sigma = next_sigma(g, math.inf, lambda s: log_smooth_indicator(g, s), target)
    assert weight_cov(log_smooth_indicator(g, sigma)) == pytest.approx(target, rel=1e-6)


def test_no_sigma_tells_equal_values_apart():
    g = np.ones(50)
    assert next_sigma(g, math.inf, lambda s: log_smooth_indicator(g, s), 1.0) is None


def test_bridging_takes_the_longest_step_within_the_target():
    log_ratios = np.random.default_rng(0).standard_normal(500)
    assert next_exponent(0.01 * log_ratios, 0.5, most=0.7) == 0.7
    assert weight_cov(next_exponent(1e6 * log_ratios, 0.5, most=0.7) * 1e6 * log_ratios) == pytest.approx(0.5)


def test_copies_of_a_sample_add_no_precision():
    logs = np.random.default_rng(0).normal(-3, 0.5, 200)
    independent, copied = Genealogy(200), Genealogy(200)
    copied.descend(np.repeat(np.arange(200), 10))
    assert independent.estimate(logs)[1] == pytest.approx(weight_cov(logs) / math.sqrt(200), rel=1e-2)
    assert copied.estimate(np.repeat(logs, 10)) == pytest.approx(independent.estimate(logs))
