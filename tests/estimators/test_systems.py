import math

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

import rarehpc as rh

P = ndtr(-3.5)


def shared_load(count, system, beta=3.0, rho=0.5):
    """Components with the correlation rho, and the exact probability by one integral over what they share."""
    needed = {"series": 1, "parallel": count}.get(system, system)

    def given(load):
        return stats.norm.pdf(load) * stats.binom.sf(
            needed - 1, count, ndtr((math.sqrt(rho) * load - beta) / math.sqrt(1 - rho))
        )

    loads = np.linspace(-8, 12, 401)
    return rh.Problem(
        lambda u: beta - math.sqrt(rho) * u[:, :1] - math.sqrt(1 - rho) * u[:, 1:],
        dim=count + 1,
        system=system,
        reference=integrate.simpson(given(loads), x=loads),
    )


def planes(g, dim, system, reference):
    return rh.Problem(g, dim=dim, system=system, reference=reference)


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize(
    "problem",
    [
        planes(lambda u: 3.5 - u, 6, "series", 1 - (1 - P) ** 6),
        planes(lambda u: 3.5 - u, 2, "parallel", P**2),
        planes(lambda u: 3.5 - u, 4, [[0, 1], [2, 3]], 2 * P**2 - P**4),
        planes(lambda u: np.hstack([3.5 - u, 7 - 2 * u, 4 + u]), 1, "series", P + ndtr(-4)),
        planes(lambda u: np.hstack([3.5 - u, u - 4]), 1, "parallel", P - ndtr(-4)),
        shared_load(5, "series"),
        shared_load(5, "parallel", beta=4.5),
        shared_load(5, 3),
    ],
)
def test_a_system_of_planes_is_exact(problem, method):
    result = rh.estimate(problem, method)
    assert (result.status, result.warnings) == ("converged", ())
    assert result.probability == pytest.approx(problem.reference, rel=5e-3, abs=0)


def test_the_design_point_of_a_parallel_pair_is_its_corner():
    result = rh.estimate(rh.Problem(lambda u: [3, 2] - u, dim=2, system="parallel"), "form")
    assert result.design_point == pytest.approx({"u0": 3, "u1": 2})


def test_sorm_corrects_each_component():
    problem = rh.Problem(lambda u: 4 - u[:, :2] + 0.1 * u[:, 2:] ** 2, dim=4, system="series")
    assert rh.estimate(problem, "sorm").probability == pytest.approx(2 * ndtr(-4) / math.sqrt(1.8), rel=2e-3)


def test_surfaces_that_bend_before_they_meet_are_pointed_out():
    problem = rh.Problem(lambda u: 2.5 - u + 0.05 * u[:, ::-1] ** 2, dim=2, system="parallel")
    assert "do not fail together" in rh.estimate(problem, "form").warnings[0]


def test_a_component_without_a_design_point_is_named():
    problem = rh.Problem(lambda u: np.hstack([3.5 - u, np.ones_like(u)]), dim=1, system="series")
    result = rh.estimate(problem, "form")
    assert result.probability == pytest.approx(P, rel=1e-3) and "Component 1 gave no" in result.warnings[0]
