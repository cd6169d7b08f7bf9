import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr

import rarehpc as rh


def paraboloid(beta, curvatures, with_gradient=False):
    """Its apex is at distance beta, and it is turned so that no input lies along an axis."""
    curvatures = np.array(curvatures)
    dim = len(curvatures) + 1
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((dim, dim)))[0]

    def g(u):
        v = u @ turn
        return beta - v[:, 0] + v[:, 1:] ** 2 @ curvatures / 2

    def gradient(u):
        return np.column_stack([-np.ones(len(u)), (u @ turn)[:, 1:] * curvatures]) @ turn.T

    return rh.Problem(g, dim=dim, gradient=gradient if with_gradient else None)


def test_a_plane_gives_the_exact_probability_and_importance_factors():
    result = rh.estimate(rh.Problem(lambda u: 15 - 3 * u[:, 0] + 4 * u[:, 1], dim=3), "form")
    assert (result.status, result.warnings) == ("converged", ())
    assert result.beta == pytest.approx(3)
    assert result.history[-1]["importance_factors"] == pytest.approx([0.36, 0.64, 0])
    assert math.isnan(result.cov)


@pytest.mark.parametrize(
    "g",
    [
        lambda u: (10 + 5 * u[:, 0]) ** 3 + (9.9 + 5 * u[:, 1]) ** 3 - 18,  # plain Hasofer-Lind steps cycle here
        lambda u: 4 - u[:, 0] + 5 * (u[:, 1] - 0.5) ** 2,
        lambda u: 30 - np.exp(u[:, 0]) - np.exp(0.5 * u[:, 1]),
        lambda u: 3 - u[:, 0] * u[:, 1],  # no slope at the origin
        lambda u: 5 - u[:, 1] - 0.5 * u[:, 0] ** 2,  # the first step lands on a saddle
    ],
)
def test_the_design_point_is_the_one_that_scipy_finds(g):
    constraint = {"type": "eq", "fun": lambda u: g(u[None])[0]}
    starts = [[2, 2], [-2, -2], [3, 0.3], [-2, 2]]
    found = [minimize(lambda u: u @ u, start, constraints=constraint, tol=1e-12) for start in starts]
    result = rh.estimate(rh.Problem(g, dim=2), "form")
    assert result.status == "converged"
    assert result.beta == pytest.approx(math.sqrt(min(one.fun for one in found if one.success)), abs=1e-4)
    assert result.calls < 200


def test_a_second_failure_region_is_pointed_out():
    result = rh.estimate(rh.Problem(lambda u: np.minimum(3 - u[:, 0], 3.2 + u[:, 0]), dim=20), "form")
    assert result.beta == pytest.approx(3)
    assert "another direction" in result.warnings[0]


def test_the_nearer_of_two_regions_wins_though_the_slope_leads_to_the_other():
    result = rh.estimate(rh.Problem(lambda u: np.minimum(4 - u[:, 0], 10 * (2 + u[:, 0])), dim=2), "form")
    assert result.beta == pytest.approx(2)


def test_a_given_gradient_replaces_finite_differences():
    given, differenced = (rh.estimate(paraboloid(3, [0.2] * 99, flag), "form") for flag in (True, False))
    assert given.probability == pytest.approx(differenced.probability, rel=1e-4)
    assert differenced.gradient_calls == 0 < given.gradient_calls
    assert differenced.calls >= given.calls + 100 * given.gradient_calls


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("beta", [4, -4])
def test_sorm_is_breitungs_formula(beta, with_gradient):
    curvatures = np.sign(beta) * np.array([0.3, -0.1, 0, 1])
    result = rh.estimate(paraboloid(beta, curvatures, with_gradient), "sorm")
    beyond = result.probability if beta > 0 else 1 - result.probability
    assert beyond == pytest.approx(ndtr(-4) / np.sqrt(np.prod(1 + beta * curvatures)), rel=1e-3)
    assert result.history[-1]["curvatures"] == pytest.approx(sorted(curvatures), abs=1e-3)


def test_sorm_doubts_itself_at_a_small_beta():
    assert "large beta" in rh.estimate(paraboloid(0.5, [1, 1]), "sorm").warnings[0]


def test_sorm_refuses_a_saddle_that_the_search_did_not_notice():
    result = rh.estimate(paraboloid(3, [-0.5] + [0] * 200, with_gradient=True), "sorm")
    assert result.status == "stalled"
    assert math.isnan(result.probability)


def test_a_budget_leaves_the_last_tangent_plane():
    result = rh.estimate(rh.Problem(lambda u: 3 - u[:, 0], dim=5), "form", max_calls=7)
    assert (result.status, result.beta) == ("budget", pytest.approx(3))
