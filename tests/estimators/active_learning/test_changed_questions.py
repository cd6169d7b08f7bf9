"""A solver's kept outputs make the next question cheap, and each limit gets its own probability."""

import shutil

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.errors import InputError

INPUTS = {"area": stats.lognorm(0.1), "force": stats.lognorm(0.2), "modulus": stats.lognorm(0.15)}
STRESS, STRETCH = np.hypot(0.1, 0.2), np.linalg.norm([0.1, 0.2, 0.15])  # deviations of the logarithms
LIMITS = {"yield": "2.5 - stress", "stretch": "3.2e-6 - stretch", "remote": "9 - stress"}


def bar(area, force, modulus):
    return {"stress": force / area, "stretch": 1e-6 * force / (area * modulus)}


def problem(limits=None, system=None, **inputs):
    return rh.Problem(rh.Solver(bar), inputs=INPUTS | inputs, limits=limits or {"yield": "2.5 - stress"}, system=system)


def tail(limit, deviation):
    return stats.norm.sf(np.log(limit) / deviation)


def is_near(found, exact):
    return abs(found.probability / exact - 1) < 4 * found.cov < 0.5


@pytest.fixture(scope="module")
def first_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "bar.zarr"
    rh.estimate(problem(), max_calls=150, seed=0, store=path)
    return path


@pytest.fixture
def store(first_store, tmp_path):
    return shutil.copytree(first_store, tmp_path / "bar.zarr")


@pytest.mark.parametrize(
    ("changed", "exact"),
    [
        (problem({"stretch": "3.2e-6 - stretch"}), tail(3.2, STRETCH)),
        (problem(force=stats.lognorm(0.25)), tail(2.5, np.hypot(0.1, 0.25))),
        (problem({"yield": "fy - stress"}, fy=stats.lognorm(0.1, scale=2.8)), tail(2.8, np.hypot(STRESS, 0.1))),
    ],
    ids=["limit", "distribution", "new input"],
)
def test_a_changed_question_converges_within_fifty_new_solves(changed, exact, store):
    result = rh.estimate(changed, max_calls=150, seed=1, store=store)
    assert (result.status, result.warnings) == ("converged", ()) and 0 < result.calls <= 50
    assert is_near(result, exact)


def yielding(a, b, c):
    return {"s": a + b + 3 * max(c - 2, 0) ** 2}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_widened_input_is_explored_where_the_kept_solves_stop_short(seed, tmp_path):
    def estimate(deviation, max_calls):
        inputs = {"a": stats.norm(), "b": stats.norm(), "c": stats.norm(0, deviation), "R": stats.norm(6, 0.5)}
        widened = rh.Problem(rh.Solver(yielding), inputs=inputs, limits={"g": "R - s"})
        return rh.estimate(widened, max_calls=max_calls, seed=seed, store=tmp_path / "s.zarr")

    estimate(0.3, 100)
    assert is_near(estimate(1.0, 150), stats.norm.expect(lambda c: stats.norm.sf((6 - yielding(0, 0, c)["s"]) / 1.5)))


def test_with_no_calls_the_answer_is_unchecked(store):
    result = rh.estimate(problem({"yield": "2.7 - stress"}), max_calls=0, seed=1, store=store)
    assert (result.status, result.calls, len(rh.open_solves(store))) == ("unchecked", 0, 150)
    assert result.probability == pytest.approx(tail(2.7, STRESS), rel=0.1)
    assert result.interval[0] < result.probability < result.interval[1] and "No solve has checked" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("max_calls", [0, 150])
def test_curves_and_solutions_come_from_the_same_store(max_calls, store):
    changed, status = problem({"yield": "fy - stress"}, fy=2.5), "converged" if max_calls else "unchecked"
    found = rh.solve_for(changed, "fy", (2, 4), beta=4.5, max_calls=max_calls, seed=1, store=store)
    curve = rh.curve(changed, [2.2, 2.5, 2.8], over="fy", max_calls=max_calls, seed=1, store=store)
    assert (found.status, curve.status) == (status, status) and found.calls <= 50 and curve.calls <= 100
    assert found.value == pytest.approx(np.exp(4.5 * STRESS), rel=0.01)


def test_no_calls_need_earlier_solves():
    with pytest.raises(InputError, match="there are 0 that this question can use"):
        rh.estimate(problem(), max_calls=0)


def test_each_mode_of_a_series_system_is_corrected_and_a_remote_one_is_bounded():
    result = rh.estimate(problem(LIMITS), max_calls=150, seed=0)
    assert is_near(result.modes["yield"], tail(2.5, STRESS)) and is_near(result.modes["stretch"], tail(3.2, STRETCH))
    remote = result.modes["remote"]
    assert remote.is_bound and tail(9, STRESS) < remote.interval[1] < 0.05 * result.probability
    assert result.modes.governing == ["yield"]


def test_the_modes_of_a_parallel_system_are_predicted():
    result = rh.estimate(problem(dict(list(LIMITS.items())[:2]), "parallel"), max_calls=150, seed=0)
    for name, exact in ("yield", tail(2.5, STRESS)), ("stretch", tail(3.2, STRETCH)):
        low, high = result.modes[name].interval
        assert low < exact < high < 10 * low
