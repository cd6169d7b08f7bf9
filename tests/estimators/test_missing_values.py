import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.estimators.methods import METHODS
from rarehpc.model.problem import attempt
from support import write

ROOT_INPUTS = {"E": stats.norm(1, 0.15), "S": stats.norm(0.52, 0.04)}


def is_near(result, answer):
    return abs(math.log(result.probability / answer)) <= 4.5 * result.cov


def with_hole(is_hole, beta=4.0, dim=2, **options):
    return rh.Problem(lambda u: np.where(is_hole(u), np.nan, beta - u[:, 0]), dim=dim, **options)


def probability_there(result):
    return result.history[-1]["probability"]


@pytest.mark.parametrize("seed", range(3))
def test_nan_where_nothing_matters_is_weighed_and_does_not_end_the_run(seed):
    result = rh.estimate(rh.Problem(rh.Formula("sqrt(E) - S"), inputs=ROOT_INPUTS), seed=seed)
    assert result.status == "converged" and is_near(result, 1.583e-6)
    if result.warnings:
        assert "does not change the estimate" in result.warnings[0]
        assert probability_there(result) < 0.03 * 1.583e-6


def test_an_exception_is_like_nan():
    def rows(x):
        return [math.sqrt(modulus) - load for modulus, load in x]

    problems = [
        rh.Problem(rh.Formula("sqrt(E) - S"), inputs=ROOT_INPUTS),
        rh.Problem(rows, inputs=ROOT_INPUTS),
        rh.Problem(lambda x: rows([x])[0], inputs=ROOT_INPUTS, vectorized=False),
    ]
    first, *others = (rh.estimate(problem, seed=1) for problem in problems)
    assert all((other.probability, other.warnings) == (first.probability, first.warnings) for other in others)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_goes_on_past_a_harmless_hole(method):
    """The hole holds a thousandth of the failures."""
    problem = with_hole(lambda u: u[:, 0] > 4.05, beta=2.0)
    result = rh.estimate(problem, method, seed=1)
    assert result.status == "converged"
    assert is_near(result, ndtr(-2)) or result.probability == pytest.approx(ndtr(-2))


@pytest.mark.parametrize(
    ("is_hole", "dim"),
    [
        (lambda u: u[:, 0] > 4.2, 2),
        (lambda u: u[:, 1] < -4, 2),
        (lambda u: u[:, 7] > 4, 30),
        (lambda u: u[:, 1:].sum(axis=1) > 3.8 * math.sqrt(5), 6),
    ],
    ids=["among the failures", "elsewhere", "one input of many", "oblique"],
)
def test_a_hole_that_could_change_the_answer_ends_the_run(is_hole, dim):
    for seed in range(3):
        with pytest.raises(rh.ModelError, match="g returned NaN at u = "):
            rh.estimate(with_hole(is_hole, dim=dim), seed=seed)


def test_a_hole_that_only_trial_points_reach_is_measured():
    result = rh.estimate(with_hole(lambda u: u[:, 1] < -5.3), seed=1)
    assert is_near(result, ndtr(-4))
    assert ndtr(-6) < probability_there(result) < 0.025 * ndtr(-4)


@pytest.mark.parametrize("edge", [4.0, 2.5])
@pytest.mark.parametrize("method", ["auto", "sus"])
def test_bound_runs_from_all_safe_to_all_failed(method, edge):
    safe, either = ndtr(-4) * ndtr(edge), 1 - ndtr(4) * ndtr(edge)
    problem = rh.Problem(lambda u: np.where(u[:, 0] < -edge, np.nan, 4 - np.abs(u[:, 0])), dim=1, on_nan="bound")
    result = rh.estimate(problem, method, seed=1)
    assert is_near(result, either)
    assert safe / 5 < result.interval[0] < safe * (1 + 2 * result.cov)
    assert "count as failures" in result.warnings[-1]


def test_bound_looks_at_each_component():
    """The pair fails only with the help of a component that has no value."""

    def pair(u):
        return np.column_stack([2 - u[:, 0], np.where(u[:, 1] > 0, np.nan, 1)])

    result = rh.estimate(rh.Problem(pair, dim=2, system="parallel", on_nan="bound"), "mc", samples=20_000, seed=1)
    assert is_near(result, ndtr(-2) / 2) and result.interval[0] == 0


def test_a_program_that_does_not_converge_is_bounded(folder):
    deck = write("solve.awk", "BEGIN { x = {{u0}}; if (x < -1) exit 1; print 1 - x }")
    program = rh.ExternalProgram("awk -f solve.awk", template=deck, on_error="bound", scratch="scratch")
    result = rh.estimate(rh.Problem(program, dim=1), "mc", samples=80, seed=1)
    assert is_near(result, 2 * ndtr(-1))
    assert 0 < result.interval[0] < 0.7 * result.probability


def test_each_point_is_solved_once_and_a_broken_model_hardly_at_all():
    seen = []

    def g(point):
        seen.append(point[0])
        return math.sqrt(point[0] - shift)

    shift, problem = 0, rh.Problem(g, dim=1, vectorized=False)
    outcome = attempt(problem, [[4], [-1], [9]])
    assert seen == [4, -1, 9] and outcome.components[[0, 2], 0].tolist() == [2, 3]
    assert list(outcome.errors) == [1] and "ValueError" in outcome.errors[1]

    shift, seen = 100, []
    with pytest.raises(rh.ModelError, match="ValueError"):
        rh.estimate(rh.Problem(g, dim=1, vectorized=False), seed=1)
    assert len(seen) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 50])
def test_solves_that_fail_here_and_there_end_the_run(dim):
    for seed in range(3):
        with pytest.raises(rh.ModelError, match="g returned NaN"):
            rh.estimate(with_hole(lambda u: 1e6 * u[:, 1] % 1 < 3e-3, dim=dim), seed=seed)


@pytest.mark.slow
def test_a_run_that_learns_goes_on_stops_or_bounds():
    result = rh.estimate(rh.Problem(rh.Formula("sqrt(E) - S"), inputs=ROOT_INPUTS), seed=1, max_calls=150)
    assert result.calls <= 150 and is_near(result, 1.583e-6)
    with pytest.raises(rh.ModelError, match="g returned NaN"):
        rh.estimate(with_hole(lambda u: u[:, 0] > 4.2), seed=1, max_calls=150)
    bounded = rh.estimate(with_hole(lambda u: u[:, 0] > 4.2, on_nan="bound"), seed=1, max_calls=150)
    assert is_near(bounded, ndtr(-4))
    assert bounded.interval[0] < (ndtr(-4) - ndtr(-4.2)) * (1 + 2.5 * bounded.cov)
    assert 0.3 < probability_there(bounded) / bounded.probability < 0.9  # 0.42 is exact


@pytest.mark.slow
def test_workers_and_a_store_change_nothing(folder):
    inputs = ROOT_INPUTS | {"B": stats.bernoulli(1e-4)}
    problem = rh.Problem(rh.Formula("sqrt(E) - S - 0.3 * B"), inputs=inputs)
    plain = rh.estimate(problem, seed=1)
    stored = rh.estimate(problem, seed=1, workers=2, store="store.zarr")
    assert (stored.probability, stored.warnings) == (plain.probability, plain.warnings)
    assert "gave no value" in stored.warnings[0]
    closer = rh.estimate(problem, seed=1, store="store.zarr", rel_error=0.02)
    assert closer.cov <= 0.02 and len(rh.open_solves("store.zarr")) == closer.calls
