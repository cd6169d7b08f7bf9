import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.estimators.answers import answer
from rarehpc.estimators.importance.stratum_sum import summed_modes
from rarehpc.estimators.methods import METHODS, find_method
from rarehpc.estimators.protocol import Past
from rarehpc.estimators.run import Run
from rarehpc.estimators.uncertainty import binomial
from rarehpc.model.problem import shape_of
from stepped_problems import CASES, MARGIN, shifted

QUICK = ["accident", "rare count", "mostly absent load", "barrier"]


def is_right(result, problem):
    return abs(math.log(result.probability / problem.reference)) <= 4.5 * result.cov


@pytest.mark.parametrize(
    "case", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_auto_finds_the_rare_state(case):
    problem = CASES[case]()
    result = rh.estimate(problem, seed=1)
    assert result.status == "converged" and result.cov <= 0.05 and is_right(result, problem)
    # No number of solves can tell a barrier that holds from a failure region that is too small to meet.
    assert ["does not prove them safe" in warning for warning in result.warnings] == [True] * (case == "barrier")


@pytest.mark.parametrize(
    "options", [{"max_calls": 300}, pytest.param({"learn": False, "max_calls": 8000}, marks=pytest.mark.slow)]
)
def test_a_state_in_which_nothing_failed_is_not_called_safe(options):
    problem = rh.Problem(
        lambda x: np.where((np.abs(x[:, 0] - 3) < 0.02) | (x[:, 1] == 1), -1.0, 1.0),
        inputs={"load": stats.norm(), "accident": stats.bernoulli(1e-6)},
    )
    exact = stats.norm.sf(2.98) - stats.norm.sf(3.02) + 1e-6
    for seed in range(3):
        result = rh.estimate(problem, seed=seed, **options)
        assert result.interval[1] > exact / 2
        assert result.probability > exact / 2 or result.warnings


@pytest.mark.parametrize("options", [{"max_calls": 300}, pytest.param({"learn": True}, marks=pytest.mark.slow)])
def test_a_few_hundred_solves_are_enough(options):
    problem = CASES["accident"]()
    result = rh.estimate(problem, seed=1, **options)
    assert result.calls <= 400 and result.cov < 0.1 and is_right(result, problem)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20, 100, 300])
@pytest.mark.parametrize("case", ["two accidents", "count with a threshold", "own modes"])
def test_a_small_budget_is_right_or_warns(case, budget):
    problem = CASES[case]()
    result = rh.estimate(problem, seed=1, max_calls=budget)
    assert result.calls <= budget and result.probability >= 0
    assert result.warnings or is_right(result, problem)


def test_the_result_speaks_of_the_users_inputs():
    result = rh.estimate(CASES["accident"](), seed=1)
    assert result.failure_weights @ result.failure_samples[:, 2] == pytest.approx(1 - 3.72e-7 / 8.236e-6, abs=0.04)
    assert result.design_point["B0"] == 1 and next(iter(result.importance)) == "B0"


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("auto", "mc")])
def test_other_methods_warn(method):
    result = rh.estimate(CASES["accident"](), method, seed=1, max_calls=2000)
    assert any(warning.startswith("B0: ") for warning in result.warnings)


def test_common_states_need_no_warning():
    problem = shifted(lambda b: 2 * b[:, 0], stats.bernoulli(0.3))
    result = rh.estimate(problem, "sus", seed=1)
    assert not result.warnings and is_right(result, problem)


def test_discrete_inputs_alone_are_summed_exactly():
    inputs = {"n": stats.poisson(0.5), "b": stats.bernoulli(1e-3)}
    result = rh.estimate(rh.Problem(rh.Formula("8.5 - n - 5 * b"), inputs=inputs), seed=1)
    exact = 0.999 * inputs["n"].sf(8) + 1e-3 * inputs["n"].sf(3)
    assert result.probability == pytest.approx(exact, rel=0.01) and result.interval[1] == pytest.approx(exact, rel=0.01)
    assert result.calls < 40


@pytest.mark.slow
def test_too_many_states_are_admitted():
    inputs = MARGIN | {f"B{number}": stats.bernoulli(0.01) for number in range(6)}
    problem = rh.Problem(lambda x: x[:, 0] - x[:, 1] - 1.5 * x[:, 2:].sum(axis=1), inputs=inputs)
    result = rh.estimate(problem, seed=1, max_calls=6000, learn=False)
    assert result.calls <= 6000 and "more rare states" in result.warnings[-1]


def test_levels_and_gradients_work_within_the_strata():
    def level(bias, cost):
        slopes = np.array([1.0, -1, -5])
        return rh.Level(lambda x: x @ slopes + bias, cost=cost, gradient=lambda x: np.tile(slopes, (len(x), 1)))

    problem = rh.Problem(levels=[level(0.1, 1), level(0, 50)], inputs=MARGIN | {"B": stats.bernoulli(1e-4)})
    result = rh.estimate(problem, seed=1)
    assert is_right(result, CASES["accident"]())
    assert result.gradient_calls and result.cost < result.calls / 2


def requests_of(problem, past, **options):
    run = Run(find_method("auto", options), shape_of(problem), np.random.default_rng(1), past)
    asked = []
    run.advance(None)
    while run.request is not None:
        asked.append(run.request.points.tobytes())
        run.advance(answer(problem, run.request))
    return asked, run.result()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"rel_error": 0.1}, {"rel_error": 0.02}),
        pytest.param({"max_calls": 150}, {"max_calls": 600, "rel_error": 0.01}, marks=pytest.mark.slow),
        pytest.param(
            {"max_calls": 6500, "learn": False}, {"max_calls": 50_000, "learn": False}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_continued_run_first_asks_for_what_the_earlier_one_did(first, second):
    problem = CASES["two accidents"]()
    before, _ = requests_of(problem, None, **first)
    after, result = requests_of(problem, Past(goals=(find_method("auto", first).options,)), **second)
    assert after[: len(before)] == before and len(set(after)) == len(after) > len(before)
    assert result.cov < 0.05 and is_right(result, problem)


@pytest.mark.slow
def test_the_outputs_of_a_solver_are_learnt_within_the_strata():
    problem = rh.Problem(
        rh.Solver(lambda R, S, B: {"margin": R - S - 5 * B}, vectorized=True),
        inputs=MARGIN | {"B": stats.bernoulli(1e-4)},
        limits={"strength": "margin", "size": "S + 1"},
    )
    result = rh.estimate(problem, max_calls=400, seed=0)
    exact = {"strength": CASES["accident"]().reference, "size": stats.norm.sf(5)}
    assert abs(math.log(result.probability / sum(exact.values()))) <= 4.5 * result.cov
    assert result.modes.governing == ["strength"]
    assert abs(math.log(result.modes["strength"].probability / exact["strength"])) <= 4.5 * result.modes["strength"].cov


def test_modes_add_up_over_the_strata_unless_one_with_failures_has_none():
    first, second = replace(binomial(30, 100), modes=(binomial(10, 100), binomial(25, 100))), binomial(0, 10**4)
    modes = summed_modes([(0.1, first), (0.9, second)], unvisited=0.0)
    assert [mode.probability for mode in modes] == pytest.approx([0.01, 0.025])
    assert modes[0].interval[1] > 0.1 * first.modes[0].interval[1]
    assert summed_modes([(0.1, first), (0.9, binomial(1, 100))], unvisited=0.0) == ()
