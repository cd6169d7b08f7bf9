"""After an outage the same call finishes, with the answer that it would have had without one."""

import contextlib
import math
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import write

pytestmark = pytest.mark.usefixtures("folder")
slow = pytest.mark.slow
CALLS = {
    "learning": lambda problem, **given: rh.estimate(problem, max_calls=50, seed=1, **given),
    "sampling": lambda problem, **given: rh.estimate(problem, "sus", samples=50, seed=1, **given),
    "curve": lambda problem, **given: rh.curve(problem, [1.0, 1.1], "k", max_calls=60, seed=1, **given),
}
LICENSED = """
    from pathlib import Path
    import rarehpc as rh

    # A solve takes one of the licences in a folder, as long as there are any.
    HERE = Path(__file__).parent
    script = f"cd {HERE}; test -e back || (for one in licences/*; do rm $one && exit; done; exit 1) && echo {{{{u0}}}}"
    parse = lambda folder, _: 1.5 - float((folder / "stdout.txt").read_text())
    problem = rh.Problem(rh.ExternalProgram(script, shell=True, parse=parse, on_error=ON_ERROR), dim=1)
"""


class Licensed:
    """Its calls after the `start`-th get no licence, `length` of them or until `is_down` is unset."""

    def __init__(self, start=math.inf, length=math.inf, how="raises", on_nan="raise", stop_at=None):
        self.calls = self.values = 0
        self.is_down, self._outage, self._how, self._stop_at = True, (start, start + length), how, stop_at
        inputs = {"R": stats.norm(5, 0.8), "S": stats.norm(2, 0.6), "k": 1.0}
        self.problem = rh.Problem(self, inputs=inputs, vectorized=False, on_nan=on_nan)

    def __call__(self, x):
        self.calls += 1
        if self.calls == self._stop_at:
            signal.raise_signal(signal.SIGTERM)
        if self.is_down and self._outage[0] < self.calls <= self._outage[1]:
            if self._how == "raises":
                raise RuntimeError("no licence")
            return math.nan
        self.values += 1
        return x[0] - x[2] * x[1]


def through_outage(model, call):
    with contextlib.suppress(rh.RarehpcError):
        call(model.problem, store="a.zarr", accept_edits=True)
    assert model.values < model.calls
    model.is_down = False
    return call(model.problem, store="a.zarr", accept_edits=True)


def assert_same(found, expected):
    np.testing.assert_allclose(found.probability, expected.probability, rtol=1e-6)
    np.testing.assert_array_equal(found.calls, expected.calls)
    np.testing.assert_array_equal(found.warnings, expected.warnings)


@pytest.mark.parametrize(
    ("name", "outage"),
    [
        ("learning", {"start": 30}),
        pytest.param("learning", {"start": 48, "how": "nan"}, marks=slow),
        pytest.param("learning", {"start": 40, "how": "nan", "on_nan": "safe"}, marks=slow),
        pytest.param("learning", {"start": 40, "on_nan": "bound"}, marks=slow),
        pytest.param("learning", {"start": 20, "stop_at": 30}, marks=slow),
        pytest.param("sampling", {"start": 70, "how": "nan"}, marks=slow),
        pytest.param("sampling", {"start": 0, "how": "nan", "on_nan": "fail"}, marks=slow),
        pytest.param("curve", {"start": 35}, marks=slow),
    ],
    ids=str,
)
def test_the_same_call_finishes_and_pays_for_no_value_twice(name, outage):
    model = Licensed(**outage)
    found = through_outage(model, CALLS[name])
    assert_same(found, CALLS[name](Licensed(on_nan=outage.get("on_nan", "raise")).problem, store="b.zarr"))
    assert model.values <= found.calls + 1  # one shows that the outage is over
    calls = model.calls
    assert_same(CALLS[name](model.problem, store="a.zarr", accept_edits=True), found)
    assert model.calls == calls


@slow
@pytest.mark.parametrize("on_nan", ["raise", "safe"])
def test_an_outage_that_passed_within_the_run_leaves_no_trace(on_nan):
    found = through_outage(Licensed(20, length=6, how="nan", on_nan=on_nan), CALLS["learning"])
    assert_same(found, CALLS["learning"](Licensed(on_nan=on_nan).problem, store="b.zarr"))


@slow
def test_an_outage_in_the_last_solves_is_not_called_harmless():
    exact = stats.norm.sf(3)
    for start in range(45, 50):
        with contextlib.suppress(rh.ModelError):
            assert CALLS["learning"](Licensed(start).problem).probability < 3 * exact


@pytest.mark.parametrize(("on_nan", "start"), [("safe", 100), ("fail", 100), ("bound", 100), ("bound", 0)])
def test_a_long_outage_does_not_pass_for_what_nan_means(on_nan, start):
    with pytest.raises(rh.ModelError, match="like an outage"):
        rh.estimate(Licensed(start, how="nan", on_nan=on_nan).problem, "mc", samples=500, seed=1)


@slow
def test_a_region_without_values_is_no_outage_and_costs_a_later_call_one_solve():
    def g(x):
        points.append(x)
        return math.nan if x[0] > -1.5 else 1.0

    points, problem = [], rh.Problem(g, 1, vectorized=False, on_nan="fail")
    first = rh.estimate(problem, "mc", samples=500, seed=1, store="a.zarr")
    points.clear()
    assert rh.estimate(problem, "mc", samples=500, seed=1, store="a.zarr", accept_edits=True) == first
    assert len(points) == 1
    assert abs(first.probability / stats.norm.cdf(1.5) - 1) < 4 * first.cov


@slow
@pytest.mark.parametrize("keep_solves", [True, False])
@pytest.mark.parametrize(
    "outage",
    [{}, {"how": "nan", "on_nan": "safe"}, {"stop_at": 200}, {"stop_at": 200, "how": "nan", "on_nan": "safe"}],
    ids=str,
)
def test_a_job_finishes(keep_solves, outage):
    class Slow(Licensed):
        def __call__(self, x):
            time.sleep(2e-4)  # the journal leaves out what is quicker to solve again
            return super().__call__(x)

    def study(problem, **given):
        job = {"problem": problem, "method": {"name": "sus", "samples": 50}, "cluster": {"kind": "serial"}}
        return rh.run_study(job | {"repetitions": 2, "keep_solves": keep_solves}, progress=False, **given)

    found = through_outage(Slow(180, **outage), study)
    assert_same(found, study(Licensed(on_nan=outage.get("on_nan", "raise")).problem, store="b.zarr"))


@slow
@pytest.mark.parametrize(("on_error", "workers"), [("raise", 2), ("bound", None)])
def test_a_program_that_finds_no_licence_goes_on(on_error, workers):
    write("model.py", LICENSED.replace("ON_ERROR", repr(on_error)))
    for number in range(45):
        write(f"licences/{number}", "")
    options = {"method": "mc", "samples": 60, "seed": 1}
    with contextlib.suppress(rh.ModelError):
        rh.estimate("model.py", store="a.zarr", workers=workers, **options)
    assert (rh.open_solves("a.zarr").error != "").any()
    Path("back").touch()
    assert_same(rh.estimate("model.py", store="a.zarr", workers=workers, **options), rh.estimate("model.py", **options))
