import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, stats

import rarehpc as rh
from rarehpc.model.problem import to_standard
from support import write

WAVES = {"h": stats.weibull_min(1.5), "t": rh.distribution("lognormal", mean="4 + 0.8 * h", cov=0.1)}
CHAIN = WAVES | {
    "k": 2.0,
    "w": rh.distribution("weibull", mean=lambda x: x["t"] * x["k"], std="1 + h", truncate_below="k / 1000"),
    "v": rh.distribution("gamma", a="1 + w", scale=2),
}
CHAINED = rh.Problem(lambda x: x.sum(axis=1), inputs=CHAIN, gradient=np.ones_like)


def period_beyond(limit):
    def integrand(h):
        return WAVES["h"].pdf(h) * rh.distribution("lognormal", mean=4 + 0.8 * h, cov=0.1).sf(limit)

    heights = np.linspace(0, 14, 71)
    return integrate.simpson(list(map(integrand, heights)), x=heights)


def test_a_far_tail_matches_quadrature():
    exact = period_beyond(12.5)
    result = rh.estimate(rh.Problem(rh.Formula("12.5 - t"), inputs=WAVES), seed=1)
    assert exact < 1e-8 and result.probability == pytest.approx(exact, rel=4.5 * result.cov)
    assert result.design_point["t"] == pytest.approx(12.5, rel=0.03)


@given(arrays(float, (2, 4), elements=st.floats(-3.5, 7)))
def test_the_transform_inverts(u):
    assert to_standard(CHAINED, CHAINED.to_physical(u)) == pytest.approx(u, abs=1e-6)


def test_each_value_is_the_quantile_given_the_earlier_ones():
    h, t, _, w, v = CHAINED.to_physical([1.0, -2, 0.5, 6.5])[0]
    assert rh.distribution("lognormal", mean=4 + 0.8 * h, cov=0.1).cdf(t) == pytest.approx(stats.norm.cdf(-2))
    assert stats.gamma(1 + w, scale=2).sf(v) == pytest.approx(stats.norm.sf(6.5), rel=1e-6, abs=0)


def test_a_gradient_passes_through_the_parameters():
    u = np.array([0.5, 1, -1, 2])
    differences = (CHAINED.evaluate(u + 1e-3 * np.eye(4)) - CHAINED.evaluate(u - 1e-3 * np.eye(4))) / 2e-3
    assert CHAINED.evaluate_gradient(u)[0] == pytest.approx(differences, rel=1e-4)


@pytest.mark.parametrize("child", [{"mean": 3, "std": "a"}, {"loc": 3, "scale": "a"}])
def test_parameters_out_of_range_are_a_failed_solve(child):
    def problem(spread):
        inputs = {"a": stats.norm(0.5, spread), "b": rh.distribution("norm", **child)}
        return rh.Problem(lambda x: np.where(x[:, 1] > 0, x[:, 1] - 1.5, -1), inputs=inputs)

    assert rh.estimate(problem(0.09), "sus", seed=1).status == "converged"
    with pytest.raises(rh.ModelError, match=r"At a = -.*b has no distribution"):
        rh.estimate(problem(0.4), "sus", seed=1)


def test_a_discrete_one_is_admitted_to_be_doubtful():
    inputs = {"h": stats.uniform(), "b": rh.distribution("bernoulli", p="h / 10")}
    assert "depends on others" in rh.estimate(rh.Problem(rh.Formula("0.5 - b"), inputs=inputs), seed=1).warnings[0]


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        ("1 + later", "only inputs listed before t"),
        ("-h", "medians.*above the lower bound"),
        (lambda x: x["g"], "KeyError"),
    ],
)
def test_a_bad_parameter_is_explained(mean, message):
    inputs = {"h": stats.expon(), "t": rh.distribution("lognormal", mean=mean, cov=0.1), "later": 1}
    with pytest.raises(rh.InputError, match=message):
        rh.Problem(lambda x: x, inputs=inputs)


JOB = """
method = { name = "mc", samples = 4000 }
cluster.kind = "serial"

[problem]
formula = { left = "T - 5", right = "a - 0.1", spare = "b - 1" }
system = [["left", "right"], ["spare"]]
copula.a.b = { family = "clayton", tau = [0.3, 0.6] }
rank_correlation = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]

[problem.inputs]
H = { distribution = "exponential", mean = 1 }
T = { distribution = "normal", mean = "5 + 0 * H", std = "H" }
a = { distribution = "uniform", lower = 0, upper = 1 }
b = { distribution = "normal", mean = 0, std = 1, truncate_below = 2 }
"""


@pytest.mark.slow
def test_a_job_file_takes_them_as_data(folder):
    rh.run_study(write("job.toml", JOB), store="store.zarr", progress=False)
    found = np.ravel(rh.open_results("store.zarr")["probability"])
    assert found == pytest.approx([0.05, 0.05], abs=4.5 * np.sqrt(0.05 / 4000))
