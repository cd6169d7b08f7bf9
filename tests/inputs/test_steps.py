import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from rarehpc.inputs.marginals import Marginal
from stepped_problems import MostlyAbsent


class Skewed(stats.rv_continuous):
    def _ppf(self, q):
        return q**3


@pytest.mark.parametrize(
    "distribution",
    [
        stats.bernoulli(1e-12),
        stats.poisson(0.1, loc=2),
        stats.rv_discrete(values=([-1.5, 0, 7], [1e-6, 0.9, 0.1 - 1e-6])),
        stats.Binomial(n=4, p=0.01),
    ],
)
def test_each_state_gives_its_value_and_has_its_probability(distribution):
    marginal = Marginal(distribution, "x")
    states = np.flatnonzero(marginal.steps.masses > 1e-13)
    values = marginal(marginal.steps.inside(states, np.zeros(len(states))))
    assert marginal.steps.masses[states] == pytest.approx(distribution.pmf(values), rel=1e-3, abs=0)
    assert marginal.steps.masses[states].sum() == pytest.approx(1, abs=1e-12)


def test_an_atom_of_a_mixture_is_found():
    steps = Marginal(MostlyAbsent(a=0)(1e-5), "x").steps
    assert steps.is_atom.tolist() == [True, False] and steps.masses[1] == pytest.approx(1e-5, rel=1e-6)
    scores = np.array([-3.0, 0, 6])
    inside = steps.inside(np.ones(3, int), scores)
    assert ndtr(-inside) == pytest.approx(1e-5 * ndtr(-scores), rel=1e-6, abs=0)
    assert steps.locate(inside)[1] == pytest.approx(scores)


@pytest.mark.parametrize("distribution", [stats.gamma(0.1), Skewed(a=0, b=1)()])
def test_a_smooth_distribution_has_no_states(distribution):
    assert Marginal(distribution, "x").steps is None


def test_a_fine_count_is_one_slope():
    assert len(Marginal(stats.poisson(1000), "x").steps.masses) == 1
