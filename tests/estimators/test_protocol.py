import numpy as np

from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.protocol import Estimate, Request, Terms, Trace, answered, relay


def sums(sizes, trace):
    total = 0.0
    for size in sizes:
        total += (yield Request(np.ones((size, 1)), 0)).sum()
        trace.so_far = Estimate(total)
    return trace.so_far


def test_a_relay_may_answer_a_request_with_several_or_with_none():
    def twice_or_never(request):
        if len(request.points) == 1:
            return np.array([100.0])
        return (yield request) + (yield request)

    assert answered(relay(sums([1, 3], Trace()), twice_or_never), np.ravel).probability == 106


def test_nested_limits_each_end_their_own_estimator():
    def both():
        first = yield from CallLimit(3).limit(sums([2, 2], inner := Trace()), inner)
        outer.so_far = first
        return (yield from sums([int(first.status == "budget"), 9], outer))

    outer = Trace()
    found = answered(CallLimit(5).limit(both(), outer), np.ravel)
    assert (found.probability, found.status) == (1, "budget")


def test_terms_change_their_coordinates_with_the_failures():
    points = np.array([[1.0], [2.0]])
    terms = Terms.sum_of([(2, Terms(points, np.array([1.0, -0.5]))), (1, Terms(points[:1], np.ones(1)))])
    moved = Estimate(2.0, failures=points, log_weights=np.zeros(2), terms=terms).with_points(np.negative)
    assert (moved.failures.ravel().tolist(), moved.terms.weights @ moved.terms.points) == ([-1, -2], -1)
