"""on_nan="missing"."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.estimators.methods import METHODS
from support import ROOT, assert_mean_is, repeat
from unruly import EXACT, INPUTS, is_unlucky


def plane(u):
    return 6 - u[:, 0] - u[:, 1]


def scattered(u, one_in=5):
    return np.array([is_unlucky(point, one_in) for point in u])


def without(is_missing, g=plane, on_nan="missing", **settings):
    return rh.Problem(lambda u: np.where(is_missing(u), np.nan, g(u)), inputs=INPUTS, on_nan=on_nan, **settings)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_goes_on_and_counts_them(method):
    def is_missing(u):
        seen.extend(scattered(u))
        return seen[-len(u) :]

    seen = []
    result = rh.estimate(without(is_missing, lambda u: plane(u) - 3), method, seed=1)
    error = abs(math.log(result.probability / ndtr(-3 / math.sqrt(2))))
    assert result.status == "converged" and error <= np.fmax(4.5 * result.cov, 0.02)
    assert f"no value in {sum(seen):,} of its solves" in result.warnings[-1] and result.calls == len(seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_missing", "g", "exact"),
    [
        (lambda u: scattered(u, 3), plane, EXACT),
        (lambda u: u[:, 3] > 0.8, plane, EXACT),
        (lambda u: u[:, 3] > 0.8, lambda u: 4 - u[:, :2].max(axis=1), 2 * ndtr(-4)),
    ],
    ids=["scattered", "a region", "a region across two modes"],
)
def test_there_is_no_bias_and_seldom_an_alarm(is_missing, g, exact):
    results = repeat(without(is_missing, g), "auto", 20)
    assert_mean_is(results, exact, allowed_bias=0.02)
    assert sum("Nothing shows" in result.warnings[-1] for result in results) >= 15


@pytest.mark.parametrize("max_calls", [2_000_000, pytest.param(150, marks=pytest.mark.slow)])
def test_solves_that_break_down_near_failure_are_warned_of(max_calls):
    result = rh.estimate(without(lambda u: scattered(u, 2) & (plane(u) < 1)), seed=1, max_calls=max_calls)
    assert "They are more frequent near failure" in result.warnings[-1]


def test_where_no_failure_has_a_value_the_advice_gives_a_bound():
    def is_missing(u):
        return plane(u) < 0.1

    assert '"bound" in place of "missing"' in rh.estimate(without(is_missing), seed=1).warnings[-1]
    low, high = rh.estimate(without(is_missing, on_nan="bound"), seed=1).interval
    assert low < EXACT < high < 3 * EXACT


def test_max_calls_holds_and_its_last_sample_counts():
    result = rh.estimate(without(scattered), seed=1, max_calls=7000, rel_error=0.01, learn=False)
    assert result.calls <= 7000 and abs(math.log(result.probability / EXACT)) < 4.5 * result.cov < 0.25


def test_a_model_without_any_value_ends_with_its_error():
    with pytest.raises(rh.ModelError, match="g returned NaN"):
        rh.estimate(without(lambda u: np.ones(len(u), bool)), seed=1)


def test_a_step_keeps_the_discrete_state():
    def g(x):
        return np.where(x[:, 2] > 0, np.nan, 6 - x[:, 0] - x[:, 1] - 6 * x[:, 4])

    problem = rh.Problem(g, inputs=INPUTS | {"accident": stats.bernoulli(1e-4)}, on_nan="missing")
    result = rh.estimate(problem, seed=1)
    assert abs(math.log(result.probability / (EXACT + 0.5e-4))) < 4.5 * result.cov


@pytest.mark.slow
def test_a_stored_run_goes_on_without_paying_twice(folder):
    options = {"seed": 1, "store": "a.zarr", "rel_error": 0.01, "learn": False}
    rh.estimate(without(scattered), max_calls=6000, **options)
    further = rh.estimate(without(scattered), max_calls=9000, **options)
    assert 6000 < further.calls == len(rh.open_solves("a.zarr")) <= 9000


@pytest.mark.slow
@pytest.mark.opensees
def test_a_pushover_that_does_not_always_converge_has_an_answer(folder, monkeypatch, capfd):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from simulators import opensees_pushover as model

    def strict(fc_lower, fc_upper, fc_beam, fy_lower, fy_upper, fy_beam, strain, crushing, cover, hardening, gravity):
        concrete, steel = (fc_lower, fc_upper, fc_beam), (fy_lower, fy_upper, fy_beam)
        found = model.pushover(*concrete, *steel, strain, crushing, cover, hardening, gravity)
        return {"shear": found["shear"] if found["converged"] else math.nan}

    problem = rh.Problem(rh.Solver(strict), inputs=model.INPUTS, limits=model.problem.limits, on_nan="missing")
    result = rh.estimate(problem, max_calls=300, seed=1, store="a.zarr")
    error = math.hypot(result.cov, model.REFERENCE_COV)
    assert abs(math.log(result.probability / model.problem.reference)) < 4 * error < 1
    without_value = rh.open_solves("a.zarr").g.isna().sum()
    assert f"no value in {without_value} of its solves" in " ".join(result.warnings)
    assert (
        "failed to converge" in Path("a.zarr/run/solver.log").read_text() and "converge" not in capfd.readouterr().err
    )
