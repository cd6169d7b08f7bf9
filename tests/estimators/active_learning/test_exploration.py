import numpy as np
import pytest
from scipy import stats

from rarehpc.estimators.active_learning.exploration import Exploration


@pytest.mark.parametrize("dim", [2, 5, 30])
def test_the_coverage_is_the_share_of_hidden_corners_that_the_points_hit(dim):
    exploration, rng = Exploration(), np.random.default_rng(0)
    points = exploration.points(12, 4.0, np.empty((0, dim)), rng)
    turned = points @ stats.ortho_group.rvs(dim, 2000, rng)[:, :, :2]
    is_hit = (turned > stats.norm.isf(stats.norm.sf(4) ** 0.5)).all(axis=2).any(axis=1)
    assert abs(exploration.coverage(points, 4.0) - is_hit.mean()) < 4 * 0.5 * np.hypot(1000**-0.5, 2000**-0.5)
    assert np.abs(points).max() <= 6


def test_points_go_where_earlier_solves_have_not_been():
    exploration, rng = Exploration(), np.random.default_rng(0)
    solved = 4 * rng.standard_normal((400, 2))
    points = exploration.points(3, 4.0, solved[solved[:, 0] > 0], rng)
    assert points[0, 0] < 0


def test_only_the_solvers_inputs_can_hide_a_region():
    points = np.array([[0, 5.0, 0], [0, -5.0, 0]])
    assert Exploration(np.array([1])).coverage(points, 4.0) == 1 > 5 * Exploration().coverage(points, 4.0)


def test_the_design_grows_with_many_inputs_unless_gradients_or_known_solves_stand_in():
    sizes = [sum(Exploration().design_sizes(200, *given)) for given in ((False, 0), (True, 0), (False, 500))]
    assert sizes[0] > 150 > 30 > sizes[1] > sizes[2] == 0


def test_it_aims_at_the_known_failures_and_moves_outwards_while_there_are_none():
    aim = Exploration().next_distance
    assert aim(3.0, stats.norm.sf(5), True) == pytest.approx(5)
    assert (aim(3.0, 0.0, False), aim(7.5, 0.0, False), aim(3.0, 0.0, True)) == (4, 8, 3)


def test_an_input_that_the_known_solves_do_not_span_gets_points_to_both_sides():
    known = np.random.default_rng(0).standard_normal((100, 3)) * [3, 0.5, 3]
    points = Exploration().beyond(known, np.random.default_rng(0))
    assert len(points) == 4 and sorted(np.sign(points[:, 1])) == [-1, -1, 1, 1] and np.abs(points[:, 1]).min() >= 3.5
