"""The corrected estimate is unbiased, and its variance not too small, whatever the surrogate believes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import context_of, knowledge_of, plane, solved_by, state
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.corrected_terms import CorrectedTerms
from rarehpc.estimators.active_learning.correction import TwoPhaseCorrection
from rarehpc.estimators.active_learning.event_sets import TrackedEvent
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate
from rarehpc.estimators.active_learning.schedule import schedule_for
from rarehpc.estimators.importance.two_phase import systematic_sample
from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.resampling import capped
from support import hierarchy


def corrected(believed, rng, beta=2.5, solves=60):
    """Of a plane at `beta`, where the surrogate has it at `believed`."""
    points = Gaussian(np.array([2.3]), np.eye(1)).sample(1000, rng)
    terms = CorrectedTerms(Candidates(points, np.exp(2.3**2 / 2 - 2.3 * points[:, 0]), (believed - points) / 0.1))
    probabilities = capped(terms.priorities(), solves)
    picked = systematic_sample(probabilities, terms.margins, rng)
    terms.observe(picked, probabilities, np.where(points[picked, 0] >= beta, -np.inf, np.inf))
    return terms.conclude(solves, [1.0], is_contradicted=False)


def test_the_probability_and_the_mean_given_failure_are_both_corrected():
    rng = np.random.default_rng(0)
    corrections = [corrected(2.3, rng) for _ in range(400)]
    probabilities = np.array([one.probability for one in corrections])
    moments = np.array([one.terms.weights @ one.terms.points[:, 0] for one in corrections])
    assert abs(probabilities.mean() - stats.norm.sf(2.5)) < 4 * stats.sem(probabilities) < 0.1 * stats.norm.sf(2.5)
    assert abs(moments.mean() - stats.norm.pdf(2.5)) < 4 * stats.sem(moments) < 0.1 * stats.norm.pdf(2.5)
    np.testing.assert_allclose([one.terms.weights.sum() for one in corrections], probabilities)
    # The stated variance is the larger of two estimates, so it may only err upwards.
    squares = (probabilities - probabilities.mean()) ** 2
    assert np.mean([one.variance for one in corrections]) > squares.mean() - 4 * stats.sem(squares)


def test_a_sure_sign_that_is_wrong_contradicts_the_surrogate():
    rng = np.random.default_rng(0)
    assert (corrected(2.5, rng).is_contradicted, corrected(1.5, rng).is_contradicted) == (False, True)


def test_estimates_are_pooled_by_precision_unless_they_disagree():
    rng = np.random.default_rng(0)
    first, second, other = corrected(2.5, rng), corrected(2.5, rng), corrected(1.5, rng, beta=1.5)
    pooled = PooledEstimate.of(PooledEstimate.of(None, first), second)
    assert pooled.precision == pytest.approx(first.precision + second.precision)
    assert pooled.variance == pytest.approx((first.variance + second.variance) / 4, rel=0.1)
    assert (pooled.solves, pooled.terms.weights.sum()) == (120, pytest.approx(pooled.probability))
    assert PooledEstimate.of(pooled, other).probability == other.probability


def test_an_earlier_estimate_is_dropped_once_the_surrogate_has_found_far_more():
    rng = np.random.default_rng(0)
    first, second = corrected(2.5, rng), corrected(2.5, rng)
    assert PooledEstimate.of(PooledEstimate.of(None, first), replace(second, guess=3 * second.guess)).solves == 60


def test_failures_that_may_be_unseen_among_safe_points_widen_the_interval_upwards_alone():
    sure = corrected(2.5, np.random.default_rng(0))
    before, after = (
        PooledEstimate.of(None, one).estimate().interval
        for one in (sure, replace(sure, variance=100 * sure.variance, unreached=sure.probability))
    )
    assert after[0] == pytest.approx(before[0]) and after[1] > 2 * sure.probability > before[1]


def run(problem, knowledge, thresholds, seed):
    context, asked = context_of(problem, seed, max_calls=240), []
    context.budget.spent = 180
    events = [TrackedEvent(Event(context.shape, threshold), context.rng) for threshold in thresholds]
    for event in events:
        event.update(knowledge, is_thorough=True)
    schedule = schedule_for(context.budget, context.shape.dim, None)
    _, is_contradicted = solved_by(problem, TwoPhaseCorrection()(events, knowledge, schedule, state(), context), asked)
    return [event.estimate() for event in events], is_contradicted, asked


def test_thresholds_share_their_solves():
    estimates, is_contradicted, asked = run(plane(3), knowledge_of(plane(3)), [0.0, 0.2, 0.4], seed=0)
    assert ([len(request.points) for request in asked], is_contradicted) == ([60], False)
    for estimate, beta in zip(estimates, (3.0, 2.8, 2.6), strict=True):
        assert abs(estimate.probability / stats.norm.sf(beta) - 1) < 4 * estimate.cov < 0.1


def test_a_surrogate_of_levels_that_has_learnt_the_wrong_model_is_contradicted_by_nested_solves():
    problem = hierarchy((2, 3, 4), beta=2.5)
    wrong = rh.Problem(levels=[rh.Level(lambda u: 2.1 - u[:, 0], dim, cost=4.0**dim) for dim in (2, 3, 4)])
    _, is_contradicted, asked = run(problem, knowledge_of(wrong, levels=(0, 1, 2)), [0.0], seed=0)
    assert is_contradicted and [request.level for request in asked] == [0, 1, 2]
    assert {point.tobytes() for point in asked[2].points[:, :3]} <= {point.tobytes() for point in asked[1].points}


@pytest.mark.slow
def test_corrections_across_levels_are_unbiased():
    problem = hierarchy((2, 3, 4), beta=2.5)
    wrong = rh.Problem(
        levels=[
            rh.Level(lambda u, level=level: problem.evaluate(u, level) - 0.3, dim)
            for level, dim in enumerate((2, 3, 4))
        ]
    )
    knowledge = knowledge_of(wrong, levels=(0, 1, 2))
    found = np.array([run(problem, knowledge, [0.0], seed)[0][0].probability for seed in range(100)])
    assert abs(found.mean() - problem.reference) < 4 * stats.sem(found) < 0.5 * problem.reference
