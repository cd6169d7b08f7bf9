import numpy as np

from rarehpc.estimators.active_learning.acquisition import UncertaintyReduction
from rarehpc.estimators.active_learning.candidates import Candidates


def acquired(margins, count, correlations, ratios=None):
    points = np.linspace(0, 1, len(margins))[:, None]
    candidates = Candidates(points, np.ones(len(margins)) if ratios is None else ratios, margins[:, None])
    return UncertaintyReduction()(candidates, count, correlations, np.random.default_rng(0)).ravel()


def unrelated(points):
    return np.eye(len(points))


def test_it_picks_points_whose_sign_is_uncertain_and_that_carry_probability():
    places = np.linspace(0, 1, 2000)
    margins = 200 * (places - 0.25) * (places - 0.75)
    chosen = acquired(margins, 10, unrelated, ratios=np.where(places < 0.5, 1.0, 1e-6))
    assert len(set(chosen)) == 10 and np.all(np.abs(chosen - 0.25) < 0.05)


def test_a_batch_does_not_repeat_what_one_of_its_points_will_tell():
    def by_quarter(points):
        quarters = np.floor(3.999 * points)
        return np.where(quarters == quarters.T, 0.99, 0) + 0.01 * np.eye(len(points))

    assert sorted(np.floor(3.999 * acquired(np.zeros(2000), 4, by_quarter))) == [0, 1, 2, 3]


def test_where_every_sign_is_certain_it_takes_the_nearest_to_the_boundary():
    assert np.median(acquired(np.geomspace(60, 6000, 2000), 10, unrelated)) < 0.2
