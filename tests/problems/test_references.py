"""Each problem's reference against the probability of its own g, found another way."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.analyses.convergence.analysis import study_convergence
from rarehpc.analyses.convergence.lines import Lines
from rarehpc.estimators.methods.form import Tangent


def polar_quadrature(g):
    """Along a ray of the plane, the probability beyond radius r is exp(-r^2 / 2). The origin is safe."""
    angles, radii = np.linspace(0, 2 * np.pi, 1000, endpoint=False), np.linspace(0, 8, 401)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    values = g((rays[:, None] * radii[:, None]).reshape(-1, 2)).reshape(len(angles), -1)
    ray, step = np.nonzero(np.diff(values <= 0))
    before, after = values[ray, step], values[ray, step + 1]
    crossings = radii[step] + radii[1] * before / (before - after)
    return np.sum(np.sign(before - after) * np.exp(-(crossings**2) / 2)) / len(angles)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("linear", {"dim": 2, "beta": 2.5}),
        ("quadratic", {"dim": 2}),
        ("quadratic", {"dim": 2, "curvature": 10}),
        ("quadratic", {"dim": 2, "curvature": 0}),
        ("convex", {}),
        ("parabolic", {}),
        ("series-system", {}),
        ("elliptic", {}),
        ("elliptic", {"finest_level": 0}),
        ("elliptic", {"finest_level": 0, "degree": 2}),
    ],
)
def test_reference_in_the_plane(name, options):
    problem = rh.load_problem(name, **options)
    assert polar_quadrature(problem.evaluate) == pytest.approx(problem.reference, rel=5e-4)  # four digits


@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_more_dimensions_only_rotate_the_plane(name):
    u = np.random.default_rng(1).standard_normal((5, 1000))
    along, across = u.sum(axis=1) / np.sqrt(1000), (u[:, 0] - u[:, 1]) / np.sqrt(2)
    in_plane = np.column_stack([along + across, along - across]) / np.sqrt(2)
    large, small = rh.load_problem(name, dim=1000), rh.load_problem(name, dim=2)
    np.testing.assert_allclose(large.evaluate(u), small.evaluate(in_plane))
    assert large.reference == small.reference


@pytest.mark.parametrize("finest_level", [0, 10])
@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_reference_of_the_ode(scheme, finest_level):
    problem = rh.load_problem("ode", scheme=scheme, finest_level=finest_level)
    assert ndtr(brentq(lambda u: problem.evaluate([u])[0], -7, 0)) == pytest.approx(problem.reference, rel=1e-8)


def test_reference_of_the_oscillator():
    """g is linear in the size of the force, which leaves an integral over the other five inputs."""
    problem = rh.load_problem("oscillator")
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    grid = np.array([*itertools.product(range(len(nodes)), repeat=5)])
    no_force = -0.3 / 0.2
    at_rest, pushed = (problem.evaluate(np.insert(nodes[grid], 4, no_force + step, axis=1)) for step in (0, 1))
    reach = at_rest / (at_rest - pushed)
    probability = np.average(ndtr(-no_force - reach) + ndtr(no_force - reach), weights=weights[grid].prod(axis=1))
    published_cov = (1e9 * problem.reference) ** -0.5
    assert probability == pytest.approx(problem.reference, rel=3 * published_cov)


@pytest.mark.parametrize(
    ("name", "options", "reference_cov"),
    [
        ("flow-rate", {}, 0.0015),
        ("flow-rate", {"finest_level": 10}, 0.005),
        ("flow-rate", {"finest_level": 10, "dim": 50, "length": 0.1, "limit": 1.5}, 0.005),
        ("diffusion-1d", {}, 0.002),
    ],
)
def test_reference_agrees_with_line_sampling(name, options, reference_cov):
    problem = rh.load_problem(name, **options)
    sampled = study_convergence(problem, seed=1).sampled
    error = np.hypot(sampled.errors[-1], reference_cov * problem.reference)
    assert error < 0.02 * problem.reference
    assert abs(sampled.values[-1] - problem.reference) < 4 * error


def along_lines(problem, count, levels, rng):
    """The failure probability of each line, on each level. The lines follow the first level's design point."""
    first = rh.Problem(levels=problem.levels[: levels[0] + 1])
    point = np.array([*rh.estimate(first, "form").design_point.values()])
    tangent = Tangent(point, first.evaluate(point)[0], first.evaluate_gradient(point)[0])
    lines = Lines(tangent, count, problem.dim, rng)
    for level in levels:
        search, values = lines.probabilities(level, problem.dim), None
        try:
            while True:
                values = problem.evaluate(search.send(values).points, level)
        except StopIteration as end:
            yield end.value[0]


@pytest.mark.slow
def test_reference_of_the_outflow_on_the_coarser_mesh():
    problem = rh.load_problem("outflow", finest_level=4, fixed_dim=True)
    (lines,) = along_lines(problem, 4000, [4], np.random.default_rng(1))
    error = np.hypot(lines.std() / np.sqrt(len(lines)), 0.017 * problem.reference)
    assert error < 0.07 * problem.reference
    assert abs(lines.mean() - problem.reference) < 4 * error


@pytest.mark.slow
def test_references_of_the_outflow_have_the_ratio_of_their_meshes():
    """A few lines that both meshes share fix the ratio far better than either probability."""
    problem = rh.load_problem("outflow", fixed_dim=True)
    expected = problem.reference / rh.load_problem("outflow", finest_level=4, fixed_dim=True).reference
    coarse, fine = along_lines(problem, 150, [4, 6], np.random.default_rng(1))
    ratio = fine.mean() / coarse.mean()
    sampling_error = np.std(fine - ratio * coarse) / np.sqrt(len(fine)) / coarse.mean()
    error = np.hypot(sampling_error, np.hypot(0.017, 0.019) * expected)
    assert error < 0.05 * expected
    assert abs(ratio - expected) < 4 * error
