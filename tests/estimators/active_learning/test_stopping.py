import pytest

from learning_parts import state
from rarehpc.estimators.active_learning.schedule import schedule_for
from rarehpc.estimators.active_learning.stopping import Decision, StoppingRule
from rarehpc.estimators.budget import Budget, Goal


def decided(history, max_calls=2_000_000, rule=None):
    budget = Budget(Goal(max_calls=max_calls))
    budget.spent = history[-1].calls
    return (rule or StoppingRule())(history, schedule_for(budget, dim=5, batch=None))


def test_it_estimates_once_that_is_cheap():
    assert decided([state()] * 3) is Decision.ESTIMATE


@pytest.mark.parametrize(
    "change",
    [
        {"correction_cost": 90.0},
        {"residual": 3.0},
        {"missing_exploration": 9},
        {"has_unexplained": True},
        {"has_failures": False},
    ],
)
def test_it_learns_on_while_something_is_open(change):
    assert decided([state(), state(), state(**change)]) is Decision.LEARN


def test_it_pays_more_for_an_estimate_once_learning_has_stalled():
    dear = state(correction_cost=150.0)
    assert decided([state(cost=50.0, correction_cost=160.0), dear, dear]) is Decision.ESTIMATE
    assert decided([state(cost=50.0, correction_cost=900.0), dear, dear]) is Decision.LEARN


def test_a_small_budget_is_spent_in_full():
    assert decided([state()] * 3, max_calls=200) is Decision.LEARN
    assert decided([state(calls=148)] * 3, max_calls=200) is Decision.ESTIMATE


def test_it_stops_learning_only_if_the_budget_has_room_for_the_other_method():
    hopeless = [state(cost=900.0, calls=900, correction_cost=1e5)] * 3
    assert (decided(hopeless), decided(hopeless, max_calls=3000)) == (Decision.STOP_LEARNING, Decision.LEARN)


def test_a_failure_that_stays_unexplained_ends_the_learning_and_a_new_goal_renews_the_patience():
    earlier, now = state(has_unexplained=True, goal=Goal(max_calls=150)), state(has_unexplained=True, calls=250)
    assert (decided([now] * 6), decided([earlier] * 5 + [now])) == (Decision.STOP_LEARNING, Decision.LEARN)


def test_lines_are_tried_where_a_surrogate_of_levels_stays_rough():
    rough, rule = [state(correction_cost=400.0, has_levels=True)] * 3, StoppingRule(may_try_lines=True)
    assert (decided(rough, rule=rule), decided(rough)) == (Decision.TRY_LINES, Decision.LEARN)


def test_a_budget_that_cannot_reach_the_accuracy_corrects_from_its_middle_once_the_guess_is_steady():
    rough = state(calls=80, correction_cost=5000.0)
    assert decided([rough] * 3, max_calls=150) is Decision.ESTIMATE
    assert decided([state(guess=1e-7), rough, rough], max_calls=150) is Decision.LEARN
