import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarehpc as rh


def test_many_declared_components_need_no_survey():
    problem = rh.Problem(lambda u: 4 - u, dim=60, system="series")
    result = rh.estimate(problem, seed=0)
    assert [step["step"] for step in result.history][:3] == ["explore", "planes", "importance"]
    assert abs(math.log(result.probability / -math.expm1(60 * stats.norm.logcdf(4)))) < 4.5 * result.cov
    assert result.calls < 8000


@pytest.mark.slow
def test_a_component_with_no_slope_at_the_origin_is_not_lost():
    def g(u):
        return np.column_stack([4.5 - u[:, 1:], 3.6**2 - (u[:, 0] - 0.025) ** 2])

    result = rh.estimate(rh.Problem(g, dim=31, system="series"), seed=0)
    answer = 30 * stats.norm.sf(4.5) + stats.norm.sf(3.625) + stats.norm.sf(3.575)
    assert abs(math.log(result.probability / answer)) < 4.5 * result.cov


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
    assert "give up" not in [step["step"] for step in result.history]
    for one in result, other:
        assert abs(math.log(one.probability / problem.reference)) < 4.5 * one.cov
