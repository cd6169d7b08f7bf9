import sys

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import ROOT, assert_mean_is, repeat

sys.path.append(str(ROOT / "benchmarks"))
from auto_problems import PROBLEMS

COSTLY = {"forty modes, dim 40", "sphere, dim 5", "pass or fail, dim 30", "largest of 200", "smallest of 15"}


def steps(result):
    return [step["step"] for step in result.history]


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in COSTLY])
def test_awkward_problems_are_answered_within_the_error(name):
    problem = PROBLEMS[name]()
    for result in repeat(problem, "auto", 2):
        assert (result.status, result.cov <= 0.05) == ("converged", True)
        assert abs(np.log(result.probability / problem.reference)) < 4.5 * result.cov


def test_it_is_the_default_and_its_intervals_hold():
    problem = rh.load_problem("series-system")
    results = [rh.estimate(problem, seed=seed) for seed in range(60)]
    assert results[0].method == "auto"
    assert_mean_is(results, problem.reference, allowed_bias=0.01)
    covered = sum(result.interval[0] <= problem.reference <= result.interval[1] for result in results)
    assert covered >= stats.binom.ppf(1e-4, 60, 0.95)


def test_more_accuracy_costs_more():
    rough, fine = (rh.estimate("linear", rel_error=error, seed=0) for error in (0.2, 0.01))
    assert fine.cov <= 0.01 < rough.cov <= 0.2
    assert fine.calls > 2 * rough.calls


def test_the_budget_ends_it_with_what_it_has():
    result = rh.estimate("linear", rel_error=0.001, max_calls=6000, learn=False, seed=0)
    assert (result.status, 5990 < result.calls <= 6000) == ("budget", True)
    assert abs(result.probability / stats.norm.sf(3.5) - 1) < 4.5 * result.cov < 0.3


def test_too_many_regions_fall_back_on_subset_simulation():
    problem = PROBLEMS["forty modes, dim 40"]()
    result = rh.estimate(problem, seed=0)
    assert {"give up", "subsets"} <= set(steps(result))
    assert abs(np.log(result.probability / problem.reference)) < 4.5 * result.cov


def test_a_good_coarse_level_does_most_of_the_work_and_a_bad_one_is_dropped():
    good, bad = (rh.estimate(PROBLEMS[f"coarse level {how}"](), seed=0) for how in ("is good", "lacks a mode"))
    assert ("give up" in steps(good), "give up" in steps(bad)) == (False, True)
    assert good.cost < bad.cost / 3


def test_a_model_may_break_at_the_far_trial_points():
    def g(u):
        if (np.linalg.norm(u, axis=1) > 9).any():
            broken.append(1)
            raise ValueError("out of range")
        return 4 - u[:, 0]

    broken = []
    result = rh.estimate(rh.Problem(g, dim=8), seed=0)
    assert broken
    assert abs(np.log(result.probability / stats.norm.sf(4))) < 4.5 * result.cov
