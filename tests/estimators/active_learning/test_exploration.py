import numpy as np
import pytest
from scipy import stats

from rarehpc.estimators.active_learning.exploration import Exploration, expected_hits
from rarehpc.model.problem import Shape
from rarehpc.surrogates.training_set import TrainingSet


def test_as_many_points_pass_a_plane_as_are_expected_to():
    exploration, training = Exploration(), TrainingSet(Shape((5,), (1.0,), (False,)))
    training.add(*exploration.points(exploration.points_for(300), 4.0, 5, np.random.default_rng(0)))
    assert expected_hits(training, 4.0) == pytest.approx(300, abs=1)
    assert np.abs(np.sum(training.points > 4, axis=0) - 300).max() <= 2  # a Latin hypercube is even along each axis
    assert np.abs(training.points).max() <= 6


def test_the_design_has_a_point_for_each_input_unless_gradients_or_known_solves_stand_in():
    sizes = [Exploration().design_sizes(100, *given)[0] for given in ((False, 0), (True, 0), (False, 500))]
    assert sizes[0] > 100 > 20 > sizes[1] > sizes[2] == 0


def test_it_aims_at_the_known_failures_and_moves_outwards_while_there_are_none():
    aim = Exploration().next_distance
    assert aim(3.0, stats.norm.sf(5), True) == pytest.approx(5)
    assert (aim(3.0, 0.0, False), aim(7.5, 0.0, False), aim(3.0, 0.0, True)) == (4, 8, 3)
