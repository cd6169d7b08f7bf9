import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from learning_parts import state
from rarehpc.estimators.active_learning.schedule import schedule_for
from rarehpc.estimators.budget import Budget, Goal


def schedule_at(max_calls, spent, batch=None):
    budget = Budget(Goal(max_calls=max_calls))
    budget.spent = spent
    return schedule_for(budget, dim=5, batch=batch)


@given(st.integers(12, 5000), st.floats(0, 1), st.integers(0, 99), st.sampled_from([None, 7, 64]))
def test_a_round_leaves_a_quarter_of_the_budget_for_the_estimate(max_calls, share, missing, batch):
    schedule = schedule_at(max_calls, spent := int(share * max_calls), batch)
    if schedule.calls_for_learning:
        count, far = schedule.round_sizes(spent, state(missing_exploration=missing))
        assert count >= 1 and far >= 0
        assert spent + max(count + far, 1 + schedule.most_follow_ups(count + far)) <= 0.75 * max_calls


def test_the_last_estimate_of_a_small_budget_takes_all_that_is_left():
    assert schedule_at(150, 112).correction_sizes(np.array([15.0]), state()) == [38]
    assert schedule_at(1000, 112).correction_sizes(np.array([15.0]), state()) == [20]


def test_a_long_estimate_goes_in_steps_and_no_level_gets_more_than_the_one_before():
    sizes = schedule_at(10**6, 100).correction_sizes(np.array([500.0, 1000.0]), state(correction_cost=1000.0))
    assert sizes == [50, 50]


def test_with_a_batch_every_size_is_a_multiple_of_it():
    schedule = schedule_at(10**6, 0, batch=16)
    sizes = sum(schedule.design_sizes(7, 20)), sum(schedule.round_sizes(40, state(missing_exploration=9)))
    assert (*sizes, *schedule.correction_sizes(np.array([40.0]), state())) == (32, 16, 48)


def test_a_smaller_error_buys_a_stricter_check():
    usual, strict = (schedule_for(Budget(Goal(rel_error=error)), dim=5, batch=None) for error in (0.05, 0.01))
    assert (usual.smallest_correction, strict.smallest_correction) == (20, 100)
    assert (usual.coverage, strict.coverage) == (0.9, 0.98)
