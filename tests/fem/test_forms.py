"""`RepeatedSolver` takes the forms that `LinearProblem` takes, and refuses those that have no solution."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem import factorisations
from rarehpc.fem.batches.random import values_of

pytestmark = pytest.mark.dolfinx

PLAIN = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Setting:
    """A rectangle, with short ways to make things on it."""

    def __init__(self, size=(1, 1), cells=(5, 4), shape="triangle"):
        self.dolfinx = fem.import_dolfinx()
        import ufl
        from mpi4py import MPI

        self.ufl, self.fem = ufl, self.dolfinx.fem
        cell_type = self.dolfinx.mesh.CellType[shape]
        self.mesh = self.dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), size], cells, cell_type)
        self.dx, self.ds = ufl.dx(self.mesh), ufl.ds(self.mesh)

    def space(self, *element, mesh=None):
        return self.fem.functionspace(mesh or self.mesh, element)

    def function(self, *element, mesh=None):
        return self.fem.Function(self.space(*(element or ("DG", 0)), mesh=mesh))

    def constant(self, value=1.0):
        return self.fem.Constant(self.mesh, value)

    def arguments(self, *spaces):
        if len(spaces) == 1:
            return self.ufl.TrialFunction(spaces[0]), self.ufl.TestFunction(spaces[0])
        mixed = self.ufl.MixedFunctionSpace(*spaces)
        return self.ufl.TrialFunctions(mixed), self.ufl.TestFunctions(mixed)

    def diffusion(self, u, v):
        return self.ufl.inner(self.ufl.grad(u), self.ufl.grad(v))

    def held(self, value, space, where=lambda x: np.abs(x[0]) < 1e-12):
        return self.fem.dirichletbc(value, self.fem.locate_dofs_geometrical(space, where), space)

    def right_edge(self):
        """A submesh, its entity map, and the same edge as a measure of the whole mesh."""
        facets = np.sort(self.dolfinx.mesh.locate_entities_boundary(self.mesh, 1, lambda x: np.isclose(x[0], 1)))
        tags = self.dolfinx.mesh.meshtags(self.mesh, 1, facets, 1)
        return *self.dolfinx.mesh.create_submesh(self.mesh, 1, facets)[:2], self.ds(1, subdomain_data=tags)


def problem(a, L, bcs, random, **options):
    return SimpleNamespace(a=a, L=L, bcs=bcs, random=random, options=options)


def blocks_of_two_shapes():
    s = Setting()
    vectors, scalars = s.space("P", 1, (2,)), s.space("P", 2)
    (u, p), (v, q) = s.arguments(vectors, scalars)
    k, wall, pull = s.function(), s.constant(), s.constant(np.ones(2))
    a = k * s.diffusion(u, v) + s.diffusion(p, q) + k * (u[0] - p) * (v[0] - q)
    a, L = s.ufl.extract_blocks(a * s.dx), s.ufl.extract_blocks((s.ufl.dot(pull, v) + q) * s.dx)
    return problem(a, L, [s.held(np.zeros(2), vectors), s.held(wall, scalars)], [k, wall, pull])


def blocks_by_hand_with_gaps():
    s = Setting()
    first, second = s.space("P", 1), s.space("P", 1)
    (u, v), (p, q) = s.arguments(first), s.arguments(second)
    k, wall, rates = s.function(), s.constant(), s.constant(np.ones(2))
    a = [[k * s.diffusion(u, v) * s.dx, rates[0] / rates[1] * p * v * s.dx], [None, s.diffusion(p, q) * s.dx]]
    L = [s.ufl.ZeroBaseForm((v,)), k * q * s.dx]
    return problem(a, L, [s.held(0.0, first), s.held(wall, second)], [k, wall, rates])


def zero_load():
    s = Setting()
    space, k, wall = s.space("P", 1), s.function(), s.constant()
    u, v = s.arguments(space)
    bcs = [s.held(wall, space), s.held(0.0, space, lambda x: np.isclose(x[0], 1))]
    return problem(k * s.diffusion(u, v) * s.dx, s.ufl.ZeroBaseForm((v,)), bcs, [k, wall])


def film_on_a_submesh():
    s = Setting()
    edge, entity_map, on_edge = s.right_edge()
    (u, v), film = s.arguments(s.space("P", 1)), s.function("P", 1, mesh=edge)
    a = s.diffusion(u, v) * s.dx + film * u * v * on_edge
    return problem(
        a, (1 + s.ufl.SpatialCoordinate(s.mesh)[1] * film) * v * on_edge, None, [film], entity_maps=[entity_map]
    )


def solution_on_a_submesh():
    s = Setting()
    cells = s.dolfinx.mesh.locate_entities(s.mesh, 2, lambda x: x[0] < 0.61)
    part, entity_map = s.dolfinx.mesh.create_submesh(s.mesh, 2, cells)[:2]
    space, k, dx = s.space("P", 1, mesh=part), s.function(), s.ufl.dx(part)
    u, v = s.arguments(space)
    return problem(k * s.diffusion(u, v) * dx, v * dx, [s.held(0.0, space)], [k], entity_maps=[entity_map])


def multiplier_on_a_submesh():
    s = Setting()
    edge, entity_map, on_edge = s.right_edge()
    (u, flux), (v, w) = s.arguments(s.space("P", 1), s.space("P", 1, mesh=edge))
    k, wall = s.function(), s.function("P", 1, mesh=edge)
    a = s.ufl.extract_blocks(k * s.diffusion(u, v) * s.dx + (flux * v + u * w) * on_edge)
    return problem(a, s.ufl.extract_blocks(v * s.dx + wall * w * on_edge), [], [k, wall], entity_maps=[entity_map])


def penalty():
    s = Setting()
    (u, v), source = s.arguments(s.space("P", 1)), s.function()
    return problem(s.diffusion(u, v) * s.dx + 1e20 * u * v * s.ds, source * v * s.dx + 1e18 * v * s.ds, [], [source])


def mixed_poisson():
    s = Setting()
    ufl, k = s.ufl, s.function()
    (flux, p), (v, q) = s.arguments(s.space("RT", 1), s.space("DG", 0))
    a = ufl.extract_blocks((k * ufl.dot(flux, v) + p * ufl.div(v) + ufl.div(flux) * q) * s.dx)
    return problem(a, [ufl.ZeroBaseForm((v,)), q * s.dx], [], [k])


@cache
def case_of(build):
    case = build()
    case.solver = fem.RepeatedSolver(case.a, case.L, case.bcs, **case.options)
    rng = np.random.default_rng(0)
    case.samples = {one: rng.uniform(0.5, 2, (2, len(values_of(one)))) for one in case.random}
    return case


def assert_as_plain(case, found):
    for one, rows in case.samples.items():
        values_of(one)[:] = rows[-1]
    plain = fem.import_dolfinx().fem.petsc.LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix="plain_", petsc_options=PLAIN, **case.options
    )
    expected, single = plain.solve(), case.solver.solve()
    assert type(single) is type(expected)
    expected, single = (
        np.concatenate([part.x.array for part in (one if isinstance(one, list) else [one])])
        for one in (expected, single)
    )
    np.testing.assert_allclose([found[-1], single], [expected] * 2, rtol=0, atol=1e-10 * np.abs(expected).max())


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "is_quick"),
    [
        (blocks_by_hand_with_gaps, False),
        (zero_load, True),
        (film_on_a_submesh, True),
        slow(blocks_of_two_shapes, True),
        slow(solution_on_a_submesh, True),
        slow(multiplier_on_a_submesh, False),
        slow(penalty, True),
        slow(mixed_poisson, False),
    ],
)
def test_solutions_are_those_of_plain_dolfinx(build, is_quick):
    case = case_of(build)
    assert_as_plain(case, case.solver.solve_batch(case.samples))
    assert case.solver.explain(*case.random).endswith("a sparse factorisation.") == is_quick


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [blocks_of_two_shapes, blocks_by_hand_with_gaps, zero_load, film_on_a_submesh, multiplier_on_a_submesh]
)
def test_gradients_are_those_of_differences(build):
    case, rng, step = case_of(build), np.random.default_rng(1), 1e-4
    solver, samples = case.solver, case.samples
    weights = rng.random(solver.solve_batch(samples).shape)
    for one, gradient in solver.gradient_batch(samples, weights).items():
        change = rng.random(gradient.shape)
        above, below = (solver.solve_batch(samples | {one: samples[one] + s * change}) for s in (step, -step))
        expected = np.vecdot(above - below, weights) / (2 * step)
        np.testing.assert_allclose(np.vecdot(gradient, change), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_functional_may_be_a_form_of_one_block():
    case = case_of(blocks_by_hand_with_gaps)
    dolfinx, wall = fem.import_dolfinx(), case.random[1]
    values_of(case.random[0])[:] = values_of(case.random[2])[:] = 1
    second = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L[1])).array.copy()
    for functional in case.L[1], [None, case.L[1]], np.append(0 * second, second):
        # The second field is its wall's value plus a part that does not depend on that, and the area is one.
        assert case.solver.gradient_batch({wall: [3.0]}, functional)[wall] == pytest.approx(1)


@cache
def strip(length):
    """Of steel, 1 mm thick and under its own weight."""
    s = Setting((length, 1e-3), (100, 2), "quadrilateral")
    ufl, space = s.ufl, s.space("P", 2, (2,))
    (u, v), modulus = s.arguments(space), s.function()
    a = modulus * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * s.dx
    return a, -7.7e4 * v[1] * s.dx, s.held(np.zeros(2), space), modulus


@pytest.fixture(params=["MUMPS", "SuperLU"])
def with_either_solver(request, monkeypatch):
    if request.param != "MUMPS":
        monkeypatch.setattr(factorisations, "has_mumps", lambda: False)
    return request.param


@pytest.mark.usefixtures("with_either_solver")
def test_a_slender_strip_is_solved_unless_it_is_loose_or_rounding_decides():
    a, L, clamp, modulus = strip(0.3)
    modulus.x.array[:] = 2e11
    sag = -fem.RepeatedSolver(a, L, [clamp]).solve().x.array.min()
    assert sag == pytest.approx(1.5 * 7.7e4 * 0.3**4 / (2e11 * 1e-6), rel=1e-3)  # beam theory
    for length, is_held in (0.3, False), (30.0, True):
        a, L, clamp, modulus = strip(length)
        with pytest.raises(rh.ModelError, match="singular, or so nearly"):
            fem.RepeatedSolver(a, L, [clamp] * is_held).solve_batch({modulus: np.full((1, 200), 2e11)})


@pytest.mark.usefixtures("with_either_solver")
def test_a_body_without_support_is_refused_at_any_contrast():
    case = case_of(zero_load)
    k, v = case.random[0], case.a.arguments()[0]
    solver = fem.RepeatedSolver(case.a, v * Setting().ufl.dx)
    rng = np.random.default_rng(0)
    for contrast in np.repeat([1, 1e4, 1e12], 10):
        with pytest.raises(rh.ModelError, match="linear solve failed"):
            solver.solve_batch({k: np.where(rng.random((1, 40)) < 0.2, contrast, 1) * rng.uniform(1, 2, 40)})


@pytest.mark.slow
def test_a_flow_may_be_at_rest_or_enclosed_but_not_overfilled(with_either_solver):
    s = Setting()
    ufl, velocities, pressures = s.ufl, s.space("P", 2, (2,)), s.space("P", 1)
    (u, p), (v, q) = s.arguments(velocities, pressures)
    viscosity, inflow = s.constant(1e21), s.constant(np.zeros(2))
    a = (viscosity * s.diffusion(u, v) - p * ufl.div(v) - ufl.div(u) * q) * s.dx
    walls = s.held(np.zeros(2), velocities, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0))
    lid = s.held(inflow, velocities, lambda x: np.isclose(x[1], 1) & (x[0] > 0.01) & (x[0] < 0.99))
    depth = 1 - pressures.tabulate_dof_coordinates()[:, 1]

    at_rest = fem.RepeatedSolver(a, -3e4 * v[1] * s.dx, [walls])
    assert with_either_solver in at_rest.explain(viscosity)
    velocity, pressure = at_rest.solve()
    np.testing.assert_allclose(pressure.x.array, 3e4 * depth, atol=1e-6)
    assert np.abs(velocity.x.array).max() < 1e-12 * 3e4 / 1e21

    enclosed = fem.RepeatedSolver(a, 0, [walls, lid])
    pinned = fem.RepeatedSolver(a + 1e-31 * p * q * s.dx, 0, [walls, lid])
    inflow.value = 1e-9, 0
    np.testing.assert_allclose(enclosed.solve()[0].x.array, pinned.solve()[0].x.array, rtol=0, atol=1e-16)
    inflow.value = 0, -1e-9
    with pytest.raises(rh.ModelError, match="singular"):
        enclosed.solve()


def test_forms_that_do_not_fit_are_refused_with_the_cause():
    case, other = case_of(blocks_by_hand_with_gaps), case_of(zero_load)
    for arguments, text in [
        ((case.L[1], case.L[1]), "a must be a UFL form"),
        ((case.a[:1], case.L), "square list"),
        (([case.a[0], [None, None]], case.L), "row or column of a is empty"),
        ((case.a, other.L), "L must be linear in the test function"),
        ((case.a, case.L, other.bcs), "on none of the spaces"),
    ]:
        with pytest.raises(rh.InputError, match=text):
            fem.RepeatedSolver(*arguments)


@pytest.mark.slow
def test_the_batch_solver_takes_the_same_loads_and_refuses_a_loose_body():
    s = Setting()
    edge, entity_map, on_edge = s.right_edge()
    space, flux = s.space("P", 1), s.function(mesh=edge)
    (u, v), fixed = s.arguments(space), s.held(0.0, space).dof_indices()[0]
    flux.x.array[:] = 3
    solver = fem.BatchSolver(s.ufl.grad(u), flux * v * on_edge, fixed, 1, entity_maps=[entity_map])
    x = space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(solver.solve(np.full(40, 2), solver.load)[0, 0], 1.5 * x, atol=1e-12)

    loose = fem.BatchSolver(s.ufl.grad(u), s.ufl.ZeroBaseForm((v,)), [], 1)
    assert not loose.load.any()
    for coefficients in np.random.default_rng(0).uniform(1, 2, (10, 40)):
        with pytest.raises(rh.ModelError, match="linear solve failed"):
            loose.solve(coefficients, solver.load)
    with pytest.raises(rh.InputError, match="For blocks, use RepeatedSolver"):
        fem.BatchSolver(s.ufl.grad(u), [v * s.dx] * 2, fixed, 1)
