import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from support import command, write

SCORES = np.linspace(-8, 8, 1601)
MOMENTS = np.array([[9.0, 0.9], [4.0, 0.8]])


def margin(x):
    return x[:, 0] - x[:, 1]


def differences(probability):
    steps = 1e-4 * np.eye(4).reshape(4, 2, 2)
    return np.reshape([(probability(MOMENTS + step) - probability(MOMENTS - step)) / 2e-4 for step in steps], (2, 2))


def problem_with(moments, kinds, cut=None, **joining):
    inputs = {
        name: rh.distribution(kind, mean=mean, std=std)
        for name, kind, (mean, std) in zip("RS", kinds, moments, strict=True)
    }
    if cut:
        inputs["R"] = rh.distribution(kinds[0], mean=moments[0, 0], std=moments[0, 1], truncate_below=cut)
    return rh.Problem(margin, inputs=inputs, **joining)


def by_quadrature(problem):
    """The second variable at which the margin changes sign, by bisection, for each value of the first."""
    low, high = np.full(len(SCORES), -9.0), np.full(len(SCORES), 9.0)
    for _ in range(45):
        middle = (low + high) / 2
        is_safe = problem.evaluate(np.column_stack([SCORES, middle])) > 0
        low, high = np.where(is_safe, middle, low), np.where(is_safe, high, middle)
    return float(np.trapezoid(stats.norm.pdf(SCORES) * ndtr(-low), SCORES))


def table(result, *keys):
    return np.array([[result.sensitivity[name][key] for key in keys] for name in "RS"])


@pytest.mark.parametrize(
    ("kinds", "settings", "options"),
    [
        (("lognormal", "gumbel"), {}, {"max_calls": 80}),
        (("lognormal", "gumbel"), {}, {"method": "sus", "samples": 4000}),
        (("weibull", "gamma"), {}, {}),
        (("normal", "gumbel"), {"cut": 7.5}, {}),
        (("lognormal", "lognormal"), {"correlation": {("R", "S"): -0.6}}, {"rel_error": 0.01}),
        (("normal", "gumbel"), {"rank_correlation": {("R", "S"): 0.4}}, {}),
        (("lognormal", "gumbel"), {"copula": {("R", "S"): {"family": "clayton", "tau": 0.3}}}, {}),
    ],
)
def test_derivatives_are_those_of_the_exact_probability(kinds, settings, options):
    result = rh.estimate(problem_with(MOMENTS, kinds, **settings), seed=1, **options)
    exact = differences(lambda moments: by_quadrature(problem_with(moments, kinds, **settings)))
    errors = table(result, "mean_error", "std_error")
    assert np.all(np.abs(table(result, "mean", "std") - exact) < 4 * errors)
    assert np.all(errors[1] < 0.25 * np.abs(exact[1]))  # so that the check can fail


def test_form_is_exact_for_correlated_normals():
    def exact(moments):
        (r, s), (a, b) = moments.T
        return ndtr((s - r) / math.sqrt(a * a + b * b - 2 * 0.3 * a * b))

    result = rh.estimate(problem_with(MOMENTS, ("normal", "normal"), correlation={("R", "S"): 0.3}), "form")
    np.testing.assert_allclose(table(result, "mean", "std"), differences(exact), rtol=1e-3)
    assert result.sensitivity["S"]["design_ratio"] == pytest.approx(result.design_point["S"] / 4)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_standard_normal_inputs(method):
    entry = rh.estimate(rh.Problem(lambda u: 3 - u[:, 1], dim=3), method, seed=1).sensitivity["u1"]
    for key, exact in ("mean", stats.norm.pdf(3)), ("std", 3 * stats.norm.pdf(3)):
        assert abs(entry[key] - exact) < (4 * entry[f"{key}_error"] if method == "auto" else 1e-6)


def test_where_there_is_no_derivative_it_says_why(folder):
    inputs = {
        "newer": stats.Normal(mu=0, sigma=1),
        "uniform": stats.uniform(0, 1),
        "exponential": stats.expon(),
        "count": stats.binom(2, 0.5),
        "heavy": stats.cauchy(0, 1e-6),
        "conditional": rh.distribution("normal", mean="uniform", std=1),
        "field": rh.RandomField(np.linspace(0, 1, 3), length=1),
    }
    result = rh.estimate(rh.Problem(lambda x: 8 - x.sum(axis=1), inputs=inputs), "mc", samples=5000, seed=1)
    result.save("r.npz")
    found = rh.Result.load("r.npz").sensitivity
    assert found.pop("newer")["mean"] > 0
    causes = {"uniform": "bound", "exponential": "bound", "count": "discrete", "heavy": "no finite", "field": "field"}
    for name, cause in (causes | {"conditional": "conditional"}).items():
        assert cause in found[name]["reason"]
        assert all(math.isnan(found[name][key]) for key in ("mean", "std", "mean_error", "std_error"))


def test_from_the_command_line_and_from_a_job(folder, capfd):
    _, out, _ = command(capfd, "estimate", "oscillator", "--seed", 1, "--sensitivity", "--store", "s.zarr")
    lines = out.partition("\n\n")[2]
    assert "dP/d(mean)" in lines and "force" in lines
    assert command(capfd, "summary", "s.zarr", "--sensitivity")[1] == lines
    write("job.toml", 'problem = "oscillator"\nmethod = "auto"\nrepetitions = 2\ncluster.kind = "serial"')
    command(capfd, "run", "job.toml")
    ((_, (first, *_)),) = map(
        dict.values, json.loads(command(capfd, "summary", "results/job.zarr", "--sensitivity", "--json")[1])
    )
    assert first["name"] == "force" and first["mean"] > 0
