import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarehpc as rh
from rarehpc.estimators.budget import Budget, Context, Goal
from rarehpc.estimators.importance.line_density import LineProposal
from rarehpc.estimators.importance.line_sampler import LineSampler, Profile
from rarehpc.estimators.importance.line_sampling import try_lines
from rarehpc.estimators.protocol import Trace, answered, changing
from rarehpc.model.problem import Shape

SHAPE = Shape((6, 8, 10), (1 / 64, 1 / 8, 1.0), (False,) * 3)
AXES = np.eye(10)


def rough(u):
    """Each level sees more of a surface that bends towards the origin."""
    return 4 - u[:, 0] - 0.05 * u[:, 1] ** 2 - 0.05 * u[:, 6:].sum(axis=1)


ROUGH = integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf((4 - 0.05 * z**2) / math.sqrt(1.01)), -12, 12)[0]


def solved(asking, g):
    """The answer, and the cost in solves on the finest level."""
    costs = []

    def counted(request):
        costs.append(len(request.points) * SHAPE.costs[request.level])
        return request

    return answered(changing(asking, counted), g), sum(costs)


def proposal_near(design_points, rng):
    points = rng.standard_normal((400, 10))
    for number, design_point in enumerate(design_points):
        own = points[number :: len(design_points)]
        own += np.outer(1.05 - own @ design_point / (design_point @ design_point), design_point)
    proposal = LineProposal(AXES[0, :6], np.array(design_points), rng)
    proposal.remember(points, np.ones(len(points)))
    return proposal


def by_lines(g, design_points=(4 * AXES[0],), seed=0, **options):
    context = Context(SHAPE, Budget(Goal(**options)), np.random.default_rng(seed), Trace())
    return solved(try_lines(1, design_points, proposal_near(design_points, context.rng).failures(), context), g)


def test_estimates_scatter_around_the_answer_as_their_cov_says():
    estimates, costs = zip(*(by_lines(rough, seed=seed) for seed in range(30)), strict=True)
    scores = np.array([(one.probability / ROUGH - 1) / one.cov for one in estimates])
    assert abs(scores.mean()) < 4 / math.sqrt(len(scores))
    assert stats.chi2.ppf(1e-4, 30) < scores @ scores < stats.chi2.isf(1e-4, 30)
    assert np.median(costs) < 400  # which is what 5 % would take with a perfect density and weights of variance one
    assert np.mean(rough(estimates[0].failures) <= 0) > 0.95


def test_signs_on_the_finest_level_correct_a_second_root_that_the_others_lack():
    def slab(u):
        return np.where((u[:, 0] > 4.3) & (u.shape[1] == 10), 1.0, 4 - u[:, 0])

    rng = np.random.default_rng(0)
    profile, _ = solved(Profile.measure(4 * AXES[0, :6], 0), slab)
    sampler, density = LineSampler(profile, [0, 1, 2], SHAPE, rng), proposal_near([4 * AXES[0]], rng).fit()
    terms = np.concatenate([solved(sampler.draw(density, 60, is_exact=True), slab)[0].terms for _ in range(300)])
    error, answer = stats.sem(terms), stats.norm.sf(4) - stats.norm.sf(4.3)
    assert abs(terms.mean() - answer) < 4.5 * error < stats.norm.sf(4.3) / 2


@pytest.mark.parametrize(
    "g",
    [
        pytest.param(lambda u: np.sign(4 - u[:, 0]), id="no slope"),
        pytest.param(lambda u: np.where(u[:, 1] > 1, -np.inf, 4 - u[:, 0]), id="failed solves"),
        pytest.param(lambda u: 4 - u[:, 0] - u[:, 8:].sum(axis=1), id="coarse levels that say too little"),
    ],
)
def test_lines_give_way_where_they_cannot_follow_the_roots(g):
    assert by_lines(g)[0] is None


def test_no_solve_is_spent_on_regions_that_lie_on_opposite_sides_or_without_the_budget():
    assert by_lines(lambda u: 4 - np.abs(u[:, 0]), design_points=(4 * AXES[0], -4 * AXES[0])) == (None, 0)
    assert by_lines(rough, max_calls=3000) == (None, 0)


def test_the_density_covers_a_second_region_that_its_lines_cross():
    design_points = 4 * AXES[0], 4 * (0.6 * AXES[0] + 0.8 * AXES[1])
    estimate, _ = by_lines(lambda u: np.minimum(4 - u[:, 0], 4 - 0.6 * u[:, 0] - 0.8 * u[:, 1]), design_points)
    both = integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf((4 - 0.6 * z) / 0.8), 4, 12)[0]
    assert abs(math.log(estimate.probability / (2 * stats.norm.sf(4) - both))) < 4.5 * estimate.cov


@pytest.mark.slow
@pytest.mark.parametrize(("learn", "most"), [(True, 1200), (False, 2000)])
def test_the_flow_cell_is_finished_by_lines(learn, most):
    problem = rh.load_problem("flow-cell")
    result = rh.estimate(problem, learn=learn, seed=0)
    assert (result.status, result.warnings, result.history[-1]["step"]) == ("converged", (), "lines")
    assert abs(math.log(result.probability / problem.reference)) < 4.5 * result.cov
    assert result.cost < most
