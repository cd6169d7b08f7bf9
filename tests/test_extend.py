"""Adding a method in Python."""

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc import extend
from rarehpc.extend import Estimate, Request
from support import hierarchy

pytestmark = pytest.mark.usefixtures("own_methods")
PLANE = rh.Problem(lambda u: 1 - u[:, 0], 2)
POINTS = np.zeros((3, 2))


def counting(samples):
    def count(shape, options, rng, trace):
        g = yield Request(rng.standard_normal((samples, shape.dim)), shape.finest)
        return extend.binomial(int(np.sum(g <= 0)), samples)

    return count


def test_a_method_runs_by_its_name_and_may_be_registered_again():
    for samples in 1000, 2000:
        method = counting(samples)
        assert extend.register_method("My_Count", method) is method
        result = rh.estimate(PLANE, "my-count", seed=0)
        assert (result.method, result.calls) == ("my-count", samples)
        assert abs(result.probability / stats.norm.sf(1) - 1) < 4 * result.cov


def test_the_intervals_of_importance_sampling_hold():
    rng, runs, exact = np.random.default_rng(0), 400, stats.norm.sf(4)
    samples = 4 + rng.standard_normal((runs, 300, 1))
    estimates = [extend.from_weights(u, np.where(u[:, 0] >= 4, 8 - 4 * u[:, 0], -np.inf)) for u in samples]
    held = np.mean([low <= exact <= high for low, high in (estimate.interval for estimate in estimates)])
    assert abs(held - 0.95) < 4 * np.sqrt(0.95 * 0.05 / runs)
    assert (estimates[0].failures >= 4).all()
    assert extend.from_weights(POINTS, np.full(3, -np.inf)).status == "no-failure"
    for wrong in [0, 0], [0, 0, np.nan]:
        with pytest.raises(rh.InputError, match="for each a finite number"):
            extend.from_weights(POINTS, wrong)


class Seeded(extend.Options):
    seed: int = 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("SuS", counting(1)), "taken by a built-in"),
        (("solve_for", counting(1)), "taken by a built-in"),
        (("my.py", counting(1)), "not allowed as a name"),
        ((counting(1),), "not allowed as a name"),
        (("mine", counting), r"function of \(shape, options, rng, trace\)"),
        (("mine", counting(1)(*[None] * 4)), "without calling it"),
        (("mine", counting(1), {"samples": 3}), "derives from extend.Options"),
        (("mine", counting(1), extend.Options()), "not an object of it"),
        (("mine", counting(1), Seeded), "`seed` has a meaning"),
    ],
)
def test_a_bad_registration_is_explained(arguments, message):
    with pytest.raises(rh.InputError, match=message):
        extend.register_method(*arguments)


def asking(request, returned):
    def method(shape, options, rng, trace):
        yield request
        return returned

    return method


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda *_: Estimate(0.1), "not a generator"),
        (asking(POINTS, None), r"yielded a value of type ndarray, not a Request.*test_extend.py, line \d+"),
        (asking(Request(POINTS, 1), None), "level 1, but the problem has only the level 0"),
        (asking(Request(POINTS, 0.0), None), "level 0.0"),
        (asking(Request(POINTS.T, 0), None), r"shape \(2, 3\), but level 0 needs \(n, 2\)"),
        (asking(Request(POINTS[0], 0), None), "also for a single one"),
        (asking(Request(POINTS * np.nan, 0), None), "holds NaN"),
        (asking(Request(POINTS, 0, gradient=True), None), "level 0 has none"),
        (asking(Request(POINTS, 0), 0.1), "returned a value of type float, not an Estimate"),
        (asking(Request(POINTS, 0), None), "returned None"),
        (asking(Request(POINTS, 0), Estimate(np.zeros(3))), "must be numbers"),
        (asking(Request(POINTS, 0), Estimate(0.1, 0.1, 0.2)), "a pair"),
        (asking(Request(POINTS, 0), Estimate(0.1, failures=POINTS, log_weights=np.zeros(2))), r"\(n, 2\) and \(n,\)"),
    ],
)
def test_a_break_of_the_protocol_is_named(method, message):
    extend.register_method("mine", method)
    with pytest.raises(rh.InputError, match=f"method mine: .*{message}"):
        rh.estimate(PLANE, "mine")


def test_lists_of_points_and_levels_from_the_end_are_taken(folder):
    extend.register_method("mine", asking(Request([[0, 1, 2]], -1), Estimate(0.5)))
    assert rh.estimate(hierarchy([2, 3]), "mine", store="a.zarr").calls_per_level == (0, 1)


def test_the_budget_ends_a_method_with_what_it_has_so_far():
    @extend.register_method("endless")
    def endless(shape, options, rng, trace):
        while True:
            trace.so_far = yield from counting(100)(shape, options, rng, trace)

    result = rh.estimate(PLANE, "endless", max_calls=250, seed=0)
    assert (result.status, result.calls) == ("budget", 200) and result.probability > 0
