import math

import cloudpickle
import numpy as np
import pytest
from scipy import special, stats

import rarehpc as rh
from rarehpc.model.problem import shape_of
from support import assert_mean_is, repeat

U = np.array([[0.0, 1.0], [2.0, -1.0], [-3.0, 0.5]])
INPUTS = {"load": stats.norm(10, 2), "span": 6, "depth": stats.norm(1, 0.5)}


def first(x):
    return x[:, 0]


@pytest.mark.parametrize(
    "problem",
    [
        rh.Problem(first, dim=2),
        rh.Problem(lambda u: u[:, :1], dim=2),
        rh.Problem(lambda u: u[:, 0].astype(int).tolist(), dim=2),
        rh.Problem(lambda point: point[0], dim=2, vectorized=False),
    ],
)
def test_accepted_forms_of_g(problem):
    assert problem.evaluate(U).tolist() == [0, 2, -3]
    assert problem.evaluate(U[1]).tolist() == [2]
    assert problem.evaluate(U[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda u: 1.0, "vectorized=False"),
        (lambda u: u, 'system="series"'),
        (lambda u: u[:, 0] > 0, "real numbers"),
        (lambda u: None, "real numbers"),
        (lambda u: {}["mesh"], r"KeyError.*test_problem\.py, line"),
    ],
)
def test_an_unusable_g_is_explained(g, message):
    with pytest.raises(rh.ModelError, match=message):
        rh.Problem(g, dim=2).evaluate(U)


@pytest.mark.parametrize("arguments", [{"dim": 2}, {"inputs": INPUTS}])
def test_g_may_change_its_argument(arguments):
    u = U.copy()
    rh.Problem(lambda x: np.add(x, 1, out=x)[:, 0], **arguments).evaluate(u)
    assert (u == U).all()


def test_names_values_and_scores():
    plain, named = rh.Problem(first, dim=2), rh.Problem(first, inputs=INPUTS)
    assert (plain.input_names, named.input_names, named.dim) == (("u0", "u1"), ("load", "span", "depth"), 2)
    assert (plain.to_physical(U) == U).all()
    assert named.to_physical(U).tolist() == [[10, 6, 1.5], [14, 6, 0.5], [4, 6, 1.25]]
    for problem, names in (plain, ["u0", "u1"]), (named, ["load", "depth"]):
        assert list(problem.input_scores(U)) == names
        assert (np.hstack(list(problem.input_scores(U).values())) == U).all()


def test_nan_shows_the_physical_inputs_or_means_what_it_is_told():
    def g(x):
        return np.where(x[:, 0] < 5, np.nan, 1.0)

    with pytest.raises(rh.ModelError, match=r"NaN at load = 4\.0?, span = 6\.0?, depth = 1\.25.*on_nan"):
        rh.Problem(g, inputs=INPUTS).evaluate(U)
    assert rh.Problem(g, inputs=INPUTS, on_nan="fail").evaluate(U).tolist() == [1, 1, -math.inf]
    assert rh.Problem(g, inputs=INPUTS, on_nan="safe").evaluate(U).tolist() == [1, 1, math.inf]


def test_an_exception_shows_its_point_where_g_takes_one():
    with pytest.raises(rh.ModelError, match=r"At load = 4.*g raised ValueError"):
        rh.Problem(lambda x: math.sqrt(x[0] - 5), inputs=INPUTS, vectorized=False).evaluate(U)


def test_levels_see_their_first_variables():
    problem = rh.Problem(levels=[rh.Level(lambda u: u.sum(axis=1), dim, cost) for dim, cost in [(1, 2), (2, 8)]])
    assert problem.evaluate(U, level=0).tolist() == [0, 2, -3]
    assert problem.evaluate(U).tolist() == [1, 1, -2.5]
    assert (shape_of(problem).dims, shape_of(problem).costs) == ((1, 2), (0.25, 1))


def test_levels_with_inputs_replace_constants_and_hold_later_variables_at_zero():
    coarse = rh.Level(lambda x: x.sum(axis=1), dim=1, gradient=np.ones_like, inputs={"span": 100})
    problem = rh.Problem(levels=[coarse, rh.Level(coarse.g, cost=4)], inputs=INPUTS)
    assert problem.evaluate(U, level=0).tolist() == problem.evaluate(U[:, :1], level=0).tolist() == [111, 115, 105]
    assert problem.evaluate(U).tolist() == [17.5, 20.5, 11.25]
    np.testing.assert_allclose(problem.evaluate_gradient(U, level=0), np.full((3, 1), 2))


def test_a_wide_field_reaches_g_in_blocks():
    sizes = []
    field = rh.RandomField([0.0], length=1).at(np.zeros(2**16))
    problem = rh.Problem(lambda x: sizes.append(x.size) or x[:, -1], inputs={"f": field})
    u = np.linspace(-1, 1, 200)[:, None]
    np.testing.assert_allclose(problem.evaluate(u), u[:, 0] * field([1.0])[0])
    assert len(sizes) == 2 and max(sizes) <= 2**23


@pytest.mark.parametrize(("system", "needed"), [("series", 1), (2, 2), ("parallel", 3)])
def test_a_system_fails_with_the_binomial_probability(system, needed):
    problem = rh.Problem(lambda u: 1.5 - u, dim=3, system=system)
    assert_mean_is(repeat(problem, "sus", 20), stats.binom.sf(needed - 1, 3, special.ndtr(-1.5)))


def test_a_systems_gradient_is_that_of_the_deciding_component():
    slopes = np.array([[1.0, 0], [0, 2], [-1, -1]])
    problem = rh.Problem(lambda u: slopes @ u, dim=2, gradient=lambda u: slopes, system=2, vectorized=False)
    assert problem.evaluate(U).tolist() == [0, -1, 1]
    assert problem.evaluate_gradient(U).tolist() == slopes[[0, 2, 1]].tolist()


def test_nan_in_one_component_counts_for_that_component_alone():
    def g(u):
        return np.column_stack([np.full(len(u), np.nan), u[:, 0]])

    assert rh.Problem(g, dim=2, system="parallel", on_nan="fail").evaluate(U).tolist() == [0, 2, -3]
    with pytest.raises(rh.ModelError, match="g returned 2"):
        rh.Problem(g, dim=2, system=3, on_nan="fail").evaluate(U)


def test_a_problem_with_inputs_can_be_sent_to_workers():
    inputs = INPUTS | {"f": rh.RandomField([0, 1], length=1, terms=1), "new": stats.Uniform(a=0, b=1)}
    problem = rh.Problem(rh.Formula("load * new - depth"), inputs=inputs, correlation={("load", "new"): 0.5})
    u = np.hstack([U, U])
    assert (cloudpickle.loads(cloudpickle.dumps(problem)).evaluate(u) == problem.evaluate(u)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rh.Problem(first), "Give either"),
        (lambda: rh.Problem(first, dim=2, inputs=INPUTS), "Give either"),
        (lambda: rh.Problem(first, dim=0), "whole number >= 1"),
        (lambda: rh.Problem("load - 1", inputs=INPUTS), "rarehpc.Formula"),
        (lambda: rh.Problem(first, dim=2, correlation=np.eye(2)), "needs inputs"),
        (lambda: rh.Problem(first, dim=2, on_nan="failure"), "Did you mean 'fail'"),
        (lambda: rh.Problem(first, dim=2, system="serial"), '"series", "parallel"'),
        (lambda: rh.Problem(first, dim=2, reference=2), "probability"),
        (lambda: rh.Problem(levels=[rh.Level(first, 2), rh.Level(first, 1)]), "coarsest to finest"),
        (lambda: rh.Problem(levels=[rh.Level(first)]), "each Level a dim"),
        (lambda: rh.Problem(levels=[rh.Level(first, 1)], inputs=INPUTS), "all 2 variables"),
        (lambda: rh.Problem(levels=[rh.Level(first, 3)], inputs=INPUTS), "have 2 variables"),
        (lambda: rh.Problem(levels=[rh.Level(first, inputs={"load": 1})], inputs=INPUTS), "cannot replace load"),
        (lambda: rh.Problem(first, dim=2).evaluate(np.zeros((1, 3))), r"shape \(n, 2\)"),
        (lambda: rh.Problem(first, dim=2).evaluate(U, level=1), "0 to 0"),
    ],
)
def test_a_bad_definition_is_explained(build, message):
    with pytest.raises(rh.InputError, match=message):
        build()
