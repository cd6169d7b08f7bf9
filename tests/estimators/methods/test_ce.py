import numpy as np
import pytest
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.sampling.indicators import INDICATORS
from support import assert_mean_is, repeat


def ranks(result):
    return [step["rank"] for step in result.history if "rank" in step]


@pytest.mark.parametrize("family", ["gaussian", "vmfn"])
@pytest.mark.parametrize(("method", "options"), [("ce", {}), ("ice", {}), ("ice", {"indicator": "normal"})])
def test_the_oscillator(method, options, family):
    assert_mean_is(repeat(rh.load_problem("oscillator"), method, 15, family=family, **options), 6.43e-6, 0.01)


def test_vmfn_reaches_a_hundred_dimensions():
    assert_mean_is(repeat(rh.load_problem("linear", dim=100), "ice", 15), ndtr(-3.5), 0.01)


@pytest.mark.parametrize(("method", "components"), [("ce", 4), ("ice", 4), ("ice", "auto"), ("icered", 4), ("sis", 4)])
def test_mixtures_cover_four_failure_regions(method, components):
    problem, repetitions = rh.load_problem("series-system"), 8
    assert_mean_is(repeat(problem, method, repetitions, samples=1000, components=components), 2.223e-3)


@pytest.mark.parametrize("name", INDICATORS)
def test_an_indicator_has_the_slope_it_states_far_into_its_tails(name):
    indicator, z = INDICATORS[name], np.array([-50, -3, 0, 0.7, 5, 1e3])
    differenced = (indicator.log_value(z - 1e-5, 1) - indicator.log_value(z + 1e-5, 1)) / 2e-5
    assert indicator.decay(z) == pytest.approx(differenced, rel=1e-6, abs=1e-12)
    assert np.exp(indicator.log_value(np.array([-np.inf, 0, np.inf]), 2)) == pytest.approx([1, 0.5, 0])


@pytest.mark.parametrize("beta", [2.326, 6.361])
def test_icered_finds_the_one_direction_of_a_plane(beta):
    results = repeat(rh.load_problem("linear", dim=1000, beta=beta), "icered", 8, samples=100)
    assert_mean_is(results, ndtr(-beta), 0.02)
    assert {rank for result in results for rank in ranks(result)} == {1}
    assert max(result.cov for result in results) <= 0.05


def test_icered_finds_the_two_directions_of_the_quadratic():
    results = repeat(rh.load_problem("quadratic", dim=1000), "icered", 8, samples=100)
    assert_mean_is(results, 6.621e-6, 0.02)
    assert {ranks(result)[-1] for result in results} == {2}


def test_refinement_needs_no_more_gradients():
    problem = rh.load_problem("linear", dim=10)
    rough, fine = (rh.estimate(problem, "icered", seed=1, rel_error=error) for error in (1, 0.01))
    assert fine.cov <= 0.01 < rough.cov
    assert fine.gradient_calls == rough.gradient_calls
    assert "not reached" in rh.estimate(problem, "icered", seed=1, rel_error=1e-4).warnings[0]


def test_finite_differences_stand_in_for_the_gradient_and_count_as_calls():
    exact = rh.load_problem("linear", dim=10)
    given, differenced = (rh.estimate(one, "icered", seed=1) for one in (exact, rh.Problem(exact.evaluate, dim=10)))
    assert differenced.probability == pytest.approx(given.probability, rel=1e-6)
    assert differenced.calls == given.calls + 10 * given.gradient_calls
