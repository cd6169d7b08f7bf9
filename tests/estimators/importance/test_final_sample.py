"""The estimate and the weight checks that the adaptive methods share."""

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.estimators.importance.final_sample import AdaptiveOptions, Batch, ImportanceSampler
from rarehpc.estimators.protocol import Trace
from rarehpc.model.problem import Shape
from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.weights import tail_index
from support import assert_mean_is, repeat

ADAPTIVE = pytest.mark.parametrize("method", ["enkf", "cbree", "ce", "ice", "icered"])


@pytest.mark.parametrize("shape", [-0.5, 0.2, 0.9])
def test_the_tail_index_is_the_shape_of_a_pareto_law(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=1)
    assert tail_index(np.log(weights) - 500) == pytest.approx(shape, abs=4 * (1 + abs(shape)) / np.sqrt(948))


@pytest.mark.parametrize("log_weights", [np.zeros(1000), np.arange(10.0), np.full(100, -np.inf)])
def test_equal_or_few_weights_have_no_tail_index(log_weights):
    assert np.isnan(tail_index(log_weights))


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (stats.expon.ppf(np.linspace(0.001, 0.999, 1000)), None),
        (np.append(np.ones(10), np.full(990, 1e-9)), "effective samples"),
        (1 + stats.genpareto(0.85).ppf(np.linspace(0.001, 0.999, 1000)), "heavy tail"),
    ],
)
def test_doubtful_weights_are_named(weights, words):
    trace, rng = Trace(), np.random.default_rng(1)
    sampler = ImportanceSampler(Shape((1,), (1.0,), (False,)), AdaptiveOptions(), rng, trace)
    batch = Batch(rng.standard_normal((1000, 1)), -np.ones(1000), np.log(1e-6 * weights))
    estimate = sampler.conclude(Gaussian(np.zeros(1), np.eye(1)), batch)
    assert estimate.probability == pytest.approx(1e-6 * weights.mean())
    assert estimate.cov == pytest.approx(stats.sem(weights) / weights.mean())
    assert [words in warning for warning in trace.warnings] == [True] * (words is not None)


def test_a_failure_region_that_was_seen_and_lost_is_named():
    results = repeat(rh.load_problem("parabolic"), "enkf", 20)
    low = [result for result in results if result.interval[1] < 0.8 * 3.016e-3]
    assert len(low) >= 4, "global covariances are expected to lose one of the two regions"
    assert np.mean([bool(result.warnings) for result in low]) > 0.7


@ADAPTIVE
def test_the_reported_cov_is_the_observed_one(method):
    results = repeat(rh.load_problem("convex"), method, 40, samples=300)
    assert_mean_is(results, 4.207e-3, allowed_bias=0.01)
    observed = stats.variation([result.probability for result in results], ddof=1)
    assert abs(np.log(observed / np.median([result.cov for result in results]))) < 4 / np.sqrt(2 * 40)


@ADAPTIVE
def test_the_failure_samples_are_those_of_the_failure_domain(method):
    result = rh.estimate(rh.Problem(lambda u: 3 - u[:, 0], dim=2), method, seed=1)
    values, weights, beyond = result.failure_samples[:, 0], result.failure_weights, stats.truncnorm(3, np.inf)
    assert values.min() >= 3
    assert abs(weights @ values - beyond.mean()) < 4 * beyond.std() * np.linalg.norm(weights)


@pytest.mark.parametrize("method", ["ce", "ice", "enkf", "cbree"])
def test_a_run_that_stops_at_once_is_not_high_on_average(method):
    """P lies below the share that the rule asks for, so only lucky first batches stop."""
    rule = {"p0": 0.1} if method == "ce" else {"target_cov": 3}
    problem = rh.Problem(lambda u: stats.norm.isf(0.08) - u, dim=1)
    results = [rh.estimate(problem, method, seed=seed, samples=50, **rule) for seed in range(200)]
    counted = [result.probability for result in results if all(step["step"] != "estimate" for step in result.history)]
    assert abs(np.mean(counted) - 0.08) < 4 * stats.sem(counted) < 0.02


@ADAPTIVE
def test_too_few_steps_are_not_hidden(method):
    result = rh.estimate(rh.load_problem("linear", dim=2, beta=7.0), method, seed=1, max_steps=1)
    assert result.status == "no-failure"


def test_matrices_that_cannot_fit_are_refused():
    with pytest.raises(rh.InputError, match="matrices"):
        rh.estimate(rh.Problem(lambda u: 3 - u[:, 0], dim=10**6), "ce", samples=10, family="gaussian")
