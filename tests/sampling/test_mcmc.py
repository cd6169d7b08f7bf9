import numpy as np
import pytest
from scipy import stats

from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population, run_independent


class Beyond:
    """The standard normal, given that its first coordinate exceeds 2."""

    def evaluate(self, points):
        return (yield points)

    def log_factor(self, values):
        return np.where(values > 2, 0, -np.inf)


def finish(kernel):
    batches = [next(kernel)]
    try:
        while True:
            batches.append(kernel.send(batches[-1][:, 0]))
    except StopIteration as end:
        return end.value, [len(batch) for batch in batches]


def seeds(count, rng):
    points = np.column_stack([stats.truncnorm(2, np.inf).rvs(count, random_state=rng), rng.standard_normal(count)])
    return Population(points, points[:, 0])


def independent(target, start, layout, rng):
    proposals = [Gaussian(np.array([2.0, shift]), np.eye(2)) for shift in (-0.5, 1.0)]
    return run_independent(target, proposals, np.arange(len(start)) % 2, start, layout, rng)


@pytest.mark.parametrize("kernel", [ConditionalSampler().run, ConditionalSampler(0.8).run, independent])
def test_kernels_leave_their_target_invariant(kernel):
    rng = np.random.default_rng(0)
    chains, _ = finish(kernel(Beyond(), seeds(4000, rng), Layout(4000, 4000, skip=10), rng))
    assert 0.1 < chains.acceptance < 0.9
    assert stats.kstest(chains.population.values, stats.truncnorm(2, np.inf).cdf).pvalue > 1e-4
    assert stats.kstest(chains.population.points[:, 1], "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("kernel", "skip", "batches"),
    [(ConditionalSampler().run, 0, [4, 2]), (ConditionalSampler().run, 2, [4, 4, 4, 2]), (independent, 1, [10])],
)
def test_a_move_of_all_chains_is_one_batch(kernel, skip, batches):
    rng = np.random.default_rng(0)
    chains, asked = finish(kernel(Beyond(), seeds(4, rng), Layout(4, 10, skip), rng))
    assert asked == batches
    assert len(chains.population) == len(chains.seed_of) == 10
