"""The plate, and the batch solver behind it."""

import runpy

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import fem
from support import ROOT

pytestmark = pytest.mark.dolfinx
PLATE = runpy.run_path(str(ROOT / "problems/plate.py"))


@pytest.fixture(scope="module")
def plate():
    return rh.load_problem("plate")


@pytest.fixture(scope="module")
def elasticity():
    return PLATE["elasticity"](1)


@pytest.fixture(scope="module")
def modes(elasticity):
    return fem.nystrom_modes(elasticity[0].points / 0.32 + 0.5, 0.04 / 0.32, 868)


@pytest.mark.slow
def test_stress_concentration_is_that_of_a_long_strip_with_a_hole():
    def concentration(refinement):
        solver, _, to_stress = PLATE["elasticity"](refinement, length=3 * 0.32)
        return PLATE["principal"](solver.solve(np.ones(len(solver.points)), solver.load)[0] @ to_stress.T)[0][0]

    # The Gauss point nears the hole's edge in proportion to h, so extrapolate a polynomial in h.
    extrapolated = np.polyfit([1, 1 / 2, 1 / 3], [*map(concentration, [1, 2, 3])], 2)[-1]
    # The usual cubic fit to Howland's solution, for the stress on the net section, is good to about 1 %.
    net = 1 - 0.04 / 0.32
    assert extrapolated == pytest.approx((2 + 0.284 * net - 0.6 * net**2 + 1.32 * net**3) / net, rel=0.01)


def test_value_is_that_of_plain_dolfinx(plate, elasticity, modes):
    """The weak form is written afresh with Lamé's constants, and PETSc assembles and solves it."""
    dolfinx = fem.import_dolfinx()
    import basix
    import ufl
    from basix.ufl import element, quadrature_element

    mesh = PLATE["plate_mesh"](32, 9, 0.32)
    space = dolfinx.fem.functionspace(mesh, element("serendipity", "quadrilateral", 2, shape=(2,)))
    modulus = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, quadrature_element("quadrilateral", degree=5)))
    points = modulus.function_space.tabulate_dof_coordinates()[:, :2]
    np.testing.assert_allclose(points, elasticity[0].points, atol=1e-12)

    def stress(w):
        strain = ufl.sym(ufl.grad(w))
        return modulus / 1.29 * (strain + 0.29 / 0.71 * ufl.tr(strain) * ufl.Identity(2))

    u = np.random.default_rng(1).standard_normal(869)
    modulus.x.array[:] = 2e5 * np.exp(np.sqrt(np.log(1.0225)) * u[1:] @ modes)
    w, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], -0.16))
    clamped = dolfinx.fem.dirichletbc(dolfinx.fem.Function(space), dolfinx.fem.locate_dofs_topological(space, 1, left))
    traction = ufl.conditional(x[0] > 0.16 - 1e-9, 1.0, 0.0) * v[0] * ufl.ds
    solution = fem.RepeatedSolver(ufl.inner(stress(w), ufl.grad(v)) * ufl.dx(degree=5), traction, [clamped]).solve()
    at_points = dolfinx.fem.Expression(stress(solution), basix.make_quadrature(basix.CellType.quadrilateral, 5)[0])
    tensor = at_points.eval(mesh, np.arange(288, dtype=np.int32)).reshape(-1, 2, 2)[elasticity[1]]
    assert 320 - plate.evaluate(u)[0] == pytest.approx((60 + 12 * u[0]) * np.linalg.eigvalsh(tensor)[-1], rel=1e-8)


def test_field_has_the_published_share_of_the_variance(modes):
    assert np.mean(np.sum(modes**2, axis=0)) == pytest.approx(0.925, abs=0.01)


def test_results_do_not_depend_on_the_batch(plate):
    u = np.random.default_rng(2).standard_normal((131, 869))
    np.testing.assert_allclose(plate.evaluate(u)[[5, 130]], plate.evaluate(u[[5, 130]]), rtol=1e-10)
    np.testing.assert_allclose(plate.evaluate_gradient(u)[[130]], plate.evaluate_gradient(u[130]), atol=1e-9)


def test_solver_refuses_bad_coefficients(elasticity):
    solver = elasticity[0]
    with pytest.raises(rh.InputError, match=r"need \(samples, 2592\)"):
        solver.solve(np.ones(5), solver.load)
    with pytest.raises(rh.InputError, match="positive and finite"):
        solver.solve(np.zeros(len(solver.points)), solver.load)
