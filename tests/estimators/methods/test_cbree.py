import math

import numpy as np
import pytest

import rarehpc as rh
from rarehpc.sampling.step_control import StepControl, midpoint_gap
from support import assert_mean_is, repeat


def steps(result, figure):
    return np.array([step[figure] for step in result.history if step["step"] == "consensus"])


@pytest.mark.parametrize(
    ("name", "settings", "options"),
    [
        ("oscillator", {}, {}),
        ("flow-rate", {}, {"family": "gaussian"}),
        ("linear", {"dim": 2}, {"family": "gaussian", "indicator": "algebraic"}),
        ("linear", {"dim": 50}, {}),
    ],
)
def test_the_problems_of_the_paper(name, settings, options):
    problem = rh.load_problem(name, **settings)
    assert_mean_is(repeat(problem, "cbree", 10, **options), problem.reference, allowed_bias=0.01)


def test_the_midpoint_gap_is_the_local_error_of_two_euler_steps():
    """On x' = -a (x - pull) with pull = t, the midpoint rule is exact."""
    for rate, step in [(1, 0.01), (2, 0.3), (1, 5.0)]:
        decay = math.exp(-rate * step)
        euler = decay**2 * 0.7 + (1 - decay) * step
        exact = decay**2 * (0.7 + 1 / rate) + 2 * step - 1 / rate
        assert midpoint_gap(np.array(rate * step), np.array(0.0), np.array(step)) == pytest.approx(exact - euler)


def test_the_first_step_is_the_smaller_of_the_two_guesses():
    moments, pull = np.array([[0.0], [1.0]]), np.array([[0.1], [1.0]])
    control = StepControl(moments, pull, tolerance=1)
    trial = control.step
    control.start(moments + trial * (pull - moments), pull)
    assert control.step == pytest.approx(math.sqrt(0.01 / (0.1 / math.sqrt(2))))
    assert control.step < 100 * trial


def test_a_tighter_tolerance_takes_shorter_steps_which_bound_the_growth_of_s():
    problem = rh.load_problem("convex")
    loose, tight = (rh.estimate(problem, "cbree", seed=1, step_tolerance=one, lipschitz=0.5) for one in (1, 0.01))
    assert np.median(steps(tight, "step_size")) < np.median(steps(loose, "step_size"))
    assert np.all(np.diff(steps(tight, "s"), prepend=0) <= 0.5 * steps(tight, "step_size") * (1 + 1e-9))
    assert np.all(np.diff(steps(tight, "step_size"))[::2] == 0)


def test_the_divergence_check_ends_a_run_whose_target_is_out_of_reach():
    problem, options = rh.load_problem("convex"), {"seed": 1, "target_cov": 0.3, "max_steps": 60}
    checked, unchecked = (rh.estimate(problem, "cbree", window=window, **options) for window in (2, 0))
    assert (checked.status, checked.history[-2]["step"]) == ("converged", "divergence")
    assert unchecked.status == "stalled"
