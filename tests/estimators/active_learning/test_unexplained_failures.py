import numpy as np
import pytest

import rarehpc as rh
from learning_parts import knowledge_of
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.protocol import Estimate
from rarehpc.model.problem import Shape
from rarehpc.surrogates.training_set import TrainingSet

EVENT = Event(Shape((2,), (1.0,), (False,)))
FOUND = Estimate(3e-5, 0.02, (2.9e-5, 3.1e-5))
CANDIDATES = Candidates(np.column_stack([np.full(9, 4.2), np.linspace(-2, 2, 9)]), np.full(9, 3e-5), -np.ones((9, 1)))


class Plane:
    """Fails beyond u0 = 4, and was slightly surprised by the first solve."""

    event = EVENT

    def lowered(self, points, deviations):
        return 4 - points[:, 0]

    def unexpected_failures(self, training, if_safe, if_failing):
        return [0] if if_safe < 2 else []


def after(g, first, is_exploration=True):
    """The first solve, among many that do not fail."""
    training = TrainingSet(EVENT.shape)
    rows = np.append(
        training.add(np.array([first]), is_exploration), training.add(np.linspace([0, 0], [1, 0], 60), True)
    )
    training.record(rows, 0, g(training.points)[:, None], {})
    unexplained = UnexplainedFailures(training, 0)
    unexplained.update(Plane(), CANDIDATES, distance=4.0)
    return unexplained, training


def probes_after_follow_up(g, first):
    unexplained, training = after(g, first)
    neighbours = unexplained.follow_up(EVENT, most=2)
    training.record(neighbours, 0, g(training.points[neighbours])[:, None], {})
    unexplained.update(Plane(), CANDIDATES, distance=4.0)
    probes = unexplained.follow_up(EVENT, most=9)
    return unexplained.rows, training.points[probes]


def test_a_failure_apart_from_the_known_ones_raises_the_intervals_upper_end():
    widened = after(lambda u: 4 - u.max(axis=1), [-1.0, 8.0])[0].widened(EVENT, FOUND)
    assert (widened.probability, widened.interval[0]) == (FOUND.probability, FOUND.interval[0])
    assert 2 * FOUND.probability < widened.interval[1] < 12 * FOUND.probability


def test_its_tangent_plane_leads_to_a_near_region_and_explains_a_remote_one():
    rows, probes = probes_after_follow_up(lambda u: np.minimum(4 - u[:, 0], 4 - u[:, 1]), [-7.0, 8.0])
    assert rows == [0] and probes[0] == pytest.approx([0, 4.3])
    assert probes_after_follow_up(lambda u: np.minimum(4 - u[:, 0], 7 - u[:, 1]), [-7.0, 8.0])[0] == []


def test_a_failure_at_the_edge_of_a_cliff_stays_unexplained():
    rows, probes = probes_after_follow_up(lambda u: np.where(u[:, 1] < -4, -1, 4 - u[:, 0]), [-7.0, -4.1])
    assert (rows, len(probes)) == ([0], 0)


def test_with_only_signs_it_is_drawn_in_along_the_inputs_that_it_needs():
    _, probes = probes_after_follow_up(lambda u: np.sign(4 - u[:, 1]), [-7.0, 6.0])
    np.testing.assert_allclose(probes, [[-3.5, 6], [0, 6], [0, 4.8]])


@pytest.mark.parametrize("is_exploration", [True, False])
def test_a_slight_surprise_beside_the_known_failures_counts_only_at_an_exploration_point(is_exploration):
    unexplained, _ = after(lambda u: 4 - u[:, 0], [4.1, 5.0], is_exploration)
    assert bool(unexplained.rows) == is_exploration
    assert unexplained.widened(EVENT, FOUND) == FOUND


@pytest.mark.parametrize(
    ("g", "least_and_most"),
    [
        (lambda u: 4 - u[:, 0], (0, 0)),
        (lambda u: 4 - np.abs(u[:, 0]), (0.3, 1)),
        (lambda u: 14 - u[:, 0] - 20 * (np.sin(5000 * u[:, 1]) > 0.6), (2, 50)),
    ],
    ids=["one region", "another one apart", "failures without a pattern"],
)
def test_far_failures_that_lie_apart_or_are_not_predicted_suggest_a_hidden_region(g, least_and_most):
    knowledge = knowledge_of(rh.Problem(g, 2), count=100, spread=3.5)
    knowledge.training.is_exploration[:] = True
    suspected = UnexplainedFailures(knowledge.training, 0).suspected(knowledge.predicted(EVENT), CANDIDATES, True)
    assert least_and_most[0] <= suspected <= least_and_most[1]
