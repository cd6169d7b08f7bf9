import math
import re
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import ROOT, hierarchy

sys.path.append(str(ROOT / "benchmarks"))
from auto_problems import HARD_CASES, PROBLEMS
from engineering_problems import DEVELOPMENT, HELD_OUT, SUMS


def steps(result):
    return Counter(step["step"] for step in result.history)


def assert_is_right(result, problem):
    assert (result.status, result.warnings) == ("converged", ())
    assert abs(math.log(result.probability / problem.reference)) < 4.5 * math.hypot(result.cov, 0.005)


def watched(problem):
    """The same problem as a black box, and the size of each call of it."""
    sizes = []

    def g(u):
        sizes.append(len(u))
        return problem.evaluate(u)

    return rh.Problem(g, problem.dim, reference=problem.reference), sizes


def test_150_solves_give_an_answer_in_few_rounds():
    problem, sizes = watched(DEVELOPMENT["short column"]())
    result = rh.estimate(problem, max_calls=150, seed=0)
    assert_is_right(result, problem)
    assert sum(sizes) == result.calls == 150
    assert len(sizes) <= 15
    assert np.mean(problem.evaluate(result.failure_samples) <= 0) > 0.95


def test_a_seed_repeats_a_run_and_learn_false_turns_it_off():
    first, again, plain = (
        rh.estimate("convex", max_calls=40, seed=3, **options) for options in ({}, {"learn": True}, {"learn": False})
    )
    assert first.to_dict() == again.to_dict()
    assert "design" in steps(first) and "design" not in steps(plain)


def test_each_round_is_a_whole_number_of_batches():
    problem, sizes = watched(rh.load_problem("convex"))
    assert_is_right(rh.estimate(problem, learn=True, batch=64, seed=0), problem)
    assert {size % 64 for size in sizes} == {0}


@pytest.mark.parametrize("max_calls", [1, 11, 12, 20, 45])
def test_a_tiny_budget_gives_a_bound_and_says_so(max_calls):
    problem = rh.load_problem("oscillator")
    result = rh.estimate(problem, max_calls=max_calls, seed=0)
    assert result.calls <= max_calls
    assert 0 <= result.interval[0] <= result.probability <= result.interval[1] <= 1
    assert result.warnings
    if result.status != "converged":
        assert int(re.search(r"max_calls=(\d+)", " ".join(result.warnings))[1]) > max_calls


def test_where_nothing_fails_the_bound_is_that_of_plain_samples():
    result = rh.estimate(rh.Problem(lambda u: np.ones(len(u)), dim=2), max_calls=40, seed=0)
    assert (result.status, result.probability) == ("no-failure", 0)
    assert result.interval[1] == pytest.approx(1 - 0.025 ** (1 / result.history[-1]["samples"]))


@pytest.mark.parametrize("outcomes", [(0.0, 1.0), (-np.inf, 2.0)])
def test_pass_or_fail_is_learnt_from_150_solves(outcomes):
    problem = rh.Problem(lambda u: np.where(u.sum(axis=1) > 4, *outcomes), dim=2)
    result = rh.estimate(problem, max_calls=150, seed=0)
    assert abs(math.log(result.probability / stats.norm.sf(4 / math.sqrt(2)))) < 4.5 * min(result.cov, 0.05)


def test_a_third_value_turns_a_classification_back_into_a_regression():
    problem = rh.Problem(lambda u: np.clip(100 * (3 - u[:, 0]), -1, 1), dim=1)
    result = rh.estimate(problem, max_calls=150, seed=0)
    assert np.any(np.abs(result.predictions[:, 0]) < 1) and np.all(np.abs(result.predictions[:10]) == 1)


def test_a_model_that_always_fails_says_why():
    def g(u):
        raise ValueError("no licence")

    with pytest.raises(rh.ModelError, match="no licence"):
        rh.estimate(rh.Problem(g, dim=2), max_calls=150, seed=0)


@pytest.mark.slow
def test_a_gradient_saves_solving_along_every_input():
    problem = rh.load_problem("linear", dim=300)
    result = rh.estimate(problem, learn=True, seed=0)
    assert_is_right(result, problem)
    assert 0 < result.gradient_calls < result.cost < problem.dim


@pytest.mark.slow
def test_where_nothing_can_be_learnt_it_goes_on_without():
    problem = rh.Problem(lambda u: 2 - u[:, 0] + np.sin(1e6 * u[:, 1]), dim=2)
    problem.reference = stats.norm.sf(2 + np.sin(np.arange(9999))).mean()
    result = rh.estimate(problem, learn=True, seed=0)
    assert abs(math.log(result.probability / problem.reference)) < 4.5 * result.cov
    assert {"stop learning", "explore"} <= steps(result).keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two mass oscillator", "portal frame", "three anchors", "25 lognormals"])
def test_few_solves_reach_the_accuracy(name):
    problem = (DEVELOPMENT | SUMS)[name]()
    result = rh.estimate(problem, learn=True, seed=0)
    assert_is_right(result, problem)
    assert result.calls < 700


@pytest.mark.slow
def test_intervals_hold_from_150_solves():
    problems = [build() for build in (HELD_OUT | HARD_CASES).values()]
    results = [rh.estimate(problem, max_calls=150, seed=0) for problem in problems]
    holds = [
        one.interval[0] <= problem.reference <= one.interval[1] for one, problem in zip(results, problems, strict=True)
    ]
    assert sum(holds) >= stats.binom.ppf(1e-3, len(holds), 0.95)


@pytest.mark.slow
def test_a_run_short_of_its_accuracy_is_nearer_than_its_audit_and_says_that_it_is_biased():
    problem = DEVELOPMENT["composite ply"]()
    results = [rh.estimate(problem, max_calls=150, seed=seed) for seed in range(8)]
    pairs = np.array([(one.probability, one.history[-1]["probability"]) for one in results if one.status == "budget"])
    reported, audited = np.abs(np.log(pairs / problem.reference)).mean(axis=0)
    assert reported < audited
    assert all(("but biased" in " ".join(one.warnings)) == (one.status == "budget") for one in results)


@pytest.mark.slow
def test_at_a_jump_the_regression_does_not_overrule_the_audit():
    problem = HARD_CASES["NaN fails"]()
    errors = [rh.estimate(problem, max_calls=150, seed=seed).probability / problem.reference - 1 for seed in range(9)]
    assert np.median(np.abs(errors)) < 0.1


@pytest.mark.slow
def test_a_good_coarse_level_takes_over_solves_and_a_misleading_one_is_dropped():
    good, bad = hierarchy((20, 40, 60)), PROBLEMS["coarse level points away"]()
    with_good, with_bad = (rh.estimate(problem, learn=True, seed=0) for problem in (good, bad))
    assert_is_right(with_good, good)
    assert with_good.calls_per_level[0] > with_good.calls_per_level[-1]
    assert "give up" in steps(with_bad)
    assert abs(math.log(with_bad.probability / bad.reference)) < 4.5 * with_bad.cov


@pytest.mark.slow
def test_a_cliff_that_only_the_finest_level_has_is_found():
    def finest(u):
        return np.where(u[:, 1] > 4, -1, 4.2 - u[:, 0])

    problem = rh.Problem(levels=[rh.Level(lambda u: 4.2 - u[:, 0], 20, cost=1), rh.Level(finest, 20, cost=100)])
    result = rh.estimate(problem, learn=True, seed=0)
    assert abs(math.log(result.probability / stats.norm.sf([4, 4.2]).sum())) < 4.5 * result.cov
