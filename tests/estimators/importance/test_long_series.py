import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarehpc as rh
from rarehpc.estimators.importance.history_model import HistoryModel
from rarehpc.estimators.importance.tangent_planes import TangentPlanes
from rarehpc.estimators.protocol import answered

STEPS = 60
LAYOUTS = {
    "one history": lambda first, _: 4 - first,
    "one after the other": lambda first, second: 4 - np.hstack([first, second]),
    "step by step": lambda first, second: 4 - np.dstack([first, second]).reshape(len(first), -1),
    "either side": lambda first, _: 4 - np.abs(first),
}


def motion(u, frequency):
    """Of a hardening spring."""
    x, velocity, history = 0.0, 0.0, []
    for force in u.T:
        velocity = 0.93 * velocity + 0.4 * frequency * force - frequency**2 * x * (1 + 0.03 * x * x)
        history.append(x := x + velocity)
    return np.column_stack(history)


def steps_of(result):
    return [step["step"] for step in result.history]


def is_near(result, answer):
    return abs(math.log(result.probability / answer)) < 4.5 * result.cov


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_surrogate_predicts_histories_far_better_than_their_planes(layout):
    def g(u):
        return LAYOUTS[layout](motion(u, 0.35), motion(u, 0.5))

    rng = np.random.default_rng(0)
    planes = answered(TangentPlanes.measure(g(np.zeros((1, STEPS)))[0], 0.1 * rng.standard_normal(STEPS), 0), g)
    seen, unseen = np.split(planes.shortened(3 * rng.standard_normal((60, STEPS))), 2)
    error = np.abs(HistoryModel(planes, seen, g(seen)).components(unseen) - g(unseen)).mean()
    assert planes.is_two_sided == (layout == "either side")
    assert error < 0.1 * np.abs(planes.components(planes.slopes @ unseen.T) - g(unseen)).mean()


@pytest.mark.parametrize(("g", "sides"), [(lambda u: 4 - u, 1), (lambda u: 4 - np.abs(u), 2)])
def test_many_declared_components_take_few_solves_more_than_their_planes(g, sides):
    result = rh.estimate(rh.Problem(g, dim=60, system="series"), seed=0)
    assert steps_of(result)[:3] == ["planes", "scout", "importance"]
    assert is_near(result, 1 - (1 - sides * stats.norm.sf(4)) ** 60)
    assert result.calls < 400


def test_what_the_surrogate_cannot_learn_is_corrected_by_solves():
    bend = 0.05  # the planes alone are 26 % low

    def g(u):
        return 4.5 - u[:, :30] - bend * u[:, 30:] ** 2

    each = integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf(4.5 - bend * z * z), -12, 12)[0]
    problem = rh.Problem(g, dim=60, system="series")
    ratios = [rh.estimate(problem, seed=seed).probability / (30 * each) for seed in range(8)]
    assert abs(np.mean(ratios) - 1) < 4.5 * 0.05 / math.sqrt(8)


def test_components_that_never_fail_and_far_solves_without_a_value_do_no_harm():
    def g(u):
        components = np.column_stack([4 - u, np.full(len(u), np.inf)])
        return np.where(np.linalg.norm(u, axis=1, keepdims=True) > 17, np.nan, components)

    result = rh.estimate(rh.Problem(g, dim=40, system="series"), seed=0)
    assert is_near(result, 1 - stats.norm.cdf(4) ** 40)


@pytest.mark.slow
def test_a_component_with_no_slope_at_the_origin_is_not_lost():
    def g(u):
        return np.column_stack([4.5 - u[:, 1:], 3.6**2 - (u[:, 0] - 0.025) ** 2])

    result = rh.estimate(rh.Problem(g, dim=31, system="series"), rel_error=0.1, seed=0)
    assert is_near(result, 30 * stats.norm.sf(4.5) + stats.norm.sf(3.625) + stats.norm.sf(3.575))


def test_the_oscillators_steps_follow_its_equation():
    problem, u = rh.load_problem("first-passage"), 2 * np.random.default_rng(0).standard_normal(300)
    omega, state, highest = 2 * math.pi, [0.0, 0.0], 0.0
    for force in math.sqrt(4 * 0.05 * omega**3 / 0.05) * u:

        def rates(_, state, force=force):
            return state[1], force - 0.1 * omega * state[1] - omega**2 * (state[0] + 0.02 * state[0] ** 3)

        state = integrate.solve_ivp(rates, (0, 0.05), state, rtol=1e-8).y[:, -1]
        highest = max(highest, state[0])
    assert problem.evaluate(u)[0] == pytest.approx(4.5 - highest, abs=0.02)


@pytest.mark.slow
def test_first_passage_agrees_with_its_reference_and_with_subset_simulation():
    problem = rh.load_problem("first-passage")
    result, other = rh.estimate(problem, seed=0), rh.estimate(problem, "sus", samples=20_000, seed=0)
    assert result.calls < 3000
    assert is_near(result, problem.reference) and is_near(other, problem.reference)
