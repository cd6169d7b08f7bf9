"""Taylor tests: with the right gradient, and only then, the remainder shrinks with the square of the step."""

import numpy as np
import pytest

import rarehpc as rh

CASES = [
    ("quadratic", {"dim": 20}, -1),
    ("convex", {}, -1),
    ("parabolic", {}, -1),
    ("ode", {}, 0),
    ("ode", {"scheme": "crank-nicolson"}, 1),
    ("elliptic", {"degree": 2}, 0),
    ("diffusion-1d", {}, 0),
    ("diffusion-1d", {}, -1),
    ("flow-rate", {}, 0),
    ("flow-rate", {"finest_level": 10}, -1),
    ("outflow", {}, 0),
    ("outflow", {"fixed_dim": True}, 3),
    *(
        pytest.param(name, options, level, marks=pytest.mark.dolfinx)
        for name, options, level in [
            ("diffusion-1d", {"backend": "dolfinx"}, 3),
            ("flow-rate", {"backend": "dolfinx"}, -1),
            ("outflow", {"backend": "dolfinx"}, 2),
            ("plate", {}, -1),
        ]
    ),
]


@pytest.mark.parametrize(("name", "options", "level"), CASES)
def test_remainder_is_of_second_order(name, options, level):
    problem = rh.load_problem(name, **options)
    u, direction = np.random.default_rng(1).standard_normal((2, 5, problem.levels[level].dim))
    g, slopes = problem.evaluate(u, level), (problem.evaluate_gradient(u, level) * direction).sum(axis=1)
    remainders = [
        np.linalg.norm(problem.evaluate(u + step * direction, level) - g - step * slopes) for step in (1e-2, 1e-3, 1e-4)
    ]
    np.testing.assert_allclose(-np.diff(np.log10(remainders)), 2, atol=0.05)


def test_linear_has_no_remainder():
    problem = rh.load_problem("linear", dim=7)
    u, step = np.random.default_rng(1).standard_normal((2, 5, 7))
    change = (problem.evaluate_gradient(u) * step).sum(axis=1)
    np.testing.assert_allclose(problem.evaluate(u + step), problem.evaluate(u) + change)
