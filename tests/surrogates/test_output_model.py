import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import solved_by
from rarehpc.estimators.active_learning.solving import solve
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.methods.auto import learning_parts
from rarehpc.model.problem import evaluate_components, shape_of
from rarehpc.surrogates.output_model import OutputModel
from rarehpc.surrogates.training_set import TrainingSet

INPUTS = {"load": stats.gumbel_r(3), "a": stats.norm(), "b": stats.lognorm(0.2), "size": 2.0}
TIMES = np.linspace(0, 10, 5000)
FRESH = np.random.default_rng(1).standard_normal((300, 3))


def frame(a, b, size):
    history = b * np.exp(0.2 * a) * np.sin(TIMES * (5 + 0.3 * a)) * np.exp(-((TIMES - 4 - a / 2) ** 2) / 9)
    return {"shear": size * b + 0.3 * a**2, "drift": np.array([a + b, b - a]), "history": history}


def learnt(limits, solver=frame, count=40, **more):
    problem = rh.Problem(rh.Solver(solver), inputs=INPUTS, limits=limits, **more)
    training = TrainingSet(shape_of(problem))
    solved_by(problem, solve(training, training.add(1.5 * np.random.default_rng(0).standard_normal((count, 3))), 0))
    model = learning_parts(training, [0], AutoOptions(), may_classify=False).surrogate.fit(training).first
    return model, model.predict(FRESH), evaluate_components(problem, FRESH)


def test_kinks_and_inputs_of_the_limits_need_no_learning():
    model, predicted, actual = learnt({"strength": "abs(shear - load) - floor(load)", "sway": "2 - max(drift)"})
    assert model.of_outputs.features.dim == 2
    np.testing.assert_allclose(model.unwarped(predicted.means), actual, atol=0.01)


@pytest.mark.parametrize("limit", ["2 - max(abs(history))", "1 - (drift[1] - drift[0])", "4 - sum(drift)"])
def test_a_limits_deviation_follows_from_those_of_its_outputs(limit):
    def rough(a, b, size):
        return frame(a, b, size) | {"drift": np.array([a + b, b - a]) + 0.1 * np.sin([70 * a, 90 * a])}

    model, predicted, actual = learnt({"only": limit}, rough, count=60)
    assert isinstance(model, OutputModel)
    assert np.std(model.unwarped(predicted.means) - actual) < 0.2  # the roughness alone leaves up to 0.1
    assert np.mean(np.abs(predicted.means - model.warped(actual)) > 4 * predicted.deviations) < 0.05


def test_a_limit_that_needs_all_of_a_long_output_is_learnt_directly():
    model, predicted, actual = learnt({"late": "1 - history[100] - a", "mean": "2 - mean(abs(history)) - b"})
    assert not isinstance(model, OutputModel)
    assert (np.std(model.unwarped(predicted.means) - actual, axis=0) < 0.1 * np.std(actual, axis=0)).all()


def test_so_is_one_that_fails_where_the_solver_has_no_outputs():
    def brittle(a, b):
        return {"shear": np.nan if a > 1.5 else 9 + b}

    model, _, _ = learnt({"strength": "shear - load"}, brittle, count=80, on_nan="fail")
    assert (model.predict(np.array([[0, 2.5, 0], [0, 0, 0]])).means[:, 0] <= 0).tolist() == [True, False]


def test_a_history_whose_peaks_move_through_the_blocks_is_learnt_as_a_whole():
    def swinging(a, b):
        return {"history": np.sin(TIMES * (1 + 0.1 * a)) * (3 + b)}

    model, predicted, actual = learnt({"sway": "5 - max(abs(history))"}, swinging)
    np.testing.assert_allclose(model.unwarped(predicted.means), actual, atol=0.05)
