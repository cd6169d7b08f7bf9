"""Inputs that break other reliability tools. Every method gets the answer within its own error, or says it did not."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.estimators.methods import METHODS

MOST_CALLS = 2_000_000


def of_one_normal(g):
    return rh.Problem(lambda u: g(u[:, 0]), dim=1)


def of_one_input(g, distribution, **options):
    return rh.Problem(lambda x: g(x[:, 0]), inputs={"x": distribution}, **options)


def root_margin(x):
    with np.errstate(invalid="ignore"):
        return np.sqrt(x) - 0.1


def plane(offset):
    return rh.Problem(lambda u: offset - u[:, 0] - u[:, 1], dim=2)


CASES = {
    "certain failure": (of_one_normal(lambda u: u - 5000), 1.0),
    "origin fails": (of_one_input(lambda x: x - 0.9, stats.uniform()), 0.9),
    "plateau": (of_one_normal(lambda u: np.minimum(1, 4 - u)), ndtr(-4)),
    "nearly flat, then steep": (of_one_normal(lambda u: np.exp(12) - np.exp(2 * u)), ndtr(-6)),
    "pass or fail": (of_one_normal(lambda u: np.where(u > 3, -1, 1)), ndtr(-3)),
    "steps": (of_one_normal(lambda u: np.floor(3 - u) + 0.5), ndtr(-3)),
    "tiny g": (of_one_normal(lambda u: 1e-9 * (3.5 - u)), ndtr(-3.5)),
    "huge g": (of_one_normal(lambda u: 1e9 * (3.5 - u)), ndtr(-3.5)),
    "far tail": (of_one_normal(lambda u: 8 - u), ndtr(-8)),
    "far tail of a marginal": (of_one_input(lambda x: 40 - x, stats.gumbel_r()), math.exp(-40)),
    "NaN fails": (of_one_input(root_margin, stats.norm(3), on_nan="fail"), ndtr(-2.99)),
    "infinite g": (of_one_normal(lambda u: np.where(u < 0, np.inf, 3 - u)), ndtr(-3)),
}
# These may decline. All others must converge.
OUT_OF_REACH = {
    "plateau": set(METHODS),  # the first samples may all lie on it
    "pass or fail": set(METHODS),
    "steps": {"form", "sorm", "icered"},
    "nearly flat, then steep": {"mc"},
    "far tail": {"mc"},
    "far tail of a marginal": {"mc"},
}

every_method = pytest.mark.parametrize("method", METHODS)


def takes(option):
    return pytest.mark.parametrize("method", [name for name in METHODS if option in METHODS[name].options.model_fields])


def estimate(problem, method, seed=1, **options):
    result = rh.estimate(problem, method, seed=seed, max_calls=MOST_CALLS, **options)
    assert result.status != "budget", "it would not have stopped by itself"
    return result


def is_within_its_error(result, answer):
    if math.isnan(result.cov):  # the surfaces here are planes, on which FORM is exact
        return result.probability == pytest.approx(answer, rel=1e-3)
    return abs(math.log(result.probability / answer)) <= 4.5 * math.sqrt(math.log1p(result.cov**2))


def assert_right_or_declined(result, answer):
    assert not (result.probability < 0 or result.probability > 1)
    if result.status != "converged":
        assert result.warnings
    elif not result.warnings:
        assert is_within_its_error(result, answer), result


@every_method
@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_right_or_declined(case, method):
    problem, answer = CASES[case]
    for seed in range(3):
        result = estimate(problem, method, seed)
        assert_right_or_declined(result, answer)
        if method not in OUT_OF_REACH.get(case, ()):
            assert result.status == "converged"
            assert is_within_its_error(result, answer), result


@every_method
@pytest.mark.parametrize("g", [lambda u: 1 + u**2, np.ones_like, lambda u: np.full(len(u), np.inf)])
def test_without_failure_it_stops_and_says_so(g, method):
    result = estimate(of_one_normal(g), method)
    assert result.warnings
    if method in ("form", "sorm"):  # a local search bounds nothing
        assert (result.status, math.isnan(result.probability)) == ("stalled", True)
    else:
        assert (result.status, result.probability) == ("no-failure", 0)
        assert 0 < result.interval[1] < 0.02


@every_method
def test_the_scale_of_g_changes_nothing(method):
    # Powers of two scale without rounding, which a chain of random decisions would amplify.
    small, large = (estimate(of_one_normal(lambda u, s=s: s * (3.5 - u)), method) for s in (2.0**-30, 2.0**30))
    assert small.probability == pytest.approx(large.probability, rel=1e-4)
    assert small.calls == large.calls


@takes("samples")
def test_twenty_samples(method):
    answer = ndtr(-4.370 / math.sqrt(2))
    for seed in range(10):
        result = estimate(plane(4.370), method, seed, samples=20)
        assert result.cov > 0
        assert_right_or_declined(result, answer)


@takes("samples")
def test_the_fewest_samples_allowed(method):
    for seed in range(5):
        result = estimate(plane(4.370), method, seed, samples=2)
        assert result.warnings or is_within_its_error(result, ndtr(-4.370 / math.sqrt(2)))


@takes("p0")
def test_samples_times_p0_need_not_be_whole(method):
    ratios = [estimate(plane(4), method, seed, samples=333, p0=0.15).probability / 2.339e-3 for seed in range(60)]
    assert abs(np.mean(ratios) - 1) < 4 * stats.sem(ratios)


@every_method
def test_nan_is_an_error_that_shows_the_input(method):
    try:
        result = estimate(of_one_input(root_margin, stats.norm(3)), method)
    except rh.ModelError as error:
        assert "NaN" in str(error)
        assert "x = -" in str(error)
    else:  # a search may reach the surface without crossing it
        assert method in ("form", "sorm")
        assert is_within_its_error(result, ndtr(-2.99))


def test_unconverged_form_says_so_and_sorm_refuses_it():
    curved = rh.Problem(lambda u: 3 - u[:, 0] + (u[:, 1] - 1) ** 2, dim=2)
    first, second = (estimate(curved, method, max_iterations=1) for method in ("form", "sorm"))
    assert first.status == second.status == "unconverged"
    assert math.isnan(second.probability)


@every_method
def test_a_seed_fixes_the_result_and_g_cannot_harm_the_samples(method):
    def spoiling(u):
        values = 3 - u[:, 0] - u[:, 1]
        u[:, 0] += 1
        return values

    first, second, spoilt = (estimate(one, method) for one in (plane(3), plane(3), rh.Problem(spoiling, dim=2)))
    assert repr(first.to_dict()) == repr(second.to_dict()) == repr(spoilt.to_dict())


@every_method
@pytest.mark.parametrize("reshape", [lambda values: values[:, None], list])
def test_a_column_or_a_list_is_accepted(reshape, method):
    reshaped = rh.Problem(lambda u: reshape(3 - u[:, 0] - u[:, 1]), dim=2)
    assert estimate(reshaped, method).probability == estimate(plane(3), method).probability


@every_method
def test_one_number_for_a_batch_names_the_fix(method):
    with pytest.raises(rh.ModelError, match="vectorized=False"):
        estimate(rh.Problem(lambda u: 3 - u.sum(), dim=2), method)


@every_method
@pytest.mark.parametrize("budget", [1, 1500, 3500])
def test_a_budget_is_kept(budget, method):
    result = rh.estimate(plane(7), method, seed=1, max_calls=budget)
    assert result.calls + result.gradient_calls <= budget
    assert_right_or_declined(result, ndtr(-7 / math.sqrt(2)))
