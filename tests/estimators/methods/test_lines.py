import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import assert_mean_is, hierarchy, repeat


@pytest.mark.parametrize("name", ["oscillator", "linear"])
def test_without_levels_it_is_unbiased_and_its_intervals_hold(name):
    problem = rh.load_problem(name)
    results = repeat(problem, "lines", 30)
    assert {(one.status, one.history[-1]["step"]) for one in results} == {("converged", "lines")}
    assert_mean_is(results, problem.reference, allowed_bias=0.01)
    holds = sum(one.interval[0] <= problem.reference <= one.interval[1] for one in results)
    assert holds >= stats.binom.ppf(1e-4, 30, 0.95)


def test_with_levels_the_coarse_ones_take_most_solves():
    problem = hierarchy((10, 20, 30, 40))
    result = rh.estimate(problem, "lines", seed=0)
    assert abs(np.log(result.probability / problem.reference)) < 4.5 * result.cov
    assert result.calls_per_level[-1] < result.calls / 5


@pytest.mark.parametrize(
    ("g", "reason", "exact"),
    [
        (lambda u: 3 - np.abs(u[:, 0]), "different sides", 2 * stats.norm.sf(3)),
        (lambda u: np.sign(2.5 - u[:, 0]), "steadily", stats.norm.sf(2.5)),
    ],
)
def test_it_says_why_lines_do_not_suit_and_samples_points(g, reason, exact):
    result = rh.estimate(rh.Problem(g, 3), "lines", seed=0)
    assert reason in result.warnings[0] and abs(np.log(result.probability / exact)) < 4.5 * result.cov
