import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import rarehpc as rh
from support import assert_mean_is, repeat


def first(x):
    return x[:, 0]


def transform(distribution, z):
    return rh.Problem(first, inputs={"x": distribution}).to_physical(np.reshape(z, (-1, 1)))[:, 0]


def score_correlation(problem):
    factor = np.hstack(list(problem.input_scores(np.eye(problem.dim)).values()))
    return factor.T @ factor


class CdfOnlyLogistic(stats.rv_continuous):
    """Like many of scipy's own, it computes isf(p) as ppf(1 - p)."""

    def _logpdf(self, x):
        return stats.logistic.logpdf(x)

    def _ppf(self, p):
        return special.logit(p)


UNBOUNDED_ABOVE = [
    stats.norm(3, 2),
    stats.lognorm(0.4, 1, 5),
    stats.lognorm(s=0.4, scale=5),
    stats.gumbel_r(2, 0.3),
    stats.gumbel_l(loc=2, scale=0.3),
    stats.weibull_min(2.5, scale=3),
    stats.expon(1, 2),
    stats.gamma(3),
    stats.t(5),
    stats.pareto(3),
]
MARGINALS = [*UNBOUNDED_ABOVE, stats.uniform(-1, 3), stats.beta(2, 5), stats.triang(0.3), stats.truncnorm(-1, 2)]
FAMILIES = ["normal", "lognormal", "gumbel", "weibull", "gamma", "beta", "uniform"]


@given(st.sampled_from(MARGINALS), st.floats(-5, 5))
def test_the_transform_keeps_probability(distribution, z):
    x = transform(distribution, z)[0]
    assert (distribution.sf(x) if z > 0 else distribution.cdf(x)) == pytest.approx(special.ndtr(-abs(z)), rel=1e-6)


@given(st.sampled_from(UNBOUNDED_ABOVE), st.floats(5, 20))
def test_the_far_upper_tail_keeps_probability(distribution, z):
    assert distribution.logsf(transform(distribution, z)[0]) == pytest.approx(special.log_ndtr(-z), rel=1e-9)


@given(st.sampled_from(MARGINALS), st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=20))
def test_the_transform_is_finite_ordered_and_within_the_support(distribution, scores):
    x = transform(distribution, sorted(scores))
    lowest, highest = distribution.support()
    assert np.isfinite(x).all()
    assert (np.diff(x) >= -1e-12 * (1 + np.abs(x[1:]))).all()
    assert lowest - 1e-12 <= x[0] and x[-1] <= highest + 1e-12


def test_the_far_tail_of_a_gumbel_input():
    problem = rh.Problem(lambda x: 40 - x[:, 0], inputs={"x": stats.gumbel_r()})
    beta = -special.ndtri(4.248354e-18)
    assert beta > 8.3
    assert problem.evaluate([beta])[0] == pytest.approx(0, abs=1e-6)


def test_a_tail_that_scipy_loses_is_rebuilt_from_the_density():
    distribution = CdfOnlyLogistic()(loc=1, scale=2)
    z = np.array([-30, -9, 1, 5.4, 5.6, 8.5, 15, 30])
    assert np.isinf(distribution.isf(special.ndtr(-8.5)))
    np.testing.assert_allclose(transform(distribution, z), 1 + 2 * (special.log_ndtr(z) - special.log_ndtr(-z)), 1e-7)


@pytest.mark.parametrize("distribution", [stats.invgauss(0.145), stats.rice(0.8), stats.poisson(3), stats.f(29, 18)])
def test_a_tail_that_scipy_gets_wrong_stays_finite_and_ordered(distribution):
    x = transform(distribution, [-50, -30, -12, -9, -5.6, -5.4, 0, 5.4, 5.6, 9, 12, 30, 50])
    assert np.isfinite(x).all() and (np.diff(x) >= 0).all()


def test_the_newer_distribution_objects_agree_with_frozen_ones():
    z = np.array([-12, -1, 0, 2, 9, 12])
    np.testing.assert_allclose(transform(stats.Normal(mu=3, sigma=2), z), 3 + 2 * z)
    np.testing.assert_allclose(transform(stats.exp(stats.Normal()), z), np.exp(z))
    np.testing.assert_allclose(transform(stats.Uniform(a=1, b=3), z), 1 + 2 * special.ndtr(z))


@pytest.mark.parametrize("distribution", [stats.binom(4, 0.5), stats.Binomial(n=4, p=0.5)])
def test_a_discrete_input(distribution):
    assert transform(distribution, [-40, -1, 0.1, 1, 40]).tolist() == [0, 1, 2, 3, 4]


@given(st.sampled_from(FAMILIES), st.floats(0.05, 0.6), st.floats(0.01, 0.7), st.booleans())
def test_a_distribution_has_the_mean_and_spread_that_it_was_given(name, mean, cov, by_cov):
    found = rh.distribution(name, mean=mean, **{"cov": cov} if by_cov else {"std": cov * mean})
    assert (found.mean(), found.std()) == pytest.approx((mean, cov * mean), rel=1e-8)


def test_bounds_and_scipys_own_names():
    for name in "Log-Normal", "WEIBULL", "gamma":
        shifted = rh.distribution(name, mean=5, std=1, lower=2)
        assert (shifted.support()[0], shifted.mean(), shifted.std()) == pytest.approx((2, 5, 1))
    beta = rh.distribution("beta", mean=30, std=2, lower=20, upper=45)
    assert (*beta.support(), beta.mean(), beta.std()) == pytest.approx((20, 45, 30, 2))
    assert rh.distribution("uniform", lower=2, upper=5).support() == (2, 5)
    assert rh.distribution("normal", mean=-10, cov=0.1).std() == 1
    assert rh.distribution("gumbel", mean=1, std=1).stats("s") > 0
    assert rh.distribution("t", df=4, scale=2).var() == pytest.approx(8)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("gumble", {"mean": 1, "std": 1}, "Did you mean 'gumbel'"),
        ("normal", {"mean": 1}, "either std or cov"),
        ("normal", {"mean": 1, "std": 1, "cov": 1}, "either std or cov"),
        ("normal", {"mean": 0, "cov": 0.1}, "give std, not cov"),
        ("normal", {"mean": 1, "sd": 1}, "Did you mean 'std'"),
        ("normal", {"mean": "1,5", "std": 1}, "Use a number"),
        ("lognormal", {"mean": -1, "std": 1}, "above the lower bound"),
        ("beta", {"mean": 0.5, "std": 0.6}, "std must be < 0.5"),
        ("beta", {"mean": 30, "std": 1}, "Set those bounds"),
        ("uniform", {"lower": 2, "upper": 1}, "lower < upper"),
        ("uniform", {}, "lower < upper"),
        ("t", {"mean": 0, "std": 1}, "scipy's own parameters"),
        ("t", {}, "needs df"),
    ],
)
def test_a_bad_distribution_is_explained(name, parameters, message):
    with pytest.raises(rh.InputError, match=message):
        rh.distribution(name, **parameters)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([stats.norm()], "must map names"),
        ({"a": 1.0}, "No input is random"),
        ({"a": "normal"}, "no distribution of one variable"),
        ({"a": stats.multivariate_normal([0, 0])}, "no distribution of one variable"),
        ({"a": stats.lognorm}, "with its parameters"),
        ({"a": stats.Normal}, "with its parameters"),
        ({"a": stats.norm(0, -1)}, "scale must be > 0"),
        ({"a": stats.norm([0, 1])}, "its own name"),
        ({"a": stats.norm(), "b": math.nan}, "finite number"),
    ],
)
def test_bad_inputs_are_explained(inputs, message):
    with pytest.raises(rh.InputError, match=message):
        rh.Problem(first, inputs=inputs)


LOGNORMALS = {"a": stats.lognorm(1), "b": stats.lognorm(1)}


def test_strong_correlation():
    problem = rh.Problem(first, inputs=LOGNORMALS, correlation=[[1, 0.99842], [0.99842, 1]])
    assert score_correlation(problem)[0, 1] == pytest.approx(0.999, abs=1e-6)


def test_impossible_correlation_names_the_feasible_limit():
    with pytest.raises(rh.InputError, match=r"a and b .* between -0\.368 and 1\.000"):
        rh.Problem(first, inputs=LOGNORMALS, correlation=[[1, -0.5], [-0.5, 1]])


@given(st.floats(0.05, 2), st.floats(0.05, 2), st.floats(-0.99, 0.99))
def test_correlated_lognormals_have_the_closed_form(s, t, gaussian):
    pearson = math.expm1(gaussian * s * t) / math.sqrt(math.expm1(s**2) * math.expm1(t**2))
    inputs = {"a": stats.lognorm(s), "b": stats.lognorm(t, scale=1e9)}
    problem = rh.Problem(first, inputs=inputs, correlation={("a", "b"): pearson})
    assert score_correlation(problem)[0, 1] == pytest.approx(gaussian, abs=1e-8)


def test_correlated_uniforms_have_the_closed_form():
    inputs = {"a": stats.uniform(), "b": stats.Uniform(a=5, b=9)}
    problem = rh.Problem(first, inputs=inputs, correlation={"b": {"a": -0.7}})
    assert score_correlation(problem)[0, 1] == pytest.approx(2 * math.sin(-0.7 * math.pi / 6), abs=1e-9)


def test_samples_have_the_pearson_correlation_across_constants_and_fields():
    wanted = np.array([[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]])
    field = rh.RandomField([0.0, 1.0], length=1)
    inputs = {"a": stats.gumbel_r(), "c": 7, "b": stats.weibull_min(1.2), "f": field, "d": stats.triang(0.2)}
    problem = rh.Problem(first, inputs=inputs, correlation=wanted)
    x = problem.to_physical(np.random.default_rng(0).standard_normal((200_000, problem.dim)))
    assert problem.input_names == ("a", "c", "b", "f[0]", "f[1]", "d")
    assert problem.dim == 5 and (x[:, 1] == 7).all()
    found = np.array([np.corrcoef(part[:, [0, 2, 5]].T) for part in np.split(x, 40)])
    assert (np.abs(found.mean(axis=0) - wanted) <= 4.5 * found.std(axis=0, ddof=1) / math.sqrt(40) + 1e-12).all()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, 0.3], [0.3, 1]], "5 x 5 matrix"),
        (2 * np.eye(5), "not covariances"),
        (np.eye(5) + 0.3 * np.eye(5, k=1), "symmetric"),
        ({("a", "b"): 1}, "compute it in g"),
        ({("a", "bb"): 0.1}, "Did you mean 'b'"),
        ({"a": 0.1}, "no pair"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "two values"),
        ({("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.3}, "contradict each other"),
        ({("a", "b"): -0.3, ("a", "c"): -0.3, ("b", "c"): -0.3}, "No Gaussian copula"),
        ({("a", "count"): 0.1}, "discrete"),
        ({("a", "wild"): 0.1}, "no finite variance"),
    ],
)
def test_a_bad_correlation_is_explained(correlation, message):
    inputs = LOGNORMALS | {"c": stats.lognorm(1), "count": stats.poisson(3), "wild": stats.cauchy()}
    with pytest.raises(rh.InputError, match=message):
        rh.Problem(first, inputs=inputs, correlation=correlation)


@given(st.sampled_from(MARGINALS), st.integers(0, 2**32), st.booleans())
def test_gradients_pass_through_the_transform(distribution, seed, vectorized):
    field = rh.RandomField([0, 0.4, 1], length=0.5, terms=2, marginal=stats.lognorm(0.3))
    problem = rh.Problem(
        lambda x: np.sum(x**2, axis=-1),
        inputs={"a": distribution, "c": 2, "f": field, "b": stats.Normal(mu=1, sigma=2)},
        correlation={("a", "b"): 0.3},
        gradient=lambda x: 2 * x,
        vectorized=vectorized,
    )
    u, steps = np.random.default_rng(seed).standard_normal(4), 1e-5 * np.eye(4)
    differences = (problem.evaluate(u + steps) - problem.evaluate(u - steps)) / 2e-5
    np.testing.assert_allclose(problem.evaluate_gradient(u)[0], differences, rtol=1e-4, atol=1e-6)


def test_an_estimate_with_correlated_inputs_has_the_exact_probability():
    inputs = {"resistance": stats.lognorm(0.1, scale=5), "load": stats.lognorm(0.3, scale=2)}
    pearson = math.expm1(0.5 * 0.1 * 0.3) / math.sqrt(math.expm1(0.1**2) * math.expm1(0.3**2))
    problem = rh.Problem(lambda x: x[:, 0] - x[:, 1], inputs=inputs, correlation=[[1, pearson], [pearson, 1]])
    exact = special.ndtr(-math.log(5 / 2) / math.sqrt(0.1**2 + 0.3**2 - 2 * 0.5 * 0.1 * 0.3))
    assert_mean_is(repeat(problem, "sus", 30), exact)
