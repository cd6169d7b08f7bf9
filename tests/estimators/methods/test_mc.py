import numpy as np
import pytest
from scipy import stats

import rarehpc as rh


def test_interval_is_the_exact_binomial_one():
    result = rh.estimate(rh.load_problem("linear", dim=2, beta=2), "mc", samples=5000, seed=0)
    exact = stats.binomtest(round(result.probability * 5000), 5000).proportion_ci(method="exact")
    assert result.interval == pytest.approx(tuple(exact))
    assert abs(result.probability / stats.norm.sf(2) - 1) < 4 * result.cov


def test_samples_are_streamed_in_batches():
    sizes = []
    problem = rh.Problem(lambda u: sizes.append(len(u)) or 1 - u[:, 0], dim=1000)
    assert rh.estimate(problem, "mc", samples=5000, seed=0).calls == sum(sizes) == 5000
    assert max(sizes) < 2500


def test_target_cov_ends_it_early():
    result = rh.estimate(rh.load_problem("linear", dim=2, beta=2), "mc", target_cov=0.1, seed=0)
    assert result.cov <= 0.1
    assert result.calls < 10_000


def test_the_budget_is_used_in_full():
    result = rh.estimate(rh.load_problem("linear", dim=2, beta=0), "mc", max_calls=777, seed=0)
    assert (result.status, result.calls) == ("budget", 777)
    assert np.isfinite(result.probability)
