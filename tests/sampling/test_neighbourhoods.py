import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

from rarehpc.sampling.neighbourhoods import neighbourhood_means


def weights(centres, points):
    return softmax(-cdist(centres, points, "sqeuclidean") / 2, axis=1)


@pytest.mark.parametrize(("dim", "spread", "error"), [(3, 1, 1e-9), (2, 100, 1e-9), (2, 1, 1e-3), (2, 5, 1e-3)])
def test_the_means_are_those_of_the_full_weight_matrix_in_little_memory(dim, spread, error):
    points = spread * np.random.default_rng(1).standard_normal((6000, dim))
    terms = 2 + np.sin(points)
    tracemalloc.start()
    means = neighbourhood_means(points, terms, np.full(len(points), True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25  # the whole matrix has 288 MB
    assert means[::97] == pytest.approx(weights(points[::97], points) @ terms, rel=error)


def test_the_grid_keeps_each_weight_positive_and_near_its_value_also_for_points_beyond_the_centres():
    points = 3 * np.random.default_rng(1).standard_normal((600, 2))
    is_centre = np.abs(points).max(axis=1) < 3
    found, exact = neighbourhood_means(points, np.eye(len(points)), is_centre), weights(points[is_centre], points)
    assert found.min() >= 0
    assert 1e-9 < np.max(np.abs(found - exact) / exact.max(axis=1, keepdims=True)) < 2e-3
