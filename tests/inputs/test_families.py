import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.inputs.marginals import Marginal

FAMILIES = [
    ("exponential", {}),
    ("Fréchet", {"lower": 0.5}),
    ("gumbel-min", {}),
    ("gev", {"shape": 0.2}),
    ("gev", {"shape": -0.3}),
]


@pytest.mark.parametrize(("name", "further"), FAMILIES)
@pytest.mark.parametrize("cov", [0.01, 0.3, 2])
def test_the_moments_are_those_asked_for_and_the_tails_hold(name, further, cov):
    made = rh.distribution(name, mean=3, cov=cov, **further)
    assert (made.mean(), made.std()) == pytest.approx((3, 3 * cov))
    low, high = Marginal(made, "x")(np.array([-6.0, 6]))
    assert (made.cdf(low), made.sf(high)) == pytest.approx((ndtr(-6), ndtr(-6)), rel=1e-4, abs=0)


def test_the_families_lean_the_right_way():
    assert rh.distribution("exponential", mean=3).sf(3) == pytest.approx(np.exp(-1))
    assert rh.distribution("exponential", mean=3, lower=1).support()[0] == 1
    assert rh.distribution("gumbel_min", mean=3, std=1).stats("s") < 0
    assert rh.distribution("gev", mean=3, std=1, shape=-0.1).support()[1] < np.inf


@given(low=st.floats(-9, 9), width=st.floats(0.1, 30), z=st.floats(-6, 6))
def test_a_truncated_normal_is_scipys(low, width, z):
    cut = rh.distribution("normal", mean=0, std=1, truncate_below=low, truncate_above=low + width)
    same = stats.truncnorm(low, low + width)
    x = Marginal(cut, "x")(np.array([z]))[0]
    assert same.cdf(x) == pytest.approx(ndtr(z), rel=1e-3, abs=0)
    assert cut.sf(x) == pytest.approx(ndtr(-z), rel=1e-3, abs=0)


def test_a_truncated_input_has_its_own_moments_and_can_be_correlated():
    cut = rh.distribution("norm", truncate_below=1)
    assert (cut.mean(), cut.var()) == pytest.approx(stats.truncnorm(1, np.inf).stats())
    problem = rh.Problem(lambda x: x, inputs={"a": cut, "b": stats.norm()}, correlation={("a", "b"): 0.5})
    x = problem.to_physical(np.random.default_rng(1).standard_normal((20_000, 2)))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.5, abs=4.5 / np.sqrt(len(x)))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("gev", {"mean": 3, "std": 1}, "needs shape"),
        ("normal", {"mean": 3, "std": 1, "lower": 0}, "use truncate_below"),
        ("lognormal", {"mean": 3, "std": 1, "truncate_above": -1}, "no probability between"),
        ("poisson", {"mu": 3, "truncate_above": 5}, "Only a continuous"),
        ("exponential", {"mean": 3, "std": 1, "lower": 0}, "at most one of"),
    ],
)
def test_bad_parameters_are_explained(name, parameters, message):
    with pytest.raises(rh.InputError, match=message):
        rh.distribution(name, **parameters)
