import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rarehpc as rh
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.gaussian_process import GaussianProcess
from rarehpc.surrogates.input_table import tabulated
from rarehpc.surrogates.model import Data
from rarehpc.surrogates.regression import GaussianRegressor
from rarehpc.surrogates.tuning import Tuning
from rarehpc.surrogates.warp import Warp

INPUTS = {"a": stats.gamma(3), "limit": 2.0, "b": stats.gumbel_r(5), "c": stats.lognorm(0.3)}


def fitted(g, count, dim=3, to_physical=None):
    points, features = np.random.default_rng(0).standard_normal((count, dim)), Features(dim, to_physical)
    return GaussianRegressor()(Data(features, points, g(points).reshape(count, -1)))


@given(st.sampled_from([-1, 1]), st.floats(-25, 8), st.floats(-6, 10), st.floats(1e-9, 1e9))
def test_a_warp_keeps_order_and_sign_also_beyond_the_fitted_values(side, log_shift, log_squeeze, unit):
    warp = Warp.of(unit * np.array([[-0.5], [3.0]]), np.array([unit]), side, log_shift, log_squeeze)
    values = unit * np.array([-100, -0.5, -0.1, 0, 0.1, 3, 100])
    assert (np.diff(warp(values)) > 0).all()
    assert (np.sign(warp(values)) == np.sign(values)).all()
    inner, step = values[[2, 4]], 1e-6 * unit
    slopes = (warp(inner + step) - warp(inner - step)) / (2 * step)
    np.testing.assert_allclose(np.exp(warp.with_log_slopes(inner)[1]), slopes, rtol=1e-4)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_likelihoods_gradient_is_that_of_its_values(outputs):
    rng, features = np.random.default_rng(0), Features(3, rh.Problem(np.sum, inputs=INPUTS).to_physical)
    points = 2 * rng.standard_normal((25, 3))
    values = np.sin(points[:, :outputs]) + points[:, 1:2] ** 2 - 1
    tuning = Tuning(features, features(points), values, np.ones(outputs), is_warped=True)
    settings = tuning.first_guess()
    settings += 0.3 * rng.standard_normal(len(settings)) * (np.arange(len(settings)) != len(settings) - 3)
    differences = [
        (tuning.loss(settings + step)[0] - tuning.loss(settings - step)[0]) / 2e-4
        for step in 1e-4 * np.eye(len(settings))
    ]
    np.testing.assert_allclose(tuning.loss(settings)[1], differences, atol=2e-3, rtol=1e-3)


def test_leaving_a_solve_out_is_the_same_as_fitting_without_it():
    features, points = Features(2, None), np.random.default_rng(0).standard_normal((15, 2))
    described, values = features(points), np.cos(points[:, :1] * points[:, 1:])
    tuning = Tuning(features, described, values, np.ones(1), is_warped=False)
    kernel = tuning.kernel(tuning.first_guess())
    alone = GaussianProcess(kernel, described[1:], values[1:]).predict(described[:1])[0]
    assert GaussianProcess(kernel, described, values).left_out()[0][0, 0] == pytest.approx(alone[0, 0])


@pytest.mark.parametrize(
    "g",
    [
        lambda u: 2 - np.exp(u @ [0.8, -0.6, 0.3]),
        lambda u: 1e-9 * (1 - u[:, 0] + 0.3 * np.sin(2 * u[:, 1] - 2 * u[:, 2])),
        lambda u: np.column_stack([1 - u[:, 0] ** 2, np.exp(u[:, 1]) - 0.5]),
        lambda u: 1 - u @ np.random.default_rng(1).standard_normal((3, 12)),
    ],
    ids=["product", "ridge", "two components", "many components"],
)
def test_it_learns_the_signs_and_knows_its_error(g):
    regression = fitted(g, 60)
    points = np.random.default_rng(1).standard_normal((1000, 3))
    prediction, values = regression.predict(points), g(points).reshape(1000, -1)
    assert np.mean((prediction.means <= 0) != (values <= 0)) < 0.02
    assert np.mean(np.abs(prediction.means - regression.warped(values)) > 4 * prediction.deviations) < 0.05


def test_a_sum_of_skewed_inputs_takes_few_more_solves_than_inputs():
    problem = rh.Problem(lambda x: 35 - x.sum(axis=1), inputs={f"x{k}": stats.expon() for k in range(30)})
    regression = fitted(problem.evaluate, 90, 30, problem.to_physical)
    points = np.random.default_rng(1).standard_normal((1000, 30))
    assert np.mean((regression.predict(points).means[:, 0] <= 0) != (problem.evaluate(points) <= 0)) < 0.01


def test_no_table_stands_in_where_an_input_mixes_several_scores():
    def exact(u):
        return np.column_stack([u[:, 0], u[:, 1] * np.exp(u[:, 0])])

    assert tabulated(exact, 2) is exact


@pytest.mark.parametrize("correlation", [None, {("a", "b"): 0.5}])
def test_a_table_stands_in_for_independent_and_correlated_inputs(correlation):
    exact = rh.Problem(np.sum, inputs=INPUTS, correlation=correlation).to_physical
    quick, points = tabulated(exact, 3), 2 * np.random.default_rng(1).standard_normal((200, 3))
    assert quick is not exact
    np.testing.assert_allclose(quick(points), exact(points), rtol=1e-4, atol=1e-6)
