import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import rarehpc as rh
from rarehpc.model.problem import to_standard


def problem_of(inputs, **options):
    return rh.Problem(lambda x: x[:, 0], inputs=inputs, **options)


SKEWED = {"a": stats.lognorm(0.3), "c": 2.5, "b": stats.gumbel_r(2), "d": stats.gamma(3), "e": stats.Normal(mu=1)}
CORRELATED = problem_of(SKEWED, correlation={("a", "b"): 0.5, ("b", "d"): -0.3})


@given(arrays(float, (3, 4), elements=st.floats(-9, 9)))
def test_it_undoes_to_physical_far_into_both_tails(u):
    assert to_standard(CORRELATED, CORRELATED.to_physical(u)) == pytest.approx(u, abs=1e-8)


def test_discrete_values_and_the_ends_of_a_range_come_back():
    problem = problem_of({"n": stats.poisson(0.1), "b": stats.bernoulli(1e-12), "v": stats.uniform(1, 2)})
    x = np.array([[0, 0, 1], [9, 1, 3], [1, 0, 2]])
    assert problem.to_physical(to_standard(problem, x)) == pytest.approx(x)


def test_a_row_that_cannot_occur_is_nan():
    problem = problem_of({"a": stats.lognorm(0.3), "n": stats.poisson(2), "c": 2.5})
    x = [[1, 2, 2.5], [-1, 2, 2.5], [0, 2, 2.5], [1, 2.5, 2.5], [1, 2, 2.6], [np.nan, 2, 2.5], [np.inf, 2, 2.5]]
    u = to_standard(problem, x)
    assert np.isfinite(u[0]).all() and np.isnan(u[1:]).all()


def test_a_field_has_an_inverse_only_at_its_median():
    problem = problem_of({"f": rh.RandomField([0, 1], length=1, terms=1)})
    assert to_standard(problem, [[0, 0]]).tolist() == [[0]]
    with pytest.raises(rh.InputError, match="f is a random field"):
        to_standard(problem, [[0, 1]])
