import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import solved_by
from rarehpc.estimators.importance.descent import descend
from rarehpc.estimators.importance.design_points import DesignPointSearch, SearchSettings
from rarehpc.estimators.protocol import Estimate, Trace
from rarehpc.model.problem import shape_of


def searched(g, dim, **settings):
    problem, rough = rh.Problem(g, dim), Estimate(stats.norm.sf(4), failures=4.2 * np.eye(1, dim))
    search = DesignPointSearch(
        rough, 0, shape_of(problem), np.random.default_rng(0), Trace(), SearchSettings(**settings)
    )
    solved_by(problem, search.run())
    return search


@pytest.mark.parametrize(
    ("g", "nearest"),
    [(lambda u: np.exp(3) - np.exp(u[:, 0]), [3, 0, 0]), (lambda u: (2 - u[:, :2]).max(axis=1), [2, 2, 0])],
    ids=["plane", "corner"],
)
def test_a_descent_ends_near_the_design_point(g, nearest):
    problem = rh.Problem(g, 3)
    found = solved_by(problem, descend(np.array([5.0, 4.0, -3.0]), [], 8, 0, shape_of(problem)))
    assert g(found.nearest[None]) <= 0 and np.linalg.norm(found.nearest) < 1.1 * np.linalg.norm(nearest)


def test_exploration_finds_a_region_behind_a_ridge_and_dismisses_a_remote_one():
    search = searched(lambda u: np.minimum.reduce([4 - u[:, 0], 50 * (4.2 + u[:, 1]), 5.9 - u[:, 2]]), 5)
    np.testing.assert_allclose(search.design_points, [[4, 0, 0, 0, 0], [0, -4.2, 0, 0, 0]], atol=0.6)


def test_a_search_says_when_there_are_more_regions_than_it_may_follow():
    assert not searched(lambda u: 4 - u.max(axis=1), 6, most_regions=3).is_complete
