"""Problems whose solver takes inputs by name and gives named outputs."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.estimators.methods import BUILT_IN, QUESTIONS
from rarehpc.model.description import describe_problem
from rarehpc.model.problem import attempt, evaluate_components, shape_of

FIELD = rh.RandomField(np.linspace(0, 1, 4), length=0.5, terms=2)
INPUTS = {"a": stats.norm(1, 1), "k": 2.0, "yield": stats.norm(3, 1), "cap": stats.norm(9, 1), "f": FIELD}


class Scaled:
    def __call__(self, a, /, *, k):
        return {"y": k * a}


@pytest.mark.parametrize(
    ("function", "reaching", "y"),
    [
        (lambda k, a: {"y": k * a}, "a k", 2),
        (lambda a, k=5, mesh=10: {"y": k * a * mesh}, "a k", 20),
        (partial(lambda mesh, a, k: {"y": k * a * mesh}, 3, k=5), "a", 15),
        (lambda mesh=10, a=0, /: {"y": a * mesh}, "a", 10),
        (Scaled(), "a k", 2),
        (lambda yield_: {"y": yield_}, "yield", 3),
        (lambda a, **others: {"y": others["yield"] + len(others)}, "a k yield cap f", 7),
        (lambda f: {"y": len(f)}, "f", 4),
    ],
)
def test_a_solver_gets_the_inputs_that_it_names(function, reaching, y):
    problem = rh.Problem(rh.Solver(function), inputs=INPUTS, limits={"g": "cap - y"})
    assert problem.evaluate(np.zeros(5)) == 9 - y
    assert shape_of(problem).limits.solver_inputs == tuple(reaching.split())


def test_a_vectorized_solver_gets_all_points_at_once():
    def solver(a, k, f):
        shapes.append((a.shape, k.shape, f.shape))
        return {"y": f * a[:, None]}

    shapes, u = [], np.random.default_rng(0).normal(size=(6, 5))
    many, one = rh.Solver(solver, vectorized=True), rh.Solver(lambda a, f: {"y": list(f * a)})
    values = [rh.Problem(each, inputs=INPUTS, limits={"g": "cap - y"}).evaluate(u) for each in (many, one)]
    np.testing.assert_allclose(*values)
    assert shapes == [((6,), (6,), (6, 4))]


def test_a_vectorized_solver_that_reduces_over_the_points_is_refused():
    problem = rh.Problem(rh.Solver(lambda f: {"y": f.max()}, vectorized=True), inputs=INPUTS, limits={"g": "cap - y"})
    with pytest.raises(rh.ModelError, match="first axis of each output must be the points"):
        problem.evaluate(np.eye(5))


def test_a_solver_may_write_to_its_inputs_and_reuse_its_arrays():
    def solver(f):
        kept[:] = f
        f[:] = 0
        return {"y": kept}

    kept, u = np.empty(4), np.random.default_rng(0).normal(size=(3, 5))
    assert not rh.Problem(rh.Solver(solver), inputs=INPUTS, limits={"g": "f - y"}).evaluate(u).any()


@pytest.mark.parametrize(
    ("returns", "more", "words", "solves"),
    [
        ({"drifts": 1.0}, {}, "limit g has the unknown name 'drift'. Did you mean 'drifts'.*drifts, a, k", 1),
        ({"drift": 1.0, "cap": 1.0}, {}, "cap is both an input and an output", 1),
        ({"drift": 1.0, "e": 1.0}, {"limits": {"g": "drift - e"}}, "e is a constant", 1),
        ({"drift": "1.0"}, {}, "drift = '1.0'. An output must be a real number", 1),
        ({"drift": [[1], [1, 2]]}, {}, "must be a real number or an array", 1),
        ({"drift": 1.0}, {"units": {"drfit": "m"}}, "units has the unknown name 'drfit'", 1),
        (1.0, {}, 'must return a dict of named outputs, as in {"drift"', 1),
        (None, {}, "returned None", 1),
        ([{"drift": [1, 2]}, {"drift": [1]}], {}, r"shape \(2,\) in one solve and \(1,\)", 2),
        ([{"drift": 1, "b": 1}, {"b": 1}], {}, "returned drift in one solve, and only b in another", 2),
    ],
)
@pytest.mark.parametrize("ask", [partial(rh.estimate, seed=1), lambda problem: problem.evaluate(np.eye(5))])
def test_a_mistake_in_the_outputs_ends_the_run_at_once(returns, more, words, solves, ask):
    def solver(a):
        calls.append(a)
        return returns[len(calls) - 1] if isinstance(returns, list) else returns

    calls = []
    settings = {"limits": {"g": "cap - drift"}, "on_nan": "fail"} | more
    with pytest.raises(rh.RarehpcError, match=words):
        ask(rh.Problem(rh.Solver(solver, on_error="safe"), inputs=INPUTS, **settings))
    assert len(calls) == solves


@pytest.mark.parametrize(
    ("g", "more", "words"),
    [
        (rh.Solver(lambda a: {}), {"limits": None}, "has no limits"),
        (rh.Solver(lambda yeld: {}), {}, "unknown input 'yeld'. Did you mean 'yield'"),
        (rh.Solver(lambda: {}), {}, "No input reaches"),
        (lambda x: x, {}, "wrap it in rarehpc.Solver"),
        (rh.Formula("a"), {}, "write it as a limit"),
        (None, {}, "unknown name 'y'.*Valid: a, k"),
        (rh.Solver(lambda a: {}), {"limits": "cap - y"}, "limits must map names"),
        (rh.Solver(lambda a: {}), {"system": [["g", "h"]]}, "unknown limit 'h'"),
        (rh.Solver(lambda a: {}), {"system": 2}, "there are 1"),
        (rh.Solver(lambda a: {}), {"gradient": lambda cap: {}}, "unknown input of the solver 'cap'"),
        (rh.ExternalProgram("echo {{a}}"), {}, "Give the program outputs"),
    ],
)
def test_a_mistake_in_the_definition_needs_no_solve(g, more, words):
    with pytest.raises(rh.InputError, match=words):
        rh.Problem(g, inputs=INPUTS, **{"limits": {"g": "cap - y"}} | more)


def test_nan_counts_only_in_the_limits_that_use_it():
    solver = rh.Solver(lambda a: {"y": a, "z": np.nan if a > 2 else a, "unused": [np.nan, 1]})
    problem = partial(rh.Problem, solver, inputs=INPUTS, limits={"y": "2 - y", "z": "9 - z"})
    u = np.outer([0, 3], np.eye(5)[0])
    assert evaluate_components(problem(on_nan="safe"), u).tolist() == [[1, 8], [-2, np.inf]]
    assert list(attempt(problem(), u).errors) == [1]
    with pytest.raises(rh.ModelError, match="limit z is NaN at a = 4"):
        problem().evaluate(u)


@pytest.mark.parametrize("vectorized", [False, True])
def test_on_error_stands_in_for_the_point_that_raises(vectorized):
    def solver(a):
        if np.any(a > 2):
            raise RuntimeError("diverged")
        return {"y": a}

    problem = rh.Problem(rh.Solver(solver, vectorized=vectorized, on_error="fail"), inputs=INPUTS, limits={"g": "y"})
    assert problem.evaluate(np.outer([0, 3], np.eye(5)[0])).tolist() == [1, -np.inf]


@pytest.mark.parametrize("on_error", ["fail", "safe", "bound", "missing"])
def test_on_error_makes_no_answer_of_a_solver_that_never_works(on_error):
    def solver(**inputs):
        calls.append(1)
        return {"y": inputs["aa"]}

    calls = []
    with pytest.raises(rh.ModelError, match="KeyError: 'aa'"):
        rh.estimate(rh.Problem(rh.Solver(solver, on_error=on_error), inputs=INPUTS, limits={"g": "y"}), seed=1)
    assert len(calls) < 10


def test_cut_sets_name_limits_that_need_no_solver():
    limits = {"left": "a", "right": "yield", "anchor": "cap - 7"}
    rules = {"series": 1, "parallel": 3, (("left", "right"), ("anchor",)): 2}
    for rule, g in rules.items():
        assert rh.Problem(inputs=INPUTS, limits=limits, system=rule).evaluate(np.zeros(5)) == g


def curved(a, k, f):
    a = np.asarray(a)
    return {"y": np.stack([k * a**2, np.sum(f, axis=-1) * a], axis=-1), "z": np.exp(a)}


def slopes(a, k, f):
    a = np.asarray(a)
    by_field = np.stack([0 * f, a[..., None] + 0 * f], axis=-2)
    return {"y": {"a": np.stack([2 * k * a, np.sum(f, axis=-1)], axis=-1), "f": by_field}, "z": {"a": np.exp(a)}}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_a_gradient_is_chained_through_the_limits(vectorized, system):
    limits = {"first": "cap * a - y", "second": lambda z, yield_, f: yield_ * z - f.max()}
    solver = rh.Solver(curved, vectorized=vectorized, gradient=slopes)
    problem = rh.Problem(solver, inputs=INPUTS, limits=limits, system=system, correlation={("a", "cap"): 0.4})
    u = np.random.default_rng(1).normal(size=(12, 5))
    differences = [(problem.evaluate(u + step) - problem.evaluate(u - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(problem.evaluate_gradient(u), np.transpose(differences), rtol=1e-5, atol=1e-6)


def test_form_with_a_gradient_solves_no_more_than_it_counts():
    def solver(a):
        calls.append(a)
        return {"y": 2 * a}

    calls = []
    problem = rh.Problem(rh.Solver(solver), inputs=INPUTS, limits={"g": "cap - y"}, gradient=lambda: {"y": {"a": 2}})
    result = rh.estimate(problem, "form")
    assert result.beta == pytest.approx(7 / 5**0.5, rel=1e-4)
    assert result.gradient_calls > 0
    assert len(calls) == result.calls


@pytest.mark.parametrize(
    ("returns", "words"),
    [
        ([1, 2], "not {output"),
        ({"z": {"a": 1}}, "no derivatives of y, only of z"),
        ({"y": {"b": 1}}, "unknown input of the solver 'b'"),
        ({"y": {"f": [1, 2]}}, r"array of shape \(2, 4\)"),
    ],
)
def test_a_mistake_in_the_gradient_is_named(returns, words):
    problem = rh.Problem(rh.Solver(curved, gradient=lambda: returns), inputs=INPUTS, limits={"g": "cap - y"})
    with pytest.raises(rh.InputError, match=words):
        problem.evaluate_gradient(np.zeros(5))


def bar(a, b, error):
    return {"stress": np.stack([a + b + error, a - 9], axis=-1), "sway": b}


PLANE = {"a": stats.norm(), "b": stats.norm(), "cap": stats.norm(5, 1), "error": 0.0, "factor": 1.0}
LIMITS = {"strength": "factor * cap - stress", "sway": "7 - sway"}
EXACT = ndtr(-5 / 3**0.5)  # of a + b >= cap; the other element and the other limit are far less likely


def plane():
    solver = rh.Solver(bar, vectorized=True)
    levels = [rh.Level(solver, cost=1, inputs={"error": 0.1}), rh.Level(solver, cost=10)]
    return rh.Problem(levels=levels, inputs=PLANE, limits=LIMITS)


@pytest.mark.parametrize("method", [name for name in BUILT_IN if name not in QUESTIONS])
def test_every_method_takes_limits_on_levels(method):
    result = rh.estimate(plane(), method, seed=1)
    assert abs(np.log(result.probability / EXACT)) < 4.5 * np.nan_to_num(result.cov, nan=0.01)


def test_a_discrete_input_may_reach_the_solver_or_only_the_limits():
    inputs = PLANE | {"error": stats.bernoulli(0.01), "factor": stats.randint(1, 3)}
    result = rh.estimate(rh.Problem(rh.Solver(bar, vectorized=True), inputs=inputs, limits=LIMITS), seed=1)
    states = [(chance / 2, error, factor) for error, chance in enumerate([0.99, 0.01]) for factor in (1, 2)]
    exact = sum(chance * ndtr((error - 5 * factor) / (2 + factor**2) ** 0.5) for chance, error, factor in states)
    assert result.probability == pytest.approx(exact, rel=4.5 * result.cov)


def test_a_question_may_vary_a_constant_that_only_the_limits_use():
    found = rh.solve_for(plane(), over="factor", between=(0.8, 2), beta=3.5, seed=1)
    result = found.result
    assert result.probability == pytest.approx(
        ndtr(-5 * found.value / (2 + found.value**2) ** 0.5), rel=4.5 * result.cov
    )
    assert result.beta == pytest.approx(3.5, abs=0.1)


@pytest.mark.slow
def test_workers_give_the_same_result_and_the_same_error():
    assert rh.estimate(plane(), "sus", seed=1, workers=1).probability == rh.estimate(plane(), "sus", seed=1).probability
    wrong = rh.Problem(rh.Solver(lambda u0: {"drifts": u0}), 2, limits={"g": lambda drift: 3 - drift})
    with pytest.raises(rh.InputError, match=r"^The limit g has the unknown name 'drift'"):
        rh.estimate(wrong, seed=1, workers=1)


def test_the_description_has_limits_units_and_solver():
    problem = rh.Problem(rh.Solver(curved), inputs=INPUTS, limits={"sway": "cap - y"}, units={"y": "mm"})
    text = describe_problem(problem)["limit_state"]
    assert all(part in text for part in ("sway: cap - y", "y in mm", "takes a, k, f", "def curved"))


def test_a_misspelt_input_does_not_leave_its_parameter_at_the_default():
    def problem(name):
        solver = rh.Solver(lambda a, load2=1.0: {"y": a * load2})
        return rh.Problem(solver, inputs={"a": stats.norm(), name: stats.norm(2)}, limits={"g": "3 - y"})

    for slip in "Load2", "load_2":
        with pytest.raises(rh.InputError, match=f"uses the input {slip}, .* parameter load2 keeps its default"):
            problem(slip)
    assert (problem("load2").evaluate([1, 0]), problem("load1").evaluate([1, 0])) == (1, 2)
