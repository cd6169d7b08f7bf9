import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import assert_mean_is, hierarchy, repeat


@pytest.mark.parametrize("options", [{}, {"correlation": 0.8}, {"p0": 0.25}])
def test_mean_and_intervals_hold(options):
    problem = rh.load_problem("linear", dim=10)
    results = repeat(problem, "sus", 100, **options)
    assert_mean_is(results, problem.reference)
    covered = sum(result.interval[0] <= problem.reference <= result.interval[1] for result in results)
    assert covered >= stats.binom.ppf(1e-4, 100, 0.93)


def test_cov_counts_the_correlation_of_the_chains():
    result = rh.estimate("linear", "sus", correlation=0.99, seed=0)
    fractions = np.array([step["fraction"] for step in result.history])
    assert result.cov > 1.5 * np.sqrt(np.sum((1 - fractions) / fractions) / 1000)


@pytest.mark.parametrize(("dims", "beta"), [((4, 8, 12), 3.5), ((12, 12, 12), 3.5), ((4, 6, 8, 10, 12), 1.5)])
def test_multilevel_goes_on_to_the_finest_level_and_threshold_zero(dims, beta):
    problem = hierarchy(dims, beta)
    results = repeat(problem, "mlsus", 50)
    assert_mean_is(results, problem.reference)
    assert (results[0].history[-1]["level"], results[0].history[-1]["threshold"]) == (len(dims) - 1, 0)
    assert min(results[0].calls_per_level) > 0


def test_burn_in_adds_moves_after_each_change_of_level():
    calls = [rh.estimate(hierarchy((4, 8)), "mlsus", burn_in=n, seed=0).calls for n in (0, 30)]
    assert 2000 < calls[1] - calls[0] < 4000


def test_on_one_level_both_are_the_same_method():
    assert rh.estimate("linear", "mlsus", seed=3).probability == rh.estimate("linear", "sus", seed=3).probability


def test_a_burn_in_too_short_for_unlike_levels_warns():
    # Planes at an angle, so that each subset has a large part outside the one before.
    planes = [np.array([np.cos(angle), np.sin(angle)]) for angle in (1.2, 0.6, 0)]
    problem = rh.Problem(levels=[rh.Level(lambda u, normal=normal: 3 - u @ normal, 2) for normal in planes])
    short, long = (rh.estimate(problem, "mlsus", burn_in=burn_in, seed=0) for burn_in in (0, 50))
    assert any("burn_in = 0 is too short" in warning for warning in short.warnings)
    assert not any("too short" in warning for warning in long.warnings)
    nested = rh.Problem(levels=[rh.Level(lambda u: 3 - u[:, 0], 2)] * 3)
    assert not rh.estimate(nested, "mlsus", burn_in=0, seed=0).warnings
