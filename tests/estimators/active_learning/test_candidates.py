import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import knowledge_of
from rarehpc.estimators.active_learning.candidates import Candidates, ImportanceDensity
from rarehpc.estimators.active_learning.events import Event, margins_of


@pytest.mark.parametrize(
    ("event", "beta"),
    [({}, 4.0), ({"threshold": 1.0}, 3.0), ({"design": (-0.5,)}, 3.5)],
    ids=["plain", "threshold", "design"],
)
def test_candidates_give_the_probability_of_the_surrogates_event(event, beta):
    knowledge = knowledge_of(rh.Problem(lambda u: 4 - u[:, 0] + u[:, 2] * ("design" in event), 3))
    event = Event(knowledge.training.shape, **event)
    density = ImportanceDensity(event.dim, np.random.default_rng(0))
    candidates = density.search(knowledge.predicted(event), knowledge.failures(event))
    error = stats.sem(candidates.controls)
    assert abs(candidates.probability() - stats.norm.sf(beta)) < 4 * error < 0.2 * stats.norm.sf(beta)


def test_the_margins_of_a_system_follow_its_rule_for_each_threshold():
    knowledge = knowledge_of(rh.Problem(lambda u: 2 - u, 2, system="parallel"))
    events = [Event(knowledge.training.shape, threshold) for threshold in (0.0, 1.5)]
    margins = margins_of(events, knowledge.surrogate, np.array([[3.0, 3.0], [3.0, 1.0], [3.0, 0.0]]))
    assert [(one[:, 0] <= 0).tolist() for one in margins] == [[True, False, False], [True, True, False]]


@pytest.mark.parametrize("claimed_error", [0.1, 2.0])
def test_doubts_among_safe_points_are_aimed_at_only_up_to_an_error_in_beta(claimed_error):
    points = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, 2, 2)[:, None]
    ratios = stats.norm.pdf(points[:, 0]) / stats.norm.pdf(points[:, 0], 2, 2)
    candidates = Candidates(points, ratios, (4 - points) / claimed_error)
    exact = stats.norm.sf(4 / np.hypot(1, min(claimed_error, 0.3)))
    assert candidates.probability() == pytest.approx(stats.norm.sf(4), rel=0.01)
    assert candidates.controls.mean() == pytest.approx(exact, rel=0.1)
