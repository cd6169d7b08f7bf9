import pytest

import rarehpc as rh
from support import assert_mean_is, repeat


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("convex", {"family": "gaussian"}),
        ("diffusion-1d", {"target_cov": 5, "samples": 2000}),
        ("parabolic", {"covariance": "local", "bandwidth": 2, "components": 2, "samples": 500}),
        ("parabolic", {"covariance": "adaptive", "components": 2, "samples": 500, "family": "gaussian"}),
        ("series-system", {"covariance": "local", "bandwidth": 0.25, "components": 4, "samples": 500}),
    ],
)
def test_the_problems_of_the_article(name, options):
    problem = rh.load_problem(name)
    assert_mean_is(repeat(problem, "enkf", 10, **options), problem.reference)


def test_it_stops_once_the_share_that_target_cov_implies_has_failed():
    history = rh.estimate(rh.load_problem("convex"), "enkf", seed=1, target_cov=0.5).history
    shares = [step["failing"] for step in history if step["step"] == "update"]
    assert max(shares[:-1]) < 0.8 <= shares[-1]


def test_a_very_wide_kernel_gives_the_global_update():
    problem = rh.load_problem("convex")
    local = rh.estimate(problem, "enkf", seed=1, samples=300, covariance="local", bandwidth=1e12)
    assert local.probability == pytest.approx(rh.estimate(problem, "enkf", seed=1, samples=300).probability, rel=1e-6)


def test_a_bandwidth_without_local_covariances_is_refused():
    with pytest.raises(rh.InputError, match='covariance = "local"'):
        rh.estimate("convex", "enkf", bandwidth=2)
