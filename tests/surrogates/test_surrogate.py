import numpy as np
import pytest

import rarehpc as rh
from learning_parts import knowledge_of, plane, solved_by
from rarehpc.estimators.active_learning.solving import solve
from rarehpc.surrogates.calibration import Calibration
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.regression import GaussianRegressor
from rarehpc.surrogates.surrogate import Surrogate
from support import hierarchy

POINTS = np.random.default_rng(1).standard_normal((200, 4))


def test_deviations_grow_with_the_latest_errors_and_get_no_credit_for_small_ones():
    tested, size = Calibration().after(np.full(24, -3.0))
    assert (Calibration().factor, tested.factor, size) == (1.5, 3, 2)
    assert tested.after(np.full(24, 0.1))[0].factor == 1


def test_many_right_signs_lower_the_deviations_that_a_cliff_has_raised():
    rng = np.random.default_rng(0)
    margins = np.abs(2 * rng.standard_normal(1000))
    margins *= np.sign(margins + rng.standard_normal(1000))  # as with deviations that are right
    assert 0.8 < Calibration().after(np.full(1000, 2.5), margins)[0].factor < 1.3


def test_a_fit_is_frozen_and_the_next_inherits_its_calibration():
    knowledge, bent = knowledge_of(plane(3, 4)), rh.Problem(lambda u: 3 - u[:, 0] + 0.1 * np.sin(u[:, 1]), 4)
    training, fitted = knowledge.training, knowledge.surrogate
    before = fitted.values(POINTS)
    solved_by(bent, solve(training, rows := training.add(POINTS[:20]), 0))
    tested, residual = fitted.tested(training, rows)
    refitted = Surrogate([0], Features(4, None), GaussianRegressor()).fit(training, previous=tested)
    np.testing.assert_array_equal(fitted.values(POINTS), before)
    assert residual > 3 and refitted.calibrations[0].factor > fitted.calibrations[0].factor


def test_with_levels_it_predicts_the_finest_and_is_surer_after_each_coarse_solve():
    problem = hierarchy((2, 3, 4))
    fitted = knowledge_of(problem, levels=(0, 1, 2)).surrogate
    (phases,) = fitted.predict(POINTS)
    assert fitted.first.unwarped(phases[0].means)[:, 0] == pytest.approx(problem.evaluate(POINTS), abs=0.02)
    assert np.all(phases[0].deviations >= phases[1].deviations)


def test_an_infinite_value_is_fitted_only_if_its_sign_would_come_out_wrong():
    def with_infinite(is_infinite):
        return knowledge_of(rh.Problem(lambda u: np.where(is_infinite(u), -np.inf, 2 - u[:, 0]), 2), count=60).surrogate

    assert not with_infinite(lambda u: u[:, 0] > 2.5).infinite
    assert with_infinite(lambda u: u[:, 1] > 2.5).infinite
