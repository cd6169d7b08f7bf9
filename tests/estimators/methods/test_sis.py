import numpy as np
import pytest

import rarehpc as rh
from support import assert_mean_is, hierarchy, repeat


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "acs"},
        {"kernel": "gaussian", "resampling": "stratified"},
        {"seed_fraction": 1, "resampling": "systematic"},
        {"seed_fraction": 0.3, "burn_in": 2, "target_cov": 0.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["sis", "mlsis"])
def test_every_variant_finds_the_probability(method, options):
    problem = hierarchy((4, 8, 12))
    assert_mean_is(repeat(problem, method, 20, **options), problem.reference)


def test_one_move_per_step_keeps_an_honest_cov_and_warns():
    results = repeat(
        rh.load_problem("linear", dim=2), "sis", 40, kernel="acs", seed_fraction=1, target_cov=0.25, samples=500
    )
    observed = np.std(np.log([result.probability for result in results]))
    assert observed < 1.7 * np.mean([result.cov for result in results])
    assert "Chains this short" in results[0].warnings[0]


def test_too_few_chains_for_the_components_warn():
    few, enough = (rh.estimate("series-system", "sis", components=4, samples=n, seed=0) for n in (250, 1000))
    assert any("chains per component" in warning for warning in few.warnings)
    assert not any("chains per component" in warning for warning in enough.warnings)


@pytest.mark.slow
def test_many_steps_in_many_dimensions_add_no_bias():
    problem = rh.load_problem("linear", dim=150)
    assert_mean_is(repeat(problem, "sis", 16, target_cov=0.25), problem.reference, allowed_bias=0)


def test_levels_that_disagree_are_bridged_in_several_steps():
    levels = [rh.Level(lambda u: 3 - u[:, 0], 2, cost=1), rh.Level(lambda u: 3 - u[:, 1], 2, cost=4)]
    results = repeat(rh.Problem(levels=levels), "mlsis", 20, target_cov=0.25)
    assert any(step.get("beta", 1) < 1 for result in results for step in result.history)
    assert_mean_is(results, 1.3499e-3)


def test_multilevel_saves_half_the_cost_on_diffusion():
    single, multi = (rh.estimate("diffusion-1d", name, target_cov=0.25, seed=0) for name in ("sis", "mlsis"))
    assert multi.cost < single.cost / 2
    assert multi.cost == pytest.approx(np.dot(multi.calls_per_level, 2.0 ** np.arange(-7, 1)))
    for result in single, multi:
        assert abs(np.log(result.probability / 1.554e-4)) < 4 * result.cov


def test_the_finest_level_can_be_chosen_adaptively():
    result = rh.estimate("diffusion-1d", "mlsis", level_tolerance=0.2, target_cov=0.5, seed=0)
    assert result.status == "converged"
    assert result.calls_per_level[-1] < 1000
    assert any("not the finest" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["sus", "mlsus", "sis", "mlsis"])
def test_a_budget_is_never_exceeded(method):
    result = rh.estimate(hierarchy((4, 8, 12)), method, max_calls=2500, seed=0)
    assert (result.status, result.calls <= 2500) == ("budget", True)
    assert "max_calls" in result.warnings[0]
