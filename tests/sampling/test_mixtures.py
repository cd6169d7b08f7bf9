import numpy as np
import pytest
from scipy import stats

from rarehpc.sampling.density import log_likelihood_ratio, log_prior
from rarehpc.sampling.mixtures import fit_density, fit_parts

both_families = pytest.mark.parametrize("family", ["gaussian", "vmfn"])
CORNERS = 4.0 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def around(centres, count, rng):
    return centres[np.arange(count) % len(centres)] + 0.5 * rng.standard_normal((count, centres.shape[1]))


def assert_usable(mixture, rng):
    assert mixture.shares.sum() == pytest.approx(1)
    for density in (mixture, mixture.defensive()):
        assert np.isfinite(density.log_density(density.sample(100, rng))).all()


@both_families
def test_the_weights_set_the_shares(family, rng):
    points = around(CORNERS[:2], 2000, rng)
    mixture = fit_density(points, np.where(points[:, 0] > 0, np.log(3), 0) - 900, family, 2, rng)
    order = np.argsort(mixture.shares)
    assert mixture.shares[order] == pytest.approx([0.25, 0.75], abs=1e-3)
    assert [np.sign(mixture.components[k].mean[0]) for k in order] == [-1, 1]


def test_overlapping_components_are_told_apart(rng):
    """The first partition alone would give equal widths and shares."""
    points = np.concatenate([rng.normal(0, 1.5, (6000, 1)), rng.normal(2, 0.3, (4000, 1))])
    mixture = fit_density(points, np.zeros(len(points)), "gaussian", 2, rng)
    assert sorted(part.factor[0, 0] for part in mixture.components) == pytest.approx([0.3, 1.5], rel=0.15)
    assert sorted(mixture.shares) == pytest.approx([0.4, 0.6], abs=0.05)


@both_families
@pytest.mark.parametrize("modes", [1, 2, 4])
def test_auto_finds_the_number_of_modes(modes, family, rng):
    points = CORNERS[np.arange(800) % modes] + 0.8 * rng.standard_normal((800, 2))
    assert len(fit_density(points, np.zeros(800), family, "auto", rng).components) == modes


@both_families
def test_an_empty_component_is_dropped(family, rng):
    masses = np.array([np.full(50, 1 / 50), np.zeros(50)])
    mixture = fit_parts(around(CORNERS[:1], 50, rng), masses, family)
    assert len(mixture.components) == 1
    assert_usable(mixture, rng)


@both_families
@pytest.mark.parametrize("components", [1, 3, "auto"])
@pytest.mark.parametrize("kind", ["on a line", "copies of two points", "one heavy weight", "fewer than dimensions"])
def test_degenerate_samples_give_a_density(kind, components, family, rng):
    points, log_weights = rng.standard_normal((40, 3)), np.zeros(40)
    if kind == "on a line":
        points = points[:, :1] * [1.0, 2.0, 0.0]
    elif kind == "copies of two points":
        points = points[np.arange(40) % 2]
    elif kind == "one heavy weight":
        log_weights = np.append(np.linspace(-800, -700, 38), [-np.inf, 0])
    else:
        points = rng.standard_normal((40, 60))
    assert_usable(fit_density(points, log_weights, family, components, rng), rng)


@both_families
def test_samples_follow_the_density(family, rng):
    """So the weights of a fixed region average to its probability."""
    density = fit_density(around(CORNERS[:3], 600, rng), np.zeros(600), family, 3, rng).defensive()
    points = density.sample(50_000, rng)
    weights = np.exp(log_likelihood_ratio(density, points)) * (np.abs(points[:, 0]) > 3)
    assert abs(weights.mean() - 2 * stats.norm.sf(3)) < 4 * stats.sem(weights)


@both_families
def test_a_defensive_mixture_bounds_the_weights_in_the_tail(family, rng):
    failures = np.column_stack([stats.truncnorm(4, np.inf).rvs(1000, random_state=rng), rng.standard_normal(1000)])
    fit = fit_density(failures, np.zeros(1000), family, 1, rng)
    outward = np.outer([4, 6, 8, 10], [1.0, 0.0])
    assert log_likelihood_ratio(fit, outward).argmax() == 3
    assert (log_prior(outward) - fit.defensive().log_density(outward)).argmax() == 0
