"""`solve_batch` and `gradient_batch`, against DOLFINx's own assembly with SciPy's direct solver."""

import tracemalloc
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem.batches import system

pytestmark = pytest.mark.dolfinx


def setting(cells, element=("Lagrange", 1)):
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = (dolfinx.mesh.create_unit_square if len(cells) == 2 else dolfinx.mesh.create_unit_cube)(
        MPI.COMM_SELF, *cells
    )
    space = dolfinx.fem.functionspace(mesh, element)

    def function(element=("DG", 0), name="k"):
        return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)

    def held(value, x):
        return dolfinx.fem.dirichletbc(value, dofs(x), *([] if hasattr(value, "function_space") else [space]))

    def dofs(x):
        return dolfinx.fem.locate_dofs_geometrical(space, lambda points: np.isclose(points[0], x))

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return SimpleNamespace(fem=dolfinx.fem, ufl=ufl, mesh=mesh, space=space, u=u, v=v, function=function, held=held)


def heat(cells):
    """Two coefficients, a random load, a part without any, and fixed values that are random or not."""
    s = setting(cells)
    ufl, k, film, source = s.ufl, s.function(), s.function(("Lagrange", 1), "film"), s.function(name="source")
    wall, flux = s.fem.Function(s.space), s.fem.Constant(s.mesh, 1.0)
    a = k * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx + (film + 1e-3) * s.u * s.v * ufl.ds
    L = source * s.v * ufl.dx + (flux + 2 * film) * s.v * ufl.ds
    return a, L, [s.held(wall, 0), s.held(3.0, 1)], [k, film, source, wall, flux]


def elasticity(cells):
    s = setting(cells, ("Lagrange", 1, (len(cells),)))
    ufl, modulus, pull = s.ufl, s.function(), s.fem.Constant(s.mesh, np.ones(len(cells)))
    strain = ufl.sym(ufl.grad(s.u))
    a = modulus * ufl.inner(2 * strain + ufl.tr(strain) * ufl.Identity(len(cells)), ufl.grad(s.v)) * ufl.dx
    return a, ufl.dot(pull, s.v) * ufl.dx, [s.held(np.full(len(cells), 0.5), 0)], [modulus, pull]


def discontinuous(cells):
    s = setting(cells, ("DG", 1))
    ufl, k = s.ufl, s.function()
    a = k * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx + ufl.avg(k) * ufl.jump(s.u) * ufl.jump(s.v) * ufl.dS
    return a + s.u * s.v * ufl.ds, s.v * ufl.dx, [], [k]


def unsuited(kind):
    s = setting((5, 5))
    ufl, k = s.ufl, s.function()
    weight = {"sqrt": ufl.sqrt(k), "divides": 1 / k, "multiplies": k * k, "condition": ufl.conditional(k > 1, 2, 1) * k}
    a = weight.get(kind, k) * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx
    return a + k * s.u.dx(0) * s.v * ufl.dx if kind == "symmetric" else a, s.v * ufl.dx, [s.held(1.0, 0)], [k]


@cache
def solver_of(problem, argument, is_iterative=False):
    a, L, bcs, random = problem(argument)
    solver = fem.RepeatedSolver(a, L, bcs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_WIDEST_BAND", 0 if is_iterative else system._WIDEST_BAND)
        how = solver.explain(*random)
    return SimpleNamespace(solver=solver, how=how, a=a, L=L, bcs=bcs, random=random)


def values(coefficient):
    return coefficient.x.array if hasattr(coefficient, "x") else coefficient.value.reshape(-1)


def draw(case, count, contrast=10.0):
    rng = np.random.default_rng(0)
    return {one: contrast ** rng.uniform(-0.5, 0.5, (count, len(values(one)))) for one in case.random}


def direct(case, samples, number):
    dolfinx = fem.import_dolfinx()
    for one, rows in samples.items():
        values(one)[:] = rows[number]
    a = dolfinx.fem.form(case.a)
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L)).array
    dolfinx.fem.apply_lifting(load, [a], bcs=[case.bcs])
    for bc in case.bcs:
        bc.set(load)
    return spsolve(dolfinx.fem.assemble_matrix(a, bcs=case.bcs).to_scipy().tocsc(), load)


def assert_agree(found, expected):
    assert np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max()


SUITED = [
    pytest.param(heat, (9, 7), False, id="heat"),
    pytest.param(elasticity, (3, 3, 3), False, id="elasticity"),
    pytest.param(discontinuous, (4, 4), False, id="discontinuous"),
    pytest.param(heat, (40, 40), True, id="heat by multigrid", marks=pytest.mark.slow),
    pytest.param(elasticity, (6, 6, 6), True, id="elasticity by multigrid", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("problem", "cells", "is_iterative"), SUITED)
def test_solutions_are_the_direct_ones_whatever_the_batch(problem, cells, is_iterative):
    case = solver_of(problem, cells, is_iterative)
    samples = draw(case, 6, contrast=1e6)
    solutions = case.solver.solve_batch(samples)
    assert case.solver.explain(*case.random) == case.how  # so no sample has left the quick way
    assert ("multigrid" if is_iterative else "factorisation") in case.how
    for number in 0, 5:
        assert_agree(solutions[number], direct(case, samples, number))
    backwards = case.solver.solve_batch({one: rows[:2:-1] for one, rows in samples.items()})
    np.testing.assert_array_equal(backwards, solutions[:2:-1])


@pytest.mark.parametrize(
    ("problem", "argument", "is_iterative"), [*SUITED, (unsuited, "sqrt", False), (unsuited, "symmetric", False)]
)
def test_gradients_are_those_of_differences(problem, argument, is_iterative):
    case, rng, step = solver_of(problem, argument, is_iterative), np.random.default_rng(1), 1e-4
    samples = draw(case, 2)
    weights = rng.random(case.solver.solve_batch(samples).shape)
    for one, gradient in case.solver.gradient_batch(samples, weights).items():
        change = rng.random(gradient.shape)
        above, below = (case.solver.solve_batch(samples | {one: samples[one] + s * change}) for s in (step, -step))
        expected = np.vecdot(above - below, weights) / (2 * step)
        np.testing.assert_allclose(np.vecdot(gradient, change), expected, rtol=1e-5)


def test_a_functional_may_be_a_form():
    case = solver_of(discontinuous, (4, 4), False)
    samples, dolfinx = draw(case, 3), fem.import_dolfinx()
    weights = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L)).array
    by_form, by_weights = (case.solver.gradient_batch(samples, one)[case.random[0]] for one in (case.L, weights))
    np.testing.assert_array_equal(by_form, by_weights)
    assert by_form.any()


@pytest.mark.parametrize("kind", ["sqrt", "divides", "multiplies", "condition", "symmetric"])
def test_any_other_form_is_solved_sample_by_sample_and_says_why(kind):
    case = solver_of(unsuited, kind, False)
    assert "MUMPS" in case.how and kind in case.how
    samples, before = draw(case, 2), values(case.random[0]).copy()
    solutions = case.solver.solve_batch(samples)
    np.testing.assert_array_equal(values(case.random[0]), before)
    assert_agree(solutions[1], direct(case, samples, 1))


def test_it_notices_when_another_coefficient_has_changed():
    case = solver_of(heat, (9, 7), False)
    (k, rows), *others = draw(case, 1).items()
    for other, new in others:
        values(other)[:] = 2 * new[0]
        assert_agree(case.solver.solve_batch({k: rows})[0], direct(case, {k: rows}, 0))


@pytest.mark.parametrize("is_iterative", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_indefinite_sample_goes_to_mumps_and_a_singular_one_is_an_error(is_iterative):
    case = solver_of(elasticity, (5, 5, 5), is_iterative)
    samples = draw(case, 3)
    samples[case.random[0]][1, ::2] *= -1
    assert_agree(case.solver.solve_batch(samples)[1], direct(case, samples, 1))
    assert "1 went on to MUMPS" in case.solver.explain(*case.random)
    x = case.random[0].function_space.tabulate_dof_coordinates()[:, 0]
    samples[case.random[0]][2, (x > 0.2) & (x < 0.4)] = 0  # cuts the body loose from its support
    with pytest.raises(rh.ModelError, match="Sample 2: The linear solve failed"):
        case.solver.solve_batch(samples)


def test_memory_beyond_the_solutions_does_not_grow_with_the_batch():
    case = solver_of(discontinuous, (4, 4), False)

    def extra(count):
        samples = draw(case, count)
        tracemalloc.start()
        size = case.solver.solve_batch(samples).nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - size

    case.solver.solve_batch(draw(case, 1))
    assert extra(40_000) < 1.5 * extra(4000)


def test_bad_samples_are_refused_with_the_cause():
    case = solver_of(elasticity, (3, 3, 3), False)
    (modulus, rows), (pull, _) = draw(case, 2).items()
    for samples, error, text in [
        (rows, rh.InputError, "No Function is given"),
        ({"modulus": rows}, rh.InputError, "str is no Function"),
        ({modulus.copy(): rows}, rh.InputError, "does not depend on"),
        ({modulus: rows[0], pull: np.ones((2, 3))}, rh.InputError, r"shape \(samples, 162\)"),
        ({modulus: rows, pull: np.ones((3, 3))}, rh.InputError, "2 rows and another 3"),
        ({modulus: rows * [[1], [np.nan]], pull: np.ones((2, 3))}, rh.ModelError, "Sample 1 .* not finite"),
    ]:
        with pytest.raises(error, match=text):
            case.solver.solve_batch(samples)
    assert case.solver.solve_batch({modulus: rows[:0], pull: np.ones((0, 3))}).shape == (0, 192)
    with pytest.raises(rh.InputError, match="functional has shape"):
        case.solver.gradient_batch(draw(case, 2), np.ones(5))
