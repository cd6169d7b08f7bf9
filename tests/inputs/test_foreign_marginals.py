"""Distributions of OpenTURNS, and scipy's gaussian_kde, as inputs."""

import numpy as np
import pytest
from scipy import special, stats

import rarehpc as rh
from rarehpc.inputs.marginals import Marginal
from support import command

DATA = np.array([2.1, 2.6, 2.9, 3.0, 3.3, 3.4, 3.9, 4.4])
WITH_OUTLIER = np.append(np.random.default_rng(0).normal(3, 0.3, 100), 6)
SCORES = np.array([-30, -12, -8.5, -5.1, -2.2, -0.3, 0.1, 1.7, 4.9, 6.3, 9, 15, 30])
NEAR = SCORES[np.abs(SCORES) < 5]


@pytest.fixture
def ot():
    return pytest.importorskip("openturns")


def assert_scores(given, below, above, scores=SCORES, tolerance=1e-6):
    """`below` and `above` give the true tail probabilities."""
    marginal = Marginal(given, "a")
    x = marginal(scores)
    found = [
        special.ndtri(below(value)) if z < 0 else -special.ndtri(above(value))
        for z, value in zip(scores, x, strict=True)
    ]
    np.testing.assert_allclose(found, scores, rtol=0, atol=tolerance)
    np.testing.assert_allclose(marginal.score(x), scores, rtol=0, atol=tolerance)


def kernel_tails(centres, bandwidth, weights=None):
    return [
        lambda x, sign=sign: np.average(special.ndtr(sign * (x - centres) / bandwidth), weights=weights)
        for sign in (1, -1)
    ]


@pytest.mark.parametrize("data", [DATA, WITH_OUTLIER, np.random.default_rng(0).gumbel(size=6000)], ids=len)
def test_a_kernel_density_is_accurate_in_both_far_tails(data):
    weights = 1.0 + np.arange(len(data)) % 3
    density = stats.gaussian_kde(data, weights=weights)
    assert_scores(density, *kernel_tails(data, density.covariance[0, 0] ** 0.5, weights), tolerance=1e-5)
    marginal = Marginal(density, "a")
    np.testing.assert_allclose(marginal.slope(NEAR), stats.norm.pdf(NEAR) / density(marginal(NEAR)), rtol=1e-4)


def test_kernel_smoothing_goes_on_where_openturns_ends(ot):
    assert_scores(ot.KernelSmoothing().build(DATA[:, None], [0.4]), *kernel_tails(DATA, 0.4))
    binned = ot.KernelSmoothing(ot.Normal(), True, 32).build(WITH_OUTLIER[:, None], [0.2])
    mixture = binned.getImplementation()
    centres = np.array([part.getMean()[0] for part in mixture.getDistributionCollection()])
    assert_scores(binned, *kernel_tails(centres, 0.2, mixture.getWeights()))


@np.errstate(over="ignore")  # in the reference
def test_composed_distributions_are_accurate_in_the_far_tails(ot):
    gumbel, student, upper = stats.gumbel_r(5, 2), stats.t(3), SCORES[SCORES > -5]
    assert_scores(
        ot.Mixture([ot.Student(3.0), ot.Gumbel(2, 5)], [0.9, 0.1]),
        lambda x: 0.9 * student.cdf(x) + 0.1 * gumbel.cdf(x),
        lambda x: 0.9 * student.sf(x) + 0.1 * gumbel.sf(x),
        SCORES[1:-1],
    )
    cut = ot.TruncatedDistribution(ot.Gumbel(2, 5), 4.0, ot.TruncatedDistribution.LOWER)
    assert_scores(cut, lambda x: 1 - gumbel.sf(x) / gumbel.sf(4), lambda x: gumbel.sf(x) / gumbel.sf(4), upper)
    assert_scores(1 - 3 * ot.Gumbel(2, 5), lambda x: gumbel.sf((1 - x) / 3), lambda x: gumbel.cdf((1 - x) / 3))
    below, above = kernel_tails(DATA, 0.4)
    exponential = ot.KernelSmoothing().build(DATA[:, None], [0.4]).exp()
    assert_scores(exponential, lambda x: below(np.log(x)), lambda x: above(np.log(x)))
    assert_scores(ot.Laplace(), stats.laplace.cdf, stats.laplace.sf)
    assert_scores(ot.ChiSquare(3), stats.chi2(3).cdf, stats.chi2(3).sf, upper)


@pytest.mark.parametrize(
    ("family", "parameters"),
    {
        "Normal": (1, 2),
        "LogNormal": (1, 0.3, 2),
        "Gumbel": (2, 5),
        "WeibullMin": (2, 3, 5),
        "WeibullMax": (2, 3, 5),
        "Frechet": (2, 3, 5),
        "GeneralizedExtremeValue": (2, 3, 0.1),
        "GeneralizedPareto": (2, 0.1, 5),
        "Gamma": (2, 3, 5),
        "Exponential": (2, 3),
        "Rayleigh": (2, 3),
        "Logistic": (2, 3),
        "Student": (5.0, 2.0, 3.0),
        "Uniform": (2, 5),
        "Triangular": (2, 3, 7),
        "Beta": (2, 3, 5, 9),
        "TruncatedNormal": (0, 1, -1, 3),
        "Histogram": (1.0, [1, 2], [0.6, 0.2]),
    }.items(),
)
def test_a_family_keeps_its_parameters(ot, family, parameters):
    given = getattr(ot, family)(*parameters)
    assert_scores(ot.Distribution(given), given.computeCDF, given.computeComplementaryCDF, NEAR)


def test_discrete_values_and_atoms_are_states(ot):
    z = np.linspace(-3, 3, 31) + 0.01
    for given in ot.Poisson(3), ot.Binomial(9, 0.2), ot.Geometric(0.3), ot.Bernoulli(0.1), ot.Skellam(1, 2):
        assert Marginal(given, "a")(z).tolist() == [given.computeQuantile(p)[0] for p in special.ndtr(z)]
    two_values = Marginal(ot.Mixture([ot.Dirac(0.5), ot.Dirac(2.5)], [0.999, 0.001]), "a")
    assert two_values(np.array([-30, 3, 3.2, 30])).tolist() == [0.5, 0.5, 2.5, 2.5]
    mostly_absent = Marginal(ot.Mixture([ot.Dirac(0), ot.Exponential(2)], [0.99, 0.01]), "a")
    np.testing.assert_allclose(
        mostly_absent(SCORES), np.maximum(np.log(0.01 / special.ndtr(-SCORES)) / 2, 0), rtol=1e-6
    )
    np.testing.assert_allclose(mostly_absent.steps.masses, [0.99, 0.01], rtol=1e-6)
    assert mostly_absent.steps.is_atom.tolist() == [True, False]


def test_what_is_not_one_sound_distribution_is_refused(ot):
    for given, words in [
        (ot.Normal(2), "The input a has 2 variables. Give each input its getMarginal"),
        (stats.gaussian_kde([DATA, DATA**2]), "The input a is a kernel density of 2 variables"),
        (ot.Normal, "no distribution of one variable"),
    ]:
        with pytest.raises(rh.InputError, match=words):
            rh.Problem(abs, inputs={"a": given})


def test_a_sum_whose_tail_openturns_drops_is_right_or_refused(ot):
    exact = stats.exponnorm(1)
    try:
        assert_scores(ot.Normal() + ot.Exponential(), exact.cdf, exact.sf, np.array([5.0, 6.0]), tolerance=1e-3)
    except rh.InputError as refusal:
        assert "Give its parts as inputs of their own" in str(refusal)


def test_a_kernel_density_with_a_gap_takes_a_correlation():
    inputs = {"a": stats.gaussian_kde(WITH_OUTLIER), "b": stats.norm()}
    problem = rh.Problem(abs, inputs=inputs, correlation={("a", "b"): 0.6})
    x = problem.to_physical(np.random.default_rng(1).standard_normal((400_000, 2)))
    found = [np.corrcoef(part.T)[0, 1] for part in np.split(x, 20)]
    assert abs(np.mean(found) - 0.6) < 4 * stats.sem(found)


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA, WITH_OUTLIER], ids=len)
def test_a_kernel_density_has_sensitivities_and_a_curve_over_its_mean(data):
    density, shifts = stats.gaussian_kde(data), np.array([-0.5, 0.5])
    sum_of_both = stats.norm(data[:, None], np.sqrt(1 + density.covariance[0, 0]))
    problem = rh.Problem(rh.Formula("9 - a - b"), inputs={"a": density, "b": stats.norm()})
    found = rh.estimate(problem, seed=1).sensitivity["a"]
    assert abs(found["mean"] - sum_of_both.pdf(9).mean()) < 4 * found["mean_error"]
    curve = rh.curve(problem, data.mean() + shifts, "a.mean", seed=1)
    assert np.all(np.abs(curve.probability / sum_of_both.sf(9 - shifts).mean(axis=0) - 1) < 4 * curve.cov)


@pytest.mark.slow
def test_they_reach_workers_a_store_and_its_report(ot, folder, capfd):
    inputs = {"a": ot.KernelSmoothing().build(DATA[:, None], [0.4]), "b": ot.Normal()}
    problem = rh.Problem(rh.Formula("8 - a - b"), inputs=inputs)
    result = rh.estimate(problem, seed=1, workers=1, store="a.zarr")
    assert abs(result.probability / stats.norm.sf((8 - DATA) / np.hypot(1, 0.4)).mean() - 1) < 4 * result.cov
    assert rh.estimate(problem, seed=1, store="a.zarr").probability == result.probability
    assert command(capfd, "report", "a.zarr")[0] == 0
    assert "kernel density, with 8 normal kernels and bandwidth = 0.4" in next(folder.glob("*.html")).read_text()
