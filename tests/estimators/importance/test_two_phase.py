import numpy as np
from scipy import stats

from learning_parts import solved_by
from rarehpc import Level, Problem
from rarehpc.estimators.importance.multilevel_sampler import MultilevelSampler, level_hierarchy
from rarehpc.estimators.importance.two_phase import TwoPhaseSample, systematic_sample
from rarehpc.model.problem import Shape, shape_of
from rarehpc.sampling.gaussian import Gaussian
from support import hierarchy


def test_the_terms_have_the_last_phases_mean_whatever_the_controls():
    rng = np.random.default_rng(0)
    values, uniforms = rng.exponential(size=200_000), rng.random(200_000)
    sample = TwoPhaseSample(np.full(len(values), 5.0))
    sample.thin(np.clip(values, 0.1, 0.9), uniforms)
    sample.update(-values[sample.rows])
    sample.thin(np.full(len(sample.rows), 0.2), uniforms)
    sample.update(values[sample.rows])
    assert abs(sample.terms.mean() - values.mean()) < 4 * stats.sem(sample.terms) < 0.2
    assert sample.inclusion.max() <= 0.2 + 1e-12


def test_a_systematic_sample_has_a_fixed_size_and_the_given_probabilities():
    rng, probabilities = np.random.default_rng(0), np.array([0.1, 0.9, 0.5, 1.0, 0.5])
    samples = [systematic_sample(probabilities, np.array([3, 1, 2, 5, 4]), rng) for _ in range(2000)]
    assert set(map(len, samples)) == {3}
    np.testing.assert_allclose(np.bincount(np.concatenate(samples)) / 2000, probabilities, atol=4 * 0.5 / 2000**0.5)


def test_level_corrections_are_unbiased_even_after_a_wrong_calibration():
    problem, rng = hierarchy((1, 2, 6), beta=2.0), np.random.default_rng(0)
    misleading = Problem(
        levels=[
            Level(lambda u, level=level: problem.evaluate(u, level) + 0.5 * (level < 2), dim)
            for level, dim in enumerate((1, 2, 6))
        ]
    )
    sampler, density = MultilevelSampler([0, 1, 2], shape_of(problem), rng), Gaussian(1.5 * np.eye(6)[0], np.eye(6))
    sampler.calibrate(solved_by(misleading, sampler.draw(density, 400, is_exact=True)))
    terms = solved_by(problem, sampler.draw(density, 400_000, is_exact=True)).terms
    assert abs(terms.mean() - problem.reference) < 4 * stats.sem(terms) < 0.1 * problem.reference


def test_a_hierarchy_skips_levels_that_cost_nearly_as_much_as_a_neighbour():
    shape = Shape((1,) * 5, (0.01, 0.05, 0.12, 0.5, 1.0), (False,) * 5)
    assert (level_hierarchy(shape), level_hierarchy(shape, 0)) == ([1, 4], [0, 1, 4])
