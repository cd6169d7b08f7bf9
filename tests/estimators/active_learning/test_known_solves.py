import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rarehpc as rh
from learning_parts import solved_by
from rarehpc.estimators.active_learning.known_solves import KnownSolvesCheck
from rarehpc.estimators.protocol import Past, Solves, Trace
from rarehpc.model.problem import shape_of

PROBLEM = rh.Problem(lambda u: 4 - u[:, 0] - 0.3 * np.sin(u[:, 1]) + 0.05 * u[:, 2] ** 2, 3)
POINTS = 2 * np.random.default_rng(0).standard_normal((60, 3))
VALUES = PROBLEM.evaluate(POINTS)


def checked(values, source="old.csv", problem=PROBLEM):
    """The rows that are set aside, the warnings, and the calls."""
    places = tuple(f"line {row + 2}" for row in range(len(POINTS)))
    trace = Trace(past=Past(known=(Solves(POINTS, 0, values.reshape(len(POINTS), -1), source, places),)))
    solved_by(problem, KnownSolvesCheck()(shape_of(problem), 150, trace))
    kept = {point.tobytes() for solves in trace.past.known for point in solves.points}
    return [row for row, point in enumerate(POINTS) if point.tobytes() not in kept], trace.warnings, trace.past.calls


def spoilt(changes):
    values = VALUES.copy()
    values[list(changes)] = list(changes.values())
    return values


def test_a_rounded_table_stands_for_three_solves_and_the_stores_own_for_none():
    assert checked(VALUES.round(2)) == ([], [], 3)
    assert checked(VALUES, source="") == ([], [], 0)


@pytest.mark.parametrize(
    "changes",
    [
        {3: -9999},
        {3: 0.0},
        {3: VALUES[3] + 1},
        dict.fromkeys(range(3, 60, 5), -1.0),
        {3: 1e30, 9: -VALUES[9], 20: 99.0},
    ],
    ids=["error code", "zero", "slip", "many error codes", "three kinds"],
)
def test_bad_rows_are_set_aside_and_named(changes):
    aside, (warning,), _ = checked(spoilt(changes))
    assert aside == sorted(changes)
    assert "old.csv" in warning and any(
        f"line {row + 2} has g = {value:.6g}," in warning for row, value in changes.items()
    )


@pytest.mark.parametrize("values", [1000 * VALUES, VALUES / 1000, -VALUES, VALUES + 1, VALUES[::-1]])
def test_a_table_of_another_unit_sign_or_model_is_set_aside_as_a_whole(values):
    aside, (warning,), calls = checked(values)
    assert len(aside) == 60 and "All 60 known solves of old.csv" in warning and calls <= 15


def test_a_real_cliff_stays():
    cliff = rh.Problem(lambda u: np.where(u[:, 1] == POINTS[3, 1], -9999, PROBLEM.evaluate(u)), 3)
    assert checked(spoilt({3: -9999}), problem=cliff)[:2] == ([], [])


def test_the_bad_component_of_a_system_is_named():
    system, values = rh.Problem(lambda u: 3 - u, 3, system="series"), 3 - POINTS
    values[7, 2] = 9999
    aside, (warning,), _ = checked(values, problem=system)
    assert aside == [7] and "line 9 has g[2] = 9999" in warning


@pytest.mark.parametrize(
    "ask",
    [rh.estimate, pytest.param(lambda *given, **options: rh.curve(*given, [0.0], **options), marks=pytest.mark.slow)],
)
def test_a_run_is_not_spoilt_by_a_bad_row_and_keeps_to_its_budget(ask, folder):
    table = pd.DataFrame(np.c_[POINTS, 4 - POINTS[:, 0]], columns=["u0", "u1", "u2", "g"])
    table.loc[3, "g"] = -9999
    table.to_csv("old.csv", index=False)
    found = ask(rh.Problem(lambda u: 4 - u[:, 0], 3), known="old.csv", max_calls=80, seed=0)
    assert (found.status, found.calls) == ("converged", 80) and "old.csv" in found.warnings[0]
    assert "line 5 has g = -9999" in found.warnings[0]
    assert abs(np.log(found.probability / stats.norm.sf(4))) < 4 * found.cov
