import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import context_of, plane, solved_by
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling
from rarehpc.estimators.importance.multilevel_sampler import MultilevelSampler
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.sampling.gaussian import Gaussian

LIMIT = stats.gamma.isf(1e-5, 20)
SKEWED_SUM = rh.Problem(lambda x: LIMIT - x.sum(axis=1), inputs={f"x{k}": stats.expon() for k in range(20)})


class Shifted(Proposal):
    def __init__(self, *centres, conditional_samples=()):
        super().__init__(np.reshape(conditional_samples, (-1, 2)), np.random.default_rng(0))
        self._centres = list(centres)

    def fit(self):
        centre = self._centres.pop(0) if len(self._centres) > 1 else self._centres[0]
        return Gaussian(np.array(centre, float), np.eye(2))


def sampled(problem, proposal):
    context, asked = context_of(problem), []
    sampling = AdaptiveSampling(proposal, MultilevelSampler([0], context.shape, context.rng), context, keeps_draws=True)
    return solved_by(problem, sampling.run(), asked), sampling, asked


def test_only_samples_drawn_after_the_last_fit_count():
    estimate, sampling, asked = sampled(plane(2), Shifted([0, 3], [2, 0], [2.2, 0]))
    fresh = np.vstack([request.points for request in asked[2:]])
    terms = (fresh[:, 0] >= 2) * np.exp(2.2**2 / 2 - 2.2 * fresh[:, 0])
    assert estimate.probability == pytest.approx(terms.mean()) and estimate.cov <= 0.05
    np.testing.assert_array_equal(np.vstack([draw.points for draw in sampling.fresh.draws]), fresh)


def test_a_density_that_misses_the_conditional_samples_never_passes():
    two_sided = rh.Problem(lambda u: 3 - np.abs(u[:, 0]), 2)
    assert sampled(two_sided, Shifted([3, 0], conditional_samples=[[3.1, 0], [-3.1, 0]]))[0] is None


@pytest.mark.slow
def test_a_curve_of_a_skewed_sum_is_not_biased_by_the_samples_that_shaped_its_densities():
    exact = np.array([1e-5, 1e-4, 1e-3])
    curves = [rh.curve(SKEWED_SUM, LIMIT - stats.gamma.isf(exact, 20), seed=seed) for seed in range(20)]
    errors = np.array([np.mean(curve.probability / exact) - 1 for curve in curves])
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 0.045
