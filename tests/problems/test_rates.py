"""The limit states converge at the rates of their discretisations."""

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import fem


def by_level(problem, u):
    return np.array([problem.evaluate(u, level) for level in range(len(problem.levels))])


def orders(errors):
    return -np.diff(np.log2(np.linalg.norm(errors, axis=1)))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank-nicolson", 2)])
def test_ode_approaches_its_exact_solution(scheme, order):
    u = np.array([[-3.7], [-1.0], [2.0]])
    errors = by_level(rh.load_problem("ode", scheme=scheme), u) - (40 - np.exp(-u[:, 0]))
    np.testing.assert_allclose(orders(errors)[-3:], order, atol=0.02)


@pytest.mark.parametrize("degree", [1, 2])
def test_elliptic_approaches_its_exact_solution(degree):
    u = np.random.default_rng(1).standard_normal((3, 2))
    exact = (u[:, 1] + 1) / 3 + 5 / 81 * np.exp(3 - u[:, 0] / 3)
    errors = by_level(rh.load_problem("elliptic", degree=degree), u) - exact
    np.testing.assert_allclose(orders(errors)[-3:], degree + 1, atol=0.02)


@pytest.mark.dolfinx
@pytest.mark.parametrize("degree", [1, 2])
def test_elliptic_is_the_finite_element_solution(degree):
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 8)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    y, w, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)[0]
    u = [1.2, -0.7]
    ends = [
        dolfinx.fem.dirichletbc(value, dolfinx.fem.locate_dofs_geometrical(space, is_at), space)
        for value, is_at in [(0.0, lambda x: x[0] < 1e-9), (u[1], lambda x: x[0] > 1 - 1e-9)]
    ]
    solver = fem.RepeatedSolver(np.exp(u[0] / 3 - 3) * y.dx(0) * w.dx(0) * ufl.dx, (1 - x) * w * ufl.dx, ends)
    cell = np.abs(dolfinx.mesh.compute_midpoints(mesh, 1, np.arange(8, dtype=np.int32))[:, 0] - 1 / 3).argmin()
    value = solver.solve().eval(np.array([[1 / 3, 0, 0]]), np.array([cell], dtype=np.int32))
    assert rh.load_problem("elliptic", degree=degree).evaluate(u, 1) == pytest.approx(value + 1 / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "options", "order"),
    [
        ("flow-rate", {"finest_level": 8}, 1),
        ("diffusion-1d", {"fixed_dim": True}, 2),
        ("outflow", {"finest_level": 5, "fixed_dim": True}, 2),
    ],
)
def test_changes_between_levels_shrink_at_the_expected_rate(name, options, order):
    problem = rh.load_problem(name, **options)
    smooth = np.pad(np.random.default_rng(1).standard_normal((4, 10)), [(0, 0), (0, problem.dim - 10)])
    np.testing.assert_allclose(orders(np.diff(by_level(problem, smooth), axis=0))[-2:], order, atol=0.1)


@pytest.mark.parametrize("tracking", ["euler", "exact"])
def test_travel_time_converges_at_first_order_or_faster(tracking):
    """The error of one path is erratic, so the rate is fitted to many paths and levels."""
    problem = rh.load_problem("flow-cell", tracking=tracking, fixed_dim=True)
    smooth = np.pad(np.random.default_rng(1).standard_normal((40, 10)), [(0, 0), (0, 140)])
    changes = np.abs(np.diff(np.log(by_level(problem, smooth) + 0.03), axis=0)).mean(axis=1)
    assert -np.polyfit(range(len(changes)), np.log2(changes), 1)[0] > 0.8
