import numpy as np
import pytest

from rarehpc.surrogates.classification import GaussianClassifier, is_pass_or_fail
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.model import Data


@pytest.mark.parametrize(
    ("values", "expected"),
    [([[0], [1], [1]], True), ([[-np.inf], [np.inf]], True), ([[1], [2]], False), ([[-1], [1], [2]], False)],
)
def test_pass_or_fail_takes_two_values_of_different_signs(values, expected):
    assert is_pass_or_fail(np.array(values, float)) == expected


@pytest.mark.parametrize("g", [lambda u: 2 - u @ [0.6, 0.8], lambda u: 9 - np.sum(u**2, axis=1)], ids=["plane", "ring"])
def test_signs_alone_show_the_boundary_and_where_it_is_in_doubt(g):
    points, features = 2.5 * np.random.default_rng(0).standard_normal((2150, 2)), Features(2, None)
    learnt, fresh = points[:150], points[150:]
    classification = GaussianClassifier()(Data(features, learnt, np.sign(g(learnt))[:, None]))
    prediction = classification.predict(fresh)
    margins = (prediction.means / prediction.deviations)[:, 0] * np.sign(g(fresh))
    assert np.mean(margins < 0) < 0.08
    assert np.mean(margins < -3) < 0.005
    assert np.mean(margins > 2) > 0.6
