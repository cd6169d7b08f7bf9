"""A changed question learns from all the solves of its solver."""

import os

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from frames import INPUTS, SOLVES, STORE, assert_are_solves_of, inherited, outputs_at, problem, sample
from rarehpc.estimators.methods import find_question
from rarehpc.model.portable import Model

pytestmark = pytest.mark.usefixtures("folder")


def test_solves_are_converted_to_other_limits_distributions_and_dependence():
    sample(problem())
    wind = rh.distribution("normal", mean="lateral / 10", std=1)
    changed = [
        problem({"slow": "0.3 - period", "peak": "500 - max(history)"}),
        problem(inputs={"fc": rh.distribution("normal", mean=33, std=6)}),
        problem(inputs={"span": rh.distribution("normal", mean=4.1, std=0.1)}),
        problem(inputs={"lateral": rh.distribution("uniform", loc=10, scale=10)}),
        problem({"strength": "shear - lateral - wind"}, inputs={"wind": wind}),
        problem(correlation={("fc", "lateral"): 0.5, ("fc", "fy"): 0.3}),
    ]
    for one in changed:
        before = len(SOLVES)
        (solves,) = inherited(one).solves
        assert len(SOLVES) == before
        assert tuple(solves.outputs) == Model(one).shape.limits.outputs
        assert_are_solves_of(one, solves, 30)


def test_solves_that_the_solver_would_not_get_are_left_out():
    sample(problem())
    sample(problem(inputs={"span": 5.0}), samples=10)
    narrow = problem(inputs={"fy": rh.distribution("uniform", loc=380, scale=40)})
    inside = rh.open_solves(STORE, case=0).fy.between(380, 420).sum()
    assert 0 < inside < 30
    assert_are_solves_of(narrow, inherited(narrow).solves[0], inside)
    assert inherited(problem()).left_out == ("10 at other values of span",)
    assert "40 without an output sheer (they have shear" in inherited(problem({"typo": "sheer - 1"})).left_out[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("over", "values", "count"), [("span", [3.5, 4.5], 30), ("span", [3.5, 6], 40), ("fc.mean", [35, 40], 30)]
)
def test_a_curve_gets_the_solves_in_its_range(over, values, count):
    sample(problem())
    sample(problem(inputs={"span": 5.0}), samples=10)
    method = find_question("curve", {"values": values, "over": over}, {"max_calls": 50})
    (solves,) = inherited(problem(), method).solves
    assert_are_solves_of(Model(problem(), method.options.variation).problem, solves, count)


@pytest.mark.slow
def test_all_solves_of_a_curve_over_what_the_solver_does_not_see_count():
    limits = {"sway": "allowed - drift"}
    rh.curve(problem(limits, inputs={"allowed": 0.03}), [0.02, 0.025], "allowed", max_calls=25, seed=1, store=STORE)
    count = len(rh.open_solves(STORE).drop_duplicates(["fc", "fy"]))
    assert_are_solves_of(problem(), inherited(problem()).solves[0], count)


def test_a_field_is_known_by_its_terms():
    def soil(stiffness):
        return {"settlement": 1 / stiffness.mean()}

    def ground(length=0.5, mean=0.5):
        marginal = rh.distribution("lognormal", mean=1, cov=0.2)
        field = rh.RandomField(np.linspace(0, 1, 9), length=length, terms=3, marginal=marginal)
        inputs = {"load": rh.distribution("normal", mean=mean, std=0.1), "stiffness": field}
        return rh.Problem(rh.Solver(soil), inputs=inputs, limits={"g": "1 - load * settlement"})

    sample(ground())
    assert_are_solves_of(ground(mean=0.6), inherited(ground(mean=0.6)).solves[0], 30)
    assert inherited(ground(length=0.2)).left_out == ("30 with another field stiffness",)


def test_each_level_gets_its_own_solves():
    def beam(fc, cells):
        return {"shear": fc * (1 + 1 / cells)}

    def on_levels(*cells):
        levels = [rh.Level(rh.Solver(beam), cost=count, inputs={"cells": count}) for count in cells]
        return rh.Problem(levels=levels, inputs={"fc": INPUTS["fc"], "cells": 1.0}, limits={"a": "shear - 30"})

    rh.estimate(on_levels(2, 8), "mlsus", samples=20, seed=1, store=STORE)
    counts = rh.open_solves(STORE).drop_duplicates(["fc", "cells"]).groupby("cells").size()
    coarse, middle = inherited(on_levels(2, 8, 32)).solves
    assert (coarse.level, middle.level) == (0, 1)
    assert_are_solves_of(on_levels(2, 8, 32), coarse, counts[2])
    assert_are_solves_of(on_levels(2, 8, 32), middle, counts[8])


def weak_gives_nan(fc, fy, span):
    return outputs_at(fc, fy, span) if fc > 26 else np.nan


def weak_raises(fc, fy, span):
    if fc <= 26:
        raise RuntimeError("collapse")
    return outputs_at(fc, fy, span)


@pytest.mark.parametrize(
    ("solver", "before", "now", "stand_in"),
    [
        (weak_gives_nan, ("fail", "raise"), ("fail", "missing"), -np.inf),
        (weak_gives_nan, ("fail", "raise"), ("safe", "fail"), np.inf),
        (weak_gives_nan, ("fail", "raise"), ("missing", "fail"), None),
        (weak_raises, ("raise", "bound"), ("raise", "bound"), -np.inf),
        (weak_raises, ("raise", "bound"), ("fail", "missing"), None),
    ],
)
def test_solves_without_a_value_count_as_the_question_now_says(solver, before, now, stand_in):
    def frame(limits, on_nan, on_error):
        return rh.Problem(rh.Solver(solver, on_error=on_error), inputs=INPUTS, limits=limits, on_nan=on_nan)

    sample(frame({"sway": "0.03 - drift"}, *before))
    is_weak = rh.open_solves(STORE).fc <= 26
    weak = int(is_weak.sum())
    (solves,) = inherited(frame({"sway": "0.02 - drift", "slow": "1 - period"}, *now)).solves
    assert weak > 0 and np.isfinite(solves.components).all(axis=1).sum() == np.sum(~is_weak)
    assert solves.components[~np.isfinite(solves.components)].tolist() == ([stand_in] * 2 * weak if stand_in else [])


def test_the_solves_of_an_outage_do_not_pass_for_failures():
    def licensed(fc, fy, span):
        return np.nan if os.environ.get("IS_DOWN") and fc > 26 else outputs_at(fc, fy, span)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IS_DOWN", "yes")
        sample(problem(solver=licensed, on_nan="fail"), samples=20)
    assert np.isinf(rh.open_solves(STORE).g).any()
    sample(problem(solver=licensed, on_nan="fail"), samples=20)
    (solves,) = inherited(problem({"sway": "0.02 - drift"}, solver=licensed, on_nan="fail")).solves
    assert np.isfinite(solves.components).all() and len(solves.points) == 20


@pytest.mark.slow
def test_a_changed_question_keeps_a_region_of_collapse():
    def collapsing(limit):
        solver = rh.Solver(lambda a, b, c: {"load": a + b} if c < 3 else np.nan)
        return rh.Problem(solver, inputs=dict.fromkeys("abc", stats.norm()), limits={"g": limit}, on_nan="fail")

    rh.estimate(collapsing("6 - load"), max_calls=150, seed=1, store=STORE)
    for max_calls in 0, 50:  # the limit alone gives 4e-7
        low, high = rh.estimate(collapsing("7 - load"), max_calls=max_calls, store=STORE).interval
        assert low < stats.norm.sf(3) < high


@pytest.mark.slow
def test_a_changed_question_learns_without_a_budget_and_is_then_stored():
    rh.estimate(problem({"sway": "0.025 - drift"}), max_calls=60, seed=1, store=STORE)
    changed = problem({"sway": "0.024 - drift"})
    result = rh.estimate(changed, store=STORE)
    assert result.status == "converged" and result.calls <= 50
    before = len(SOLVES)
    assert rh.estimate(changed, store=STORE) == result and len(SOLVES) == before
    assert rh.estimate(changed, store=STORE, learn=False, rel_error=0.2).calls > 400


def test_another_seed_alone_does_not_start_to_learn():
    first, second = (
        rh.estimate(problem({"sway": "0.015 - drift"}), rel_error=0.3, seed=seed, store=STORE) for seed in (1, 2)
    )
    assert first.predictions is None and second.predictions is None and second.calls >= 400


def test_beside_collapses_a_curve_gets_the_solves_along_its_whole_range():
    frame = problem(solver=weak_gives_nan, on_nan="fail")
    sample(frame)
    method = find_question("curve", {"values": [120, 150], "over": "lateral.mean"}, {"max_calls": 50})
    (solves,) = inherited(frame, method).solves
    assert set(solves.points[:, -1]) == {-1, -0.5, 0, 0.5, 1}
    assert_are_solves_of(Model(frame, method.options.variation).problem, solves, 30)
