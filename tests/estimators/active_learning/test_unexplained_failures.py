import numpy as np
import pytest

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.training_set import TrainingSet
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.protocol import Estimate
from rarehpc.model.problem import Shape

SHAPE = Shape((2,), (1.0,), (False,))
FOUND = Estimate(3e-5, 0.02, (2.9e-5, 3.1e-5))


class Plane:
    """Fails beyond u0 = 4, and was slightly surprised by the first solve."""

    def surface(self, points, boldness):
        return 4 - points[:, 0]

    def unexpected_failures(self, if_safe, if_failing):
        return [0] if if_safe < 2 else []


def leads_after(point, spread):
    training, failures = TrainingSet(SHAPE), np.column_stack([np.full(9, 4.2), np.linspace(-2, 2, 9)])
    training.add(np.array([point]), spread)
    training.add(np.zeros((60, 2)), 3.6)
    unexplained = UnexplainedFailures(SHAPE, training, 0)
    unexplained.update(Plane(), Candidates(failures, np.full(9, 3e-5), -np.ones((9, 1))), distance=4.0)
    return unexplained


def test_a_failure_apart_from_the_known_ones_raises_the_intervals_upper_end():
    widened = leads_after([-1.0, 8.0], spread=3.6).widened(FOUND)
    assert (widened.probability, widened.interval[0]) == (FOUND.probability, FOUND.interval[0])
    assert 2 * FOUND.probability < widened.interval[1] < 12 * FOUND.probability


def test_a_lead_at_the_edge_of_a_cliff_stays_open():
    training = TrainingSet(SHAPE)
    training.add(np.array([[-7.0, 4.1], [0.0, 0.0], [1.0, 0.0]]), 3.6)
    training.values[0][:, 0] = -1.0, 4.0, 3.0
    unexplained, candidates = (
        UnexplainedFailures(SHAPE, training, 0),
        Candidates(np.array([[4.2, 0.0]]), np.array([3e-5]), -np.ones((1, 1))),
    )
    unexplained.update(Plane(), candidates, distance=4.0)
    neighbours = unexplained.follow_up(most=2)
    training.values[0][neighbours, 0] = -1.0, 11.0
    unexplained.update(Plane(), candidates, distance=4.0)
    assert (unexplained.open, len(unexplained.follow_up(most=9))) == ([0], 0)


def test_with_only_signs_a_lead_is_drawn_in_along_the_inputs_that_it_needs():
    training = TrainingSet(SHAPE)
    training.add(np.array([[-7.0, 6.0], [0.0, 0.0]]), 3.6)
    training.values[0][:, 0] = -1.0, 1.0
    unexplained, candidates = (
        UnexplainedFailures(SHAPE, training, 0),
        Candidates(np.array([[4.2, 0.0]]), np.array([3e-5]), -np.ones((1, 1))),
    )
    unexplained.update(Plane(), candidates, distance=4.0)
    neighbours = unexplained.follow_up(most=2)
    training.values[0][neighbours, 0] = np.sign(4 - training.points[neighbours, 1])
    unexplained.update(Plane(), candidates, distance=4.0)
    probes = unexplained.follow_up(most=9)
    np.testing.assert_allclose(training.points[probes], [[-3.5, 6], [0, 6], [0, 4.8]])


@pytest.mark.parametrize(("spread", "is_open"), [(3.6, True), (0.0, False)])
def test_a_slight_surprise_beside_the_known_failures_is_a_lead_only_at_a_trial_point(spread, is_open):
    unexplained = leads_after([4.1, 5.0], spread)
    assert bool(unexplained.open) == is_open
    assert unexplained.widened(FOUND) == FOUND
