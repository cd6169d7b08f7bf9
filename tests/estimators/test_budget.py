import math
import re

import numpy as np
import pytest

import rarehpc as rh
from rarehpc.estimators.answers import answer
from rarehpc.estimators.methods import find_method
from rarehpc.estimators.protocol import Past
from rarehpc.estimators.run import Run
from rarehpc.model.problem import shape_of
from support import hierarchy

PROBLEMS = {
    "oscillator": lambda: rh.load_problem("oscillator"),
    "common": lambda: rh.load_problem("linear", dim=2, beta=1),
    "levels": lambda: hierarchy((4, 5, 6)),
}


def run(problem, *goals):
    """The result of the last goal as a continuation of the others, and each request's points."""
    *earlier, method = (find_method("auto", goal) for goal in goals)
    going = Run(method, shape_of(problem), np.random.default_rng(1), Past(tuple(one.options for one in earlier)))
    asked = []
    going.advance(None)
    while going.request is not None:
        asked.append(going.request.points)
        going.advance(answer(problem, going.request))
    return going.result(), asked


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("first", [{"max_calls": 100}, {"max_calls": 1500}, {"max_calls": 3500}, {"rel_error": 0.1}])
def test_a_continued_run_first_asks_for_what_the_earlier_one_did(name, first):
    problem, first = PROBLEMS[name](), {"learn": False} | first
    _, before = run(problem, first)
    result, after = run(problem, first, {"learn": False, "rel_error": 0.02})
    for old, new in zip(before, after[: len(before)], strict=True):
        np.testing.assert_array_equal(old, new)
    assert (result.status, result.cov <= 0.02) == ("converged", True)
    assert abs(math.log(result.probability / problem.reference)) < 4.5 * math.hypot(result.cov, 0.012)


@pytest.mark.parametrize("name", ["oscillator", "levels"])
@pytest.mark.parametrize("max_calls", [20, 300, 450, 1500])
def test_any_budget_gives_a_bound_and_names_a_budget_that_would_do(name, max_calls):
    problem = PROBLEMS[name]()
    result = rh.estimate(problem, learn=False, max_calls=max_calls, seed=1)
    assert (result.status, 0 < result.calls <= max_calls) == ("budget", True)
    assert result.probability >= 0
    assert result.interval[0] / 3 <= problem.reference <= 3 * result.interval[1]
    advised = int(re.search(r"Roughly max_calls=(\d+)", " ".join(result.warnings))[1])
    assert 1 / 3 < advised / rh.estimate(problem, learn=False, seed=1).calls < 3
