from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import context_of, plane, solved_by
from rarehpc.estimators.active_learning.event_sets import FixedEvents
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.active_learning.loop import ActiveLearningLoop
from rarehpc.estimators.active_learning.stopping import Decision
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.methods.auto import learning_parts
from rarehpc.surrogates.training_set import TrainingSet


def test_the_loop_runs_on_the_parts_that_it_is_handed():
    def first_candidates(candidates, count, correlations, rng):
        acquired.append(candidates.points[:count])
        return acquired[-1]

    def two_rounds(history, schedule):
        return Decision.LEARN if len(history) < 3 else Decision.STOP_LEARNING

    problem, acquired, asked = plane(3), [], []
    context = context_of(problem)
    training = TrainingSet(context.shape)
    parts = learning_parts(training, [0], AutoOptions(), may_classify=False)
    parts = replace(parts, acquisition=first_candidates, stopping_rule=two_rounds)
    loop = ActiveLearningLoop(FixedEvents([Event(context.shape)], context.rng), training, parts, context)
    solved_by(problem, loop.solve_initial_design())
    assert solved_by(problem, loop.run(), asked) is Decision.STOP_LEARNING
    for points, request in zip(acquired, asked, strict=True):
        np.testing.assert_array_equal(request.points[: len(points)], points)
    assert len(asked) == 2


@pytest.mark.parametrize("larger", [150, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_stored_run_that_warns_goes_on_with_a_larger_budget(larger, folder):
    first, second = (rh.estimate(plane(4, 8), max_calls=calls, seed=0, store="s.zarr") for calls in (45, larger))
    assert first.status == "converged" and "So few solves" in first.warnings[0]
    assert (second.status, second.warnings) == ("converged", ()) and first.calls < second.calls <= larger


@pytest.mark.slow
def test_a_stored_run_with_an_unexplained_failure_goes_on(folder):
    cliff = rh.Problem(lambda u: np.where(u[:, 1] > 4, -1, 4.2 - u[:, 0]), 6)
    for seed in range(20):
        first = rh.estimate(cliff, max_calls=150, seed=seed, store=f"{seed}.zarr")
        if "did not explain" in " ".join(first.warnings):
            assert rh.estimate(cliff, max_calls=1000, store=f"{seed}.zarr").calls > 200
            return
    pytest.fail("no run met the cliff")


class Straight:
    """A plane through the solves, which is sure of itself to within a fixed deviation."""

    def fit(self, u, y):
        self.slopes = np.linalg.lstsq(np.c_[np.ones(len(u)), u], y)[0]

    def predict(self, u, return_std):
        return self.slopes[0] + u @ self.slopes[1:], np.full(len(u), 0.3)


@pytest.mark.slow
def test_the_reported_probability_and_sensitivities_are_unbiased_with_a_wrong_surrogate():
    def given_u1(function):
        return stats.norm.expect(lambda v: function(3 + 0.3 * np.cos(2 * v)))

    problem, surrogate = rh.Problem(lambda u: 3 + 0.3 * np.cos(2 * u[:, 1]) - u[:, 0], 2), Straight()
    results = [rh.estimate(problem, surrogate=surrogate, max_calls=5000, seed=seed) for seed in range(60)]
    assert all(one.status == "converged" and one.history[-1]["step"] == "audit" for one in results)
    by_std = stats.norm.expect(lambda v: (v**2 - 1) * stats.norm.sf(3 + 0.3 * np.cos(2 * v)))
    for found, exact in (
        ([one.probability for one in results], given_u1(stats.norm.sf)),
        ([one.sensitivity["u0"]["mean"] for one in results], given_u1(stats.norm.pdf)),
        ([one.sensitivity["u1"]["std"] for one in results], by_std),
    ):
        assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < 0.5 * abs(exact)


class Constant:
    def fit(self, u, y):
        self.mean = y.mean()

    def predict(self, u, return_std):
        return np.full(len(u), self.mean), np.full(len(u), 1e-3)


def test_a_surrogate_that_never_fails_bounds_nothing():
    result = rh.estimate(plane(2.5), surrogate=Constant(), max_calls=300, seed=0)
    assert result.status != "converged" and result.interval[1] > stats.norm.sf(2.5)


@pytest.mark.slow
@pytest.mark.parametrize("finest", [lambda u: np.ones(len(u)), lambda u: np.where(u[:, 0] > 3, -np.inf, np.inf)])
def test_a_finest_level_without_failures_or_without_finite_values_gets_no_false_accuracy(finest):
    problem = rh.Problem(levels=[rh.Level(lambda u: 3 - u[:, 0], 14, cost=0.01), rh.Level(finest, 14, cost=1)])
    result = rh.estimate(problem, max_calls=1500, rel_error=0.2, seed=0)
    assert result.warnings or abs(np.log(result.probability / stats.norm.sf(3))) < 4 * result.cov


@pytest.mark.slow
def test_solve_for_does_not_trust_a_surrogate_that_the_solves_contradict():
    problem = rh.Problem(rh.Formula("c - abs(a)"), inputs={"a": stats.norm(), "b": stats.norm(), "c": 3.0})
    exact = stats.norm.isf(stats.norm.sf(3) / 2)
    found = rh.solve_for(problem, "c", (2.5, 4), beta=3, surrogate=Straight(), max_calls=300, seed=0)
    assert found.status == "budget" or abs(found.value - exact) < np.ptp(found.interval)


@pytest.mark.slow
def test_a_store_that_began_with_too_few_solves_to_learn_goes_on_learning(folder):
    *_, result = (rh.estimate(plane(4), max_calls=calls, seed=0, store="s.zarr") for calls in (10, 100))
    assert (result.status, result.calls) == ("converged", 100)


@pytest.mark.slow
def test_a_curve_over_states_goes_on_with_a_larger_budget(folder):
    problem = rh.Problem(rh.Formula("3 - a - k"), inputs={"a": stats.norm(), "k": stats.bernoulli(0.1)})
    *_, curve = (rh.curve(problem, [0, 1], max_calls=calls, seed=0, store="s.zarr") for calls in (40, 500))
    assert curve.status == "converged" and len(rh.open_solves("s.zarr")) == curve.calls
