import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import rarehpc as rh

BENT = rh.Problem(lambda u: 3.5 - u[:, 0] + 0.1 * u[:, 1] ** 2, 2)
EXACT = stats.norm.expect(lambda v: stats.norm.sf(3.5 + 0.1 * v**2))


@pytest.mark.parametrize(
    "model",
    [
        GaussianProcessRegressor(RBF(20), optimizer=None, normalize_y=True),
        make_pipeline(PolynomialFeatures(2), BayesianRidge()),
        make_pipeline(PolynomialFeatures(2), LinearRegression()),
    ],
    ids=["process", "pipeline", "no deviation"],
)
def test_a_regressor_of_scikit_learn_is_the_surrogate_and_stays_as_it_was(model):
    before = set(vars(model[-1] if hasattr(model, "steps") else model))
    result = rh.estimate(BENT, surrogate=model, max_calls=100, seed=0)
    assert result.status == "converged" and abs(np.log(result.probability / EXACT)) < 4 * result.cov
    assert set(vars(model[-1] if hasattr(model, "steps") else model)) == before


def test_it_serves_each_component_and_each_value_of_a_curve():
    system = rh.Problem(lambda u: 4 - u, 2, system="series")
    curve = rh.curve(system, [0, 1], surrogate=LinearRegression(), max_calls=100, seed=0)
    assert np.all(np.abs(np.log(curve.probability / (2 * stats.norm.sf([4, 3])))) < 4 * curve.cov)


@pytest.mark.slow
def test_a_seed_repeats_a_run_with_a_random_regressor_and_another_regressor_is_another_case(folder):
    first, again = (rh.estimate(BENT, surrogate=ExtraTreesRegressor(5), max_calls=40, seed=0) for _ in range(2))
    assert first.probability == again.probability
    for trees in 5, 5, 6:
        rh.estimate(BENT, surrogate=ExtraTreesRegressor(trees), max_calls=40, seed=0, store="s.zarr")
    assert rh.open_results("s.zarr").sizes["case"] == 2


class Broken:
    def fit(self, u, y):
        pass

    def predict(self, u, return_std=False):
        return np.zeros(3), np.ones(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": LinearRegression}, r"object with fit\(u, y\)"),
        ({"surrogate": Broken()}, "surrogate: its prediction.*for each row"),
        ({"surrogate": LinearRegression(), "learn": False}, "no use with learn"),
    ],
)
def test_what_is_no_surrogate_is_refused(options, message):
    with pytest.raises(rh.InputError, match=message):
        rh.estimate(BENT, seed=0, **options)
