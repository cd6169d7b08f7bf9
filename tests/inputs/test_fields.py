import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import rarehpc as rh
from rarehpc.inputs import random_field
from rarehpc.inputs.farthest_points import farthest_points

POINTS = np.random.default_rng(0).random((40, 2))
GRID = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 12)]), axis=-1).reshape(-1, 2)


def modes(field):
    return field(np.eye(field.terms))


def matern(r, nu):
    s = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


@pytest.mark.parametrize(
    ("kernel", "nu", "correlation"),
    [
        ("exponential", 1.5, lambda r: np.exp(-r)),
        ("squared_exponential", 1.5, lambda r: np.exp(-(r**2) / 2)),
        *[("Matérn", nu, lambda r, nu=nu: matern(r, nu)) for nu in (0.5, 1.0, 1.5, 2.5, 7)],
    ],
)
def test_all_terms_give_the_kernels_covariance(kernel, nu, correlation):
    lengths = np.array([0.2, 0.7])
    field = rh.RandomField(POINTS, kernel, length=lengths, smoothness=nu, terms=len(POINTS))
    wanted = correlation(cdist(POINTS / lengths, POINTS / lengths))
    np.testing.assert_allclose(modes(field).T @ modes(field), wanted, atol=1e-8)


def test_numerical_and_analytic_eigenvalues_agree():
    x = (np.arange(400) + 0.5) / 400
    analytic = rh.ExponentialField(0.3, 8).on_line(x)(np.eye(8))
    numerical = modes(rh.RandomField(x, length=0.3, terms=8))
    np.testing.assert_allclose(np.mean(numerical**2, axis=1), np.mean(analytic**2, axis=1), rtol=2e-3)


def test_the_analytic_field_on_the_square_has_the_product_covariance():
    x = np.array([0.1, 0.45, 0.9])
    values = rh.ExponentialField(2.0, 600).on_grid(x, x[:2])(np.eye(600)).reshape(600, -1)
    points = np.stack(np.meshgrid(x, x[:2]), axis=-1).reshape(-1, 2)
    np.testing.assert_allclose(values.T @ values, np.exp(-cdist(points, points, "cityblock") / 2), atol=0.01)


def test_the_fewest_terms_that_keep_the_variance_are_taken():
    field = rh.RandomField(GRID, "matern", length=0.3, variance=0.9)
    shorter = rh.RandomField(GRID, "matern", length=0.3, terms=field.terms - 1)
    assert shorter.kept_variance < 0.9 <= field.kept_variance
    np.testing.assert_allclose(modes(shorter), field(np.eye(shorter.terms)), atol=1e-12)


def test_rounding_does_not_change_the_modes_of_a_symmetric_mesh():
    """Workers on other processors must agree on what u means, although eigenvalues come in equal pairs."""
    rounded = GRID + 1e-15 * np.random.default_rng(1).standard_normal(GRID.shape)
    here, there = (modes(rh.RandomField(points, length=0.3, terms=60)) for points in (GRID, rounded))
    np.testing.assert_allclose(here, there, atol=1e-8)


def test_the_field_at_other_points_is_the_same_field():
    field = rh.RandomField(GRID, "squared-exponential", length=0.4, terms=40)
    np.testing.assert_allclose(modes(field.at(GRID[::7])), modes(field)[:, ::7], atol=1e-9)
    across = modes(field).T @ modes(field.at(POINTS))
    np.testing.assert_allclose(across, np.exp(-(cdist(GRID, POINTS) ** 2) / 2 / 0.4**2), atol=1e-3)


def test_coordinates_that_are_all_zero_may_come_and_go():
    """DOLFINx gives the points of a plane mesh a third coordinate."""
    grid_in_space, points_in_space = (np.pad(points, [(0, 0), (0, 1)]) for points in (GRID, POINTS))
    flat, spatial = (rh.RandomField(points, length=[0.4, 0.2], terms=20) for points in (GRID, grid_in_space))
    for field, points in (flat, points_in_space), (spatial, POINTS):
        np.testing.assert_allclose(modes(field.at(points)), modes(flat.at(POINTS)), atol=1e-12)
    for field, points in (flat, points_in_space + 0.1), (flat, POINTS[:, 0]):
        with pytest.raises(rh.InputError, match="the field has 2"):
            field.at(points)


@pytest.mark.dolfinx
def test_a_field_with_a_communicator_depends_on_neither_order_nor_repeats_nor_rounding():
    from rarehpc import fem

    dolfinx = fem.import_dolfinx()
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    points = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)).tabulate_dof_coordinates()
    rng = np.random.default_rng(0)
    order = np.concatenate([rng.permutation(len(points)), np.arange(10)])
    blurred = points[order] + 1e-15 * rng.standard_normal((len(order), 3))
    here, there = (rh.RandomField(given, "matern", length=0.3, comm=mesh.comm) for given in (points, blurred))
    np.testing.assert_allclose(modes(there), modes(here)[:, order], atol=1e-10)
    assert 0.95 <= here.kept_variance < 0.97
    assert len(rh.RandomField(GRID, length=0.3, terms=5).at(points)) == len(points)


def test_many_points_are_expanded_from_a_subset(monkeypatch):
    monkeypatch.setattr(random_field, "_SUPPORT_POINTS", 200)
    points = np.random.default_rng(2).random((3000, 2))
    some = modes(rh.RandomField(points, "matern", length=0.5, variance=0.995))[:, ::50]
    np.testing.assert_allclose(some.T @ some, matern(cdist(points[::50], points[::50]) / 0.5, 1.5), atol=0.03)
    with pytest.raises(rh.InputError, match=r"more than 200 terms.*unit of length"):
        rh.RandomField(points, length=1e-3)


@pytest.mark.parametrize("is_grid", [False, True])
def test_the_subset_is_that_of_a_search_through_all_points(is_grid):
    points = np.random.default_rng(4).random((20_000, 3))
    points = np.round(20 * points) if is_grid else points  # with ties and repeats
    chosen, distances = [0], np.inf
    while len(chosen) < 300:
        distances = np.minimum(distances, cdist(points[chosen[-1:]], points, "sqeuclidean")[0])
        chosen.append(distances.argmax())
    np.testing.assert_array_equal(farthest_points(points, 300), points[chosen])


def test_a_large_field_is_refused_or_announced_before_the_work(monkeypatch, caplog):
    def give_up(*_):
        raise KeyboardInterrupt

    small, points = rh.RandomField(POINTS, length=1, terms=40), np.zeros((3_000_000, 3))
    monkeypatch.setattr(random_field, "farthest_points", give_up)
    with pytest.raises(rh.InputError, match=r"at most 1,342,177 points.*terms=89"):
        rh.RandomField(points, length=1, terms=200)
    small.at(points[:5000])
    assert not caplog.text
    with pytest.raises(KeyboardInterrupt):
        rh.RandomField(points, "matern", smoothness=1.2, length=1, terms=89)
    assert "3,000,000 points. That takes roughly" in caplog.text and "smoothness of 0.5" in caplog.text


def test_the_marginal_maps_the_gaussian_field_and_repeated_points_agree():
    points, u = [0, 0.5, 0.5, 1], np.random.default_rng(3).standard_normal((5, 4))
    gaussian = rh.RandomField(points, length=1, terms=4)(u)
    lognormal = rh.RandomField(points, length=1, terms=4, marginal=stats.lognorm(0.3, scale=2))(u)
    np.testing.assert_allclose(lognormal, 2 * np.exp(0.3 * gaussian))
    np.testing.assert_allclose(gaussian[:, 1], gaussian[:, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "exponental"}, "Did you mean 'exponential'"),
        ({"length": 0}, "number > 0"),
        ({"length": [1, 2, 3]}, "each of the 2 axes"),
        ({"terms": 41}, "from 1 to 40"),
        ({"variance": 95}, "<= 1"),
        ({"smoothness": 0}, "> 0"),
        ({"points": POINTS.T}, "Transpose"),
        ({"points": [0, np.nan]}, "finite"),
        ({"marginal": 3}, "no distribution"),
    ],
)
def test_a_bad_field_is_explained(options, message):
    with pytest.raises(rh.InputError, match=message):
        rh.RandomField(**{"points": POINTS, "length": 1} | options)
