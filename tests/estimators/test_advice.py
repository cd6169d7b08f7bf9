"""Advice that a warning gives works when it is followed.

Each row provokes one warning and follows each of its remedies. The last test finds a warning that has no row.
"""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.analyses.convergence.analysis import Convergence, study_convergence
from rarehpc.estimators.methods import METHODS, find_method, find_question
from rarehpc.model.problem import shape_of
from rarehpc.study.advice import advice_if_slow
from stepped_problems import CASES
from support import ROOT

# Under rarehpc/. Each text in these files that names a setting or a method, or tells the user what to do, needs a row.
GUARDED = ["analyses/convergence/*.py", "estimators/**/*.py", "study/advice.py"]
WITHOUT_WARNINGS = ("methods/__init__", "memory", "own_surrogate", "protocol_checks", "result", "sensitivity")
UNGUARDED = [f"estimators/{name}.py" for name in WITHOUT_WARNINGS]


@dataclass(eq=False)
class Row:
    """`ask(problem, method=method, **options)` gives a warning in which the pattern `text` is found.

    Each of the `remedies` changes that call as the warning says. One with a "method" starts from that method's
    defaults, and one with a "problem" asks about that. The value `QUOTED` stands for the number that the warning gives,
    which `text` captures in a group named after the option. `exact` is the answer, if not the problem's reference.
    """

    problem: rh.Problem
    method: str | None
    options: dict[str, Any]
    text: str
    remedies: list[dict[str, Any]]
    ask: Callable[..., Any] = rh.estimate
    exact: Any = None
    is_slow: bool = False


QUOTED = object()


def convergence(problem, method, seed, **options):
    return study_convergence(problem, method, options, seed=seed)


def with_slow_solves(problem, seed, method=None, values=None, **options):
    """The answer, with what a run is told whose solves take a second each."""
    if values is None:
        chosen, answer = find_method(method, options), rh.estimate(problem, method, seed=seed, **options)
    else:
        chosen = find_question("curve", {"values": values}, options)
        answer = rh.curve(problem, values, seed=seed, **options)
    advice = advice_if_slow(chosen, shape_of(problem), 0, seconds=1.0, workers=1)
    return replace(answer, warnings=(*answer.warnings, advice))


def plane(beta, angle=0.0):
    return lambda u: beta - math.cos(angle) * u[:, 0] - math.sin(angle) * u[:, 1]


def single(g, reference, dim=2, **more):
    return rh.Problem(g, dim, reference=reference, **more)


def levels(*limit_states, reference, dims=None):
    dims = dims or [2] * len(limit_states)
    return rh.Problem(levels=list(map(rh.Level, limit_states, dims)), reference=reference)


def meshes(g, reference, first=0, last=4, dims=None):
    """g(u, h), with h halved from level to level. `reference(h)` is exact."""
    sizes = 2.0 ** -np.arange(first, last + 1)
    return levels(*(partial(g, h=h) for h in sizes), reference=reference(sizes[-1]), dims=dims)


def over_u1(probability_given):
    return stats.norm.expect(probability_given)


def slab(centre, half_width):
    return single(
        lambda u: np.abs(u[:, 0] - centre) - half_width, ndtr(half_width - centre) - ndtr(-half_width - centre)
    )


def parabola(beta, bend):
    return single(lambda u: beta - u[:, 0] + bend * u[:, 1] ** 2, over_u1(lambda v: ndtr(-beta - bend * v**2)))


def with_digits(digits):
    return single(lambda u: 3 - np.round((u[:, 0] + u[:, 1]) / math.sqrt(2), digits), ndtr(0.5 * 10.0**-digits - 3))


def shifted(size, **span):
    """The mesh moves the surface by `size` h."""
    return meshes(lambda u, h: 2 + size * h - u[:, 0], lambda h: ndtr(-2 - size * h), **span)


def tilted(**span):
    """The mesh moves each line's crossing by another amount."""

    def g(u, h):
        return 2 + h * (0.02 + 0.2 * u[:, 1]) / 4 - u[:, 0]

    return meshes(g, lambda h: ndtr(-(2 + 0.005 * h) / math.hypot(1, 0.05 * h)), **span)


def unsettled(last):
    """Terms of first and second order cancel on coarse meshes."""
    return meshes(lambda u, h: 2 + h / 8 - h**2 - u[:, 0], lambda h: ndtr(h**2 - h / 8 - 2), last=last)


P3 = ndtr(-3)
COMMON, PLANE, RARE = (single(plane(beta), ndtr(-beta)) for beta in (2, 3, 5))
WIDE = rh.load_problem("linear", dim=100)
TWO_SIDED = single(lambda u: 3.5 - np.abs(u[:, 0]), 2 * ndtr(-3.5))
UNEVEN_SIDES = single(lambda u: np.minimum(3 - u[:, 0], 3.2 + u[:, 0]), P3 + ndtr(-3.2))
SPHERE = single(lambda u: 30 - np.sum(u**2, axis=1), stats.chi2.sf(30, 10), dim=10)
PASS_FAIL = single(lambda u: np.where(u[:, 0] > 3.7, -1.0, 1.0), ndtr(-3.7))
STAIRS = single(lambda u: np.ceil(2 * (3 - u[:, 0])), P3)
PLATEAU = single(lambda u: np.minimum(3 - u[:, 0], 1), P3)
CURVED = single(lambda u: np.exp(-u[:, 0]) - math.exp(-3), P3)
SLAB, THIN_SLAB = slab(3, 0.01), slab(1, 1e-6)
FAR_WALL = single(lambda u: np.where((u[:, 1] > 1e-3) & (np.abs(u[:, 0] - 3) < 1e-3), np.inf, 3 - u[:, 0]), P3)
SERIES = rh.load_problem("series-system")
FINEST_TWO = levels(plane(3, 0.05), plane(3), reference=P3)
OPPOSED = levels(plane(3, math.pi), plane(3, 0.05), plane(3), reference=P3)
TURNED = levels(plane(3, 1.2), plane(3, 0.05), plane(3), reference=P3)
NO_BRIDGE = levels(
    lambda u: np.where(u[:, 0] < 0, 3 + u[:, 0], np.inf),
    lambda u: np.where(u[:, 0] > 0, 3 - u[:, 0], np.inf),
    reference=P3,
)
HALF_OF_14 = single(lambda u: 1 - u, stats.binom.sf(6, 14, ndtr(-1)), dim=14, system=7)
FLAT_COMPONENT = single(lambda u: np.minimum(3 - u, [9, 1]), 1 - ndtr(3) ** 2, system="series")
BENT_CORNER = single(
    lambda u: np.column_stack([2 - u[:, 0] + 0.1 * u[:, 1] ** 2, 2 - u[:, 1]]),
    stats.norm.expect(lambda v: ndtr(-2 - 0.1 * v**2), lb=2),
    system="parallel",
)
DIVERGING_PLANES = single(
    lambda u: np.column_stack([1 - u[:, 0] - 0.3 * u[:, 1] ** 2, 1 + u[:, 0] - 0.3 * u[:, 1] ** 2]),
    over_u1(lambda v: max(2 * ndtr(0.3 * v**2 - 1) - 1, 0)),
    system="parallel",
)
TWO_SIDED_MESHES = meshes(lambda u, h: 2 + h - np.abs(u[:, 0]), lambda h: 2 * ndtr(-2 - h), last=3)
NARROW_MESHES = meshes(
    lambda u, h: 2 + h - u[:, 0] + 2 * np.sum(u[:, 1:] ** 2, axis=1),
    lambda h: stats.chi2(3).expect(lambda s: ndtr(-2 - h - 2 * s)),
    last=1,
    dims=[4, 4],
)

CLIFF = single(lambda u: np.where(u[:, 1] > 4, -1, 4.2 - u[:, 0]), ndtr(-4) + ndtr(-4.2), dim=6)
FAR_CLIFF = single(lambda u: np.where(u[:, 0] > 5.5, -1.0, 1.0), ndtr(-5.5))
RIPPLES = single(lambda u: 3 + 0.2 * np.sin(9 * u[:, 1]) - u[:, 0], over_u1(lambda v: ndtr(-3 - 0.2 * np.sin(9 * v))))
SKEWED_SUM = rh.Problem(
    lambda x: 45 - x.sum(axis=1), inputs={f"x{k}": stats.expon() for k in range(20)}, reference=stats.gamma.sf(45, 20)
)
FAR_HOLE = single(lambda u: np.where(u[:, 1] > 4.5, np.nan, 3 - u[:, 0]), P3)
BOUNDED_HOLE = single(lambda u: np.where(u[:, 0] > 3.2, np.nan, 3 - u[:, 0]), P3, on_nan="bound")
MISSING_BAND = single(lambda u: np.where(np.abs(u[:, 1]) < 1e-3, np.nan, 3 - u[:, 0]), P3, on_nan="missing")


def patchy(on_nan, is_passing=False, **more):
    """One solve in a hundred has no value: for a passing cause, or at that point for good."""

    def g(u):
        luck = rng.random(len(u)) if is_passing else 1e9 * np.abs(u).sum(axis=1) % 1
        return np.where(luck < 0.01, np.nan, 3 - u[:, 0])

    rng = np.random.default_rng(0)
    return single(g, P3, on_nan=on_nan, **more)


STEPPED = rh.Problem(rh.Formula("3 - a - k"), inputs={"a": stats.norm(), "k": stats.bernoulli(0.1)})
STEPPED_CLIFF = rh.Problem(
    lambda x: np.where(x[:, 1] > 3.5, -1, 3.5 - x[:, 0] - 0.3 * x[:, -1]),
    inputs={f"u{number}": stats.norm() for number in range(4)} | {"k": stats.bernoulli(0.3)},
    reference=ndtr(-3.5) + ndtr(3.5) * (0.7 * ndtr(-3.5) + 0.3 * ndtr(-3.2)),
)
SIZED = rh.Problem(rh.Formula("2 + size^2 - a"), inputs={"a": stats.norm(), "size": 1.0})
MODES = rh.Problem(
    rh.Solver(lambda u0, u1: {"x": u0, "y": u1}, vectorized=True),
    inputs={"u0": stats.norm(), "u1": stats.norm()},
    limits={"first": "4 - x", "second": "4.4 - y"},
    reference=1 - ndtr(4) * ndtr(4.4),
)
TABLE = pd.DataFrame(2 * np.random.default_rng(0).standard_normal((20, 2)), columns=["u0", "u1"])

AUTO, SIS, SUS, MLSIS = ({"method": name} for name in ("auto", "sis", "sus", "mlsis"))
CURVE = partial(rh.curve, values=[0, 0.5])
SOLVE_FOR = partial(rh.solve_for, beta=3)
ON_CURVE = ndtr([-3, -2.5])
FOR_SIZE = partial(rh.solve_for, over="size", beta=3)
AS_QUOTED, CALLS = [{"max_calls": QUOTED}], r"max_calls=(?P<max_calls>\d+)"
NOISE = "Sampling noise hides.*"

# fmt: off
ROWS = [
    # How a run ended
    Row(PLANE, "sus", {"max_calls": 1500}, 'Raise max_calls, or use the method "auto" with learn=True',
        [{"max_calls": 15_000}, AUTO | {"learn": True, "max_calls": 1500}]),
    Row(PLANE, "auto", {"max_calls": 500, "learn": False}, "Raise max_calls, or set learn=True",
        [{"max_calls": 5000}, {"learn": True}]),
    Row(PLANE, None, {"max_calls": 500, "learn": False}, "Raise max_calls, or set learn=True",
        [{"max_calls": 20_000}, {"learn": True}], CURVE, ON_CURVE),
    Row(PLANE, None, {"max_calls": 500, "learn": False}, "Raise max_calls, or set learn=True",
        [{"max_calls": 20_000}, {"learn": True}], SOLVE_FOR, 0.0),
    Row(PASS_FAIL, "auto", {"max_calls": 40}, "max_calls ran out before the CoV", [{"max_calls": 400}]),
    Row(PLANE, "form", {"max_calls": 5}, r"Raise max_calls\.$", [{"max_calls": 50}]),
    Row(CURVED, "form", {"max_iterations": 1}, "max_iterations ran out.*Raise it", [{"max_iterations": 10}]),
    Row(CURVED, "sorm", {"max_iterations": 1}, "max_iterations ran out.*Raise it", [{"max_iterations": 10}]),
    Row(PASS_FAIL, "mc", {"samples": 100}, "No sample failed.*Use auto, or many more samples",
        [AUTO, {"samples": 500_000}]),
    Row(PASS_FAIL, "ce", {"samples": 100}, "No sample failed.*Use auto, or many more samples", [{"samples": 50_000}]),
    Row(RARE, "ce", {"max_steps": 1}, "No sample failed.*Raise max_steps, or use sus", [{"max_steps": 20}, SUS]),
    Row(PLANE, "cbree", {"max_steps": 3}, "progress.*Raise max_steps, or use sus", [{"max_steps": 30}, SUS]),
    Row(SLAB, "ce", {"samples": 300}, r"progress.*\. Use sus", [SUS]),
    Row(RARE, "sus", {"samples": 100}, "CoV is above.*Use more samples", [{"samples": 2000}]),
    Row(single(plane(3.7), ndtr(-3.7)), "mc", {"target_cov": 2.0}, "CoV is above.*Lower target_cov",
        [{"target_cov": 0.45}]),
    *(Row(RARE, method, {"min_probability": 1e-3}, "gave up at min_probability.*Lower it",
          [{"min_probability": 1e-12}]) for method in ("sus", "sis", "ce", "ice", "icered")),
    Row(PLANE, "mc", {"samples": 2000, "target_cov": 0.1}, "not reached.*Raise samples", [{"samples": 200_000}]),

    # Markov chains
    Row(COMMON, "sus", {"p0": 0.05, "samples": 100}, r"chains the.*samples = (?P<samples>\d+)", [{"samples": QUOTED}]),
    Row(SERIES, "sis", {"components": 4, "samples": 250}, r"chains per component.*samples = (?P<samples>\d+)",
        [{"samples": QUOTED}]),
    Row(RARE, "sus", {"correlation": 0.0}, 'accepted fewer.*correlation = "adaptive"', [{"correlation": "adaptive"}]),
    Row(slab(1, 1e-5), "sus", {"p0": 0.3, "samples": 4000}, 'accepted fewer.*Use sis with kernel = "acs"',
        [SIS | {"kernel": "acs", "samples": 4000}]),
    Row(THIN_SLAB, "sis", {"samples": 2000}, 'accepted fewer.*Set kernel = "acs"', [{"kernel": "acs"}]),
    Row(THIN_SLAB, "sis", {"kernel": "acs", "target_cov": 3.0, "samples": 2000}, "accepted fewer.*Lower target_cov",
        [{"target_cov": 1.0}]),
    Row(PLANE, "sis", {"kernel": "acs", "seed_fraction": 1.0},
        r"this short.*seed_fraction = (?P<seed_fraction>[\d.]+), or burn_in = (?P<burn_in>\d+)",
        [{"seed_fraction": QUOTED}, {"burn_in": QUOTED}]),

    # Levels
    Row(OPPOSED, "mlsus", {}, "hardly overlap.*Drop the levels below 1, or use mlsis",
        [{"problem": FINEST_TWO}, MLSIS]),
    Row(TURNED, "mlsus", {"burn_in": 0}, "far from nested.*Raise burn_in, drop the coarsest levels, or use mlsis",
        [{"burn_in": 50}, {"problem": FINEST_TWO}, MLSIS]),
    Row(NO_BRIDGE, "mlsis", {}, "too unlike.*Drop the levels below 1", [{"problem": PLANE}]),
    Row(levels(*[plane(3.02)] * 2, plane(3), reference=P3), "mlsis", {"level_tolerance": 0.5},
        "not the finest.*Set level_tolerance = 0", [{"level_tolerance": 0.0}]),

    # Importance sampling
    *(Row(WIDE, method, {"samples": 200}, "effective samples.*Use sis or sus. More samples", [{"samples": 2500}])
      for method in ("ce", "enkf")),
    Row(WIDE, "cbree", {"samples": 200}, r"effective samples.*Use sis or sus. More samples.*one region\.$",
        [{"samples": 2500}, SIS, SUS]),
    Row(rh.load_problem("parabolic"), "enkf", {"samples": 3000}, 'heavy tail.*covariance = "adaptive", and components',
        [SIS]),
    Row(TWO_SIDED, "enkf", {"samples": 5000}, 'Earlier steps.*covariance = "adaptive", and components to their number',
        [{"covariance": "adaptive", "components": 2}, SIS, SUS]),
    Row(SERIES, "icered", {"samples": 1000}, "set components to their number", [{"components": 4}]),
    Row(PLANE, "enkf", {"max_steps": 2}, "ensemble stopped.*Raise max_steps, or use sus", [{"max_steps": 20}]),
    Row(STAIRS, "icered", {}, "no slope.*Use ice", [{"method": "ice"}]),
    Row(PLANE, "icered", {"rel_error": 0.003}, "not reached.*Use auto with this rel_error",
        [AUTO | {"rel_error": 0.003}]),
    Row(SPHERE, "icered", {}, "not reached.*Use sis or sus. More samples", [{"samples": 2500}, SIS, SUS]),

    # FORM and SORM
    Row(PLATEAU, "form", {}, "No design point.*Use auto or.*give a start", [AUTO, {"start": {"u0": 2.5}}]),
    Row(with_digits(1), "form", {}, "noisy.*more digits.*or use auto", [{"problem": with_digits(6)}, AUTO]),
    Row(UNEVEN_SIDES, "form", {}, "another direction.*Use auto", [AUTO]),
    Row(FAR_WALL, "sorm", {}, "g is infinite.*Use form, or auto", [{"method": "form"}, AUTO]),
    Row(parabola(0.3, -1.6), "sorm", {}, "too sharply.*Use auto", [AUTO]),
    Row(parabola(0.5, 0.5), "sorm", {}, "large beta.*Check it with auto", [AUTO]),
    Row(HALF_OF_14, "form", {}, "cut sets.*Use auto", [AUTO]),
    Row(FLAT_COMPONENT, "form", {}, "Component 1 gave no estimate.*Check that with auto", [AUTO]),
    Row(DIVERGING_PLANES, "form", {}, "hardly overlap.*Use auto", [AUTO]),
    Row(BENT_CORNER, "form", {}, "do not fail together.*Use auto", [AUTO]),

    # Convergence studies
    Row(shifted(0.1, last=2), "lines", {}, "needs four levels.*Add finer", [{"problem": shifted(0.1)}], convergence),
    Row(unsettled(4), "lines", {}, "pre-asymptotic.*Add finer levels", [{"problem": unsettled(10)}], convergence),
    Row(tilted(first=2, last=5), "lines", {"samples": 100}, NOISE + "Use more samples", [{"samples": 20_000}],
        convergence),
    Row(shifted(1e-11), "lines", {}, NOISE + "add coarser levels", [{"problem": shifted(1e-11, first=-12)}],
        convergence),
    Row(shifted(0.5, first=1), "mc", {"samples": 2000}, NOISE + "Use more samples. Or leave out --method",
        [{"samples": 3_000_000}, {"method": "lines"}], convergence),
    Row(shifted(0.5, first=1), "auto", {"rel_error": 0.2}, NOISE + "Lower rel_error", [{"rel_error": 0.004}],
        convergence),
    Row(TWO_SIDED_MESHES, "lines", {}, "opposite the design point.*--method sus", [SUS], convergence),
    Row(TWO_SIDED_MESHES, "lines", {}, "second region.*--method sus", [SUS], convergence),
    Row(NARROW_MESHES, "lines", {"samples": 50}, "A few lines.*Use more samples", [{"samples": 5000}], convergence),
    Row(shifted(0.1, last=3, dims=[1, 2, 3, 4]), "lines", {}, "number of inputs.*the same dim",
        [{"problem": shifted(0.1, last=3, dims=[4] * 4)}], convergence),

    # Slow solves
    Row(PLANE, "sus", {}, r'use the method "auto" with learn=True, and max_calls=(?P<max_calls>\d+)',
        [AUTO | {"learn": True, "max_calls": QUOTED}], with_slow_solves),
    Row(PLANE, "auto", {"rel_error": 0.01}, r"set learn=True, and max_calls=(?P<max_calls>\d+)",
        [{"learn": True, "max_calls": QUOTED}], with_slow_solves),
    Row(PLANE, None, {"values": [0, 0.5]}, r"set learn=True, and max_calls=(?P<max_calls>\d+)",
        [{"learn": True, "max_calls": QUOTED}], with_slow_solves, ON_CURVE),

    # auto, with learning and without
    Row(PLANE, "auto", {"max_calls": 500, "learn": False}, f"Roughly {CALLS}", AS_QUOTED),
    Row(PLANE, "auto", {"max_calls": 60, "rel_error": 0.01}, f"Roughly {CALLS}", AS_QUOTED, is_slow=True),
    Row(RIPPLES, "auto", {"max_calls": 60}, f"too rough to learn.*{CALLS}", AS_QUOTED, is_slow=True),
    Row(PLANE, "auto", {"max_calls": 30}, f"So few solves.*{CALLS}", AS_QUOTED),
    Row(PLANE, None, {"max_calls": 30}, f"So few solves.*{CALLS}", AS_QUOTED, CURVE, ON_CURVE, is_slow=True),
    Row(PLANE, None, {"max_calls": 30}, f"So few solves.*{CALLS}", AS_QUOTED, SOLVE_FOR, 0.0, is_slow=True),
    Row(PLANE, None, {"max_calls": 15}, f"from so few solves.*{CALLS}", AS_QUOTED, CURVE, ON_CURVE, is_slow=True),
    Row(CLIFF, "auto", {"max_calls": 100}, f"did not explain.*{CALLS}", AS_QUOTED, is_slow=True),
    Row(FAR_CLIFF, "auto", {"max_calls": 14}, f"{CALLS}, auto would search further", AS_QUOTED, is_slow=True),
    Row(SKEWED_SUM, "auto", {}, 'No density fitted.*Compare with "sus"', [SUS], is_slow=True),
    Row(PLANE, "auto", {"max_calls": 80, "known": TABLE.assign(g=TABLE.u0 - 3)}, "set aside.*units and signs",
        [{"known": TABLE.assign(g=3 - TABLE.u0)}], is_slow=True),

    # Discrete states, and solves without a value
    Row(CASES["accident"](), "form", {}, "has no slope.*Use auto", [AUTO]),
    Row(CASES["accident"](), "sus", {}, "can miss a rare state.*Use auto", [AUTO]),
    Row(STEPPED_CLIFF, "auto", {"max_calls": 200}, f"In a group.*{CALLS}", AS_QUOTED, is_slow=True),
    Row(CASES["accident"](), "auto", {"max_calls": 150, "rel_error": 0.01}, f"shared among.*{CALLS}", AS_QUOTED,
        is_slow=True),
    Row(CASES["accident"](), "auto", {"max_calls": 40}, "more rare states.*Raise max_calls", [{"max_calls": 400}],
        is_slow=True),
    Row(STEPPED, None, {"max_calls": 60}, "At the threshold.*max_calls", [{"max_calls": 600}], CURVE,
        0.9 * ON_CURVE + 0.1 * ndtr([-2, -1.5]), is_slow=True),
    Row(FAR_HOLE, "auto", {"max_calls": 40}, "left no solves to check that. Raise max_calls", [{"max_calls": 400}],
        is_slow=True),
    Row(BOUNDED_HOLE, "form", {"start": {"u0": 3.5}}, "their weight is unknown. Use auto", [AUTO]),
    Row(patchy("bound", is_passing=True), "sus", {"max_calls": 5000}, "count as failures.*give retries=2",
        [{"problem": patchy("bound", is_passing=True, retries=2)}], is_slow=True),
    Row(MISSING_BAND, "form", {}, "Slopes were taken across.*Use auto", [AUTO]),
    Row(patchy("bound"), "sus", {"max_calls": 5000}, 'count as failures.*use "missing"',
        [{"problem": patchy("missing")}]),

    # Solvers with limits
    Row(MODES, "auto", {"max_calls": 0, "known": TABLE.assign(x=TABLE.u0, y=TABLE.u1)}, "Raise max_calls to check it",
        [{"max_calls": 60}], is_slow=True),
    Row(MODES, "ce", {"samples": 200}, "may have lost that mode.*Use auto", [AUTO]),

    # The range of solve_for
    Row(SIZED, None, {"between": (0, 0.5)}, "Widen `between`", [{"between": (0, 2)}], FOR_SIZE, 1.0),
    Row(SIZED, None, {"between": (-2, 2)}, "Narrow `between`", [{"between": (0, 2)}], FOR_SIZE, 1.0),
    Row(SIZED, None, {"between": (0, 1.002)}, "cut off.*Widen that", [{"between": (0, 2)}], FOR_SIZE, 1.0),
]
# fmt: on


def first_call(row):
    return {"problem": row.problem, **({"method": row.method} if row.method else {}), **row.options}


def warning_in(answer, row):
    return next(filter(None, (re.search(row.text, warning) for warning in answer.warnings)), None)


@cache
def provoked(row):
    """The warning, as a match, and the first seed that gives it. Some faults show only in some runs."""
    for seed in range(20):
        answer = row.ask(**first_call(row), seed=seed)
        if warning := warning_in(answer, row):
            return warning, seed
    pytest.fail(f"No warning has {row.text!r}. The last run gave {answer.warnings}.")


def second_call(row, remedy):
    quoted = {name: ast.literal_eval(provoked(row)[0][name]) for name, value in remedy.items() if value is QUOTED}
    return ({"problem": row.problem} if "method" in remedy else first_call(row)) | remedy | quoted


def assert_is_mended(answer, row, problem):
    finding = provoked(row)[0].string[:30]
    doubts = [warning for warning in answer.warnings if "That does not change the estimate" not in warning]
    assert not any(warning.startswith(finding) for warning in doubts)
    exact = problem.reference if row.exact is None else row.exact
    if isinstance(answer, Convergence):
        value, error = answer.sampled.values[-1], answer.sampled.errors[-1]
        assert abs(value - exact) < 4 * error + 1e-6 * exact < exact
        return
    assert answer.status == "converged"
    if isinstance(answer, rh.Solution):
        assert abs(answer.value - exact) < np.ptp(answer.interval) < 0.2
    elif np.isnan(answer.cov).all():  # FORM and SORM, which these rows give planes
        assert answer.probability == pytest.approx(exact, rel=0.01)
    else:
        assert np.all(np.abs(np.log(answer.probability / exact)) < 4 * answer.cov) and np.all(answer.cov < 0.7)


def cases(rows):
    return [
        pytest.param(
            row,
            remedy,
            id=f"{row.method or 'question'}: {row.text[:24]}: {' '.join(remedy)}",
            marks=[pytest.mark.slow] * row.is_slow,
        )
        for row in rows
        for remedy in row.remedies
    ]


@pytest.mark.parametrize(("row", "remedy"), cases(ROWS))
def test_advice_works(row, remedy):
    call = second_call(row, remedy)
    assert_is_mended(row.ask(**call, seed=provoked(row)[1]), row, call["problem"])


def one_of_each_change(stored_cases):
    """A store sees only which settings change, and of what kind of run. Another problem needs a store of its own."""
    kinds = {}
    for case in stored_cases:
        row, remedy = case.values
        if "problem" not in remedy:
            kinds.setdefault((row.ask, row.method == "auto", *remedy, remedy is AS_QUOTED[0] and row.text), case)
    return list(kinds.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "remedy"), one_of_each_change(cases(row for row in ROWS if row.ask not in (convergence, with_slow_solves)))
)
def test_advice_works_with_the_same_store(row, remedy, folder):
    assert warning_in(row.ask(**first_call(row), seed=provoked(row)[1], store="s.zarr"), row)
    assert_is_mended(row.ask(**second_call(row, remedy), store="s.zarr"), row, row.problem)


def test_learning_is_advised_only_where_it_can_be_had():
    wide = rh.load_problem("linear", dim=5000)
    without_gradient = single(lambda u: 3 - u[:, 0], P3, dim=5000)
    for problem, max_calls, is_advised in (wide, 500, True), (without_gradient, 500, False), (PLANE, 50, False):
        warning = rh.estimate(problem, "sus", max_calls=max_calls, seed=0).warnings[0]
        assert ("learn=True" in warning) == is_advised
    assert not advice_if_slow(find_method("sus", {}), shape_of(without_gradient), 0, seconds=1.0, workers=1)


def test_general_advice_gives_way_to_that_of_the_method():
    no_failure, cause = rh.estimate(RARE, "sus", min_probability=1e-3, seed=0).warnings
    assert "No sample failed" in no_failure and "more samples" not in no_failure and "min_probability" in cause


def test_convergence_gives_no_advice_that_it_cannot_take():
    warnings = " ".join(convergence(TWO_SIDED_MESHES, "sus", seed=0).warnings)
    assert "noise hides" in warnings and "another direction" in warnings
    assert "leave out --method" not in warnings and "Use auto" not in warnings


SETTINGS = {*METHODS, *(name for method in METHODS.values() for name in method.options.model_fields), "--method"}
ADVICE = re.compile(rf"(?<![\w-])({'|'.join(SETTINGS)}|Add|Check|Drop|Give|Lower|Raise|Set|Try|Use|Widen|Narrow)\b")


def texts_in(node):
    """The pieces of each text between its placeholders. Docstrings and errors are no warnings."""
    if isinstance(node, ast.JoinedStr):
        yield [part.value for part in node.values if isinstance(part, ast.Constant)]
    elif isinstance(node, ast.Constant):
        yield [node.value] if isinstance(node.value, str) else []
    elif not (isinstance(node, ast.Raise) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def advice_without_a_row(source):
    followed = [provoked(row)[0].string for row in ROWS]
    return [
        "{}".join(pieces)
        for pieces in texts_in(ast.parse(source))
        if " " in (text := "{}".join(pieces)) and ADVICE.search(text)
        if not any(re.search(".*".join(map(re.escape, pieces)), warning) for warning in followed)
    ]


@pytest.mark.slow
def test_every_warning_that_names_a_setting_has_a_row():
    assert advice_without_a_row('trace.warn(f"The {step} is odd, so halve p0.")') == ["The {} is odd, so halve p0."]
    package = ROOT / "rarehpc"
    found = [list(package.glob(pattern)) for pattern in GUARDED]
    assert all(found), "a guarded file has moved"
    files = {file for files in found for file in files} - {package / name for name in UNGUARDED}
    missing = {file.name: texts for file in files if (texts := advice_without_a_row(file.read_text("utf-8")))}
    assert not missing
