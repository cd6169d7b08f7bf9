import numpy as np
import pytest
from scipy import stats

from rarehpc.sampling.density import log_prior
from rarehpc.sampling.vmfn import VonMisesFisherNakagami


def density(dim, concentration):
    return VonMisesFisherNakagami(np.ones(dim) / np.sqrt(dim), concentration, shape=dim / 2 + 1, spread=dim + 4.0)


@pytest.mark.parametrize(("dim", "concentration"), [(2, 0.5), (3, 20), (50, 8), (150, 300)])
def test_density_agrees_with_scipy(dim, concentration):
    family = density(dim, concentration)
    points = family.sample(20, np.random.default_rng(0))
    radii = np.linalg.norm(points, axis=1)
    expected = stats.vonmises_fisher(family.direction, concentration).logpdf(points / radii[:, None])
    expected += stats.nakagami(family.shape, scale=np.sqrt(family.spread)).logpdf(radii) - (dim - 1) * np.log(radii)
    assert family.log_density(points) == pytest.approx(expected)


@pytest.mark.parametrize("dim", [1, 2, 5000])
def test_without_concentration_it_can_be_the_prior(dim):
    points = np.random.default_rng(0).standard_normal((5, dim))
    prior = VonMisesFisherNakagami(np.eye(1, dim)[0], 1e-12, dim / 2, dim)
    assert prior.log_density(points) == pytest.approx(log_prior(points))


@pytest.mark.parametrize(("dim", "concentration"), [(2, 3), (100, 40)])
def test_samples_agree_with_scipy(dim, concentration):
    family, rng = density(dim, concentration), np.random.default_rng(0)
    points = family.sample(3000, rng)
    radii = np.linalg.norm(points, axis=1)
    theirs = stats.vonmises_fisher(family.direction, concentration).rvs(3000, random_state=rng)
    for axis in family.direction, np.eye(1, dim)[0]:
        assert stats.ks_2samp(points @ axis / radii, theirs @ axis).pvalue > 1e-4
    assert stats.kstest(radii, stats.nakagami(family.shape, scale=np.sqrt(family.spread)).cdf).pvalue > 1e-4
