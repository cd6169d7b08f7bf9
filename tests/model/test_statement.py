import json
import math

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.model.statement import compare_statements, statement_of

POINTS = np.linspace(0, 1, 30)
ROUNDING = 1 + 1e-13


class OwnNormal:
    """A user's distribution, which says nothing of its parameters. Its upper tail may be stretched."""

    def __init__(self, scale=1.0, beyond=math.inf):
        self._normal, self._beyond = stats.norm(5, scale), beyond

    def __getattr__(self, name):
        if name in ("cdf", "sf", "ppf", "logpdf", "support"):
            return getattr(self._normal, name)
        raise AttributeError(name)

    def isf(self, q):
        x = self._normal.isf(q)
        return x + 0.5 * np.maximum(x - self._beyond, 0)


def problem(g=lambda x: x[:, 0], **settings):
    return rh.Problem(g, **settings)


def one(given):
    return problem(inputs={"a": stats.norm(), "b": given})


def three(**settings):
    return problem(inputs={"a": stats.norm(), "b": stats.lognorm(0.3), "c": stats.gumbel_r()}, **settings)


def states(*masses, values=(0, 1, 5)):
    return one(stats.rv_discrete(values=(values, masses))())


def given_a(std):
    return one(rh.distribution("normal", mean=1, std=std))


def field(points=POINTS, **settings):
    return one(rh.RandomField(points, **{"length": 0.3, "terms": 5} | settings))


def clayton(tau, rotation=0):
    return three(copula={("a", "b"): {"family": "clayton", "tau": tau, "rotation": rotation}})


def levels(*sizes):
    chosen = [rh.Level(lambda x: x[:, 0], inputs={"h": size}) for size in sizes]
    return rh.Problem(levels=chosen, inputs={"a": stats.norm(), "h": 0.0})


def formula(text, **settings):
    return problem(rh.Formula(text), inputs={"a": stats.norm()}, **settings)


def program(on_error):
    return problem(rh.ExternalProgram("echo {{a}}", on_error=on_error), inputs={"a": stats.norm()})


def compared(old, new):
    return compare_statements(json.loads(json.dumps(statement_of(old))), statement_of(new))


CHANGES = {
    "cov": (
        lambda cov: one(rh.distribution("gumbel", mean=200, cov=cov)),
        (0.15, 0.3),
        "b was gumbel (mean 200, std 30), and is now gumbel (mean 200, std 60)",
    ),
    "seventh digit": (lambda std: one(stats.norm(0, std)), (1, 1.000001), "scale was 1.0, and is 1.000001"),
    "small beside its mean": (lambda mean: one(stats.norm(mean, 1)), (1e9, 1e9 + 0.1), "loc was 1000000000.0"),
    "family": (one, (stats.norm(), stats.t(1000)), "b was normal"),
    "rare state": (lambda p: one(stats.bernoulli(p)), (1e-15, 2e-15), "p = 1e-15"),
    "rare middle state": (lambda p: states(0.5, p, 0.5 - p), (1e-12, 1e-11), "probability of 1 was 1e-12"),
    "value of a rare state": (lambda top: states(0.5, 0.5, 1e-18, values=(0, 1, top)), (5, 6), "probability of 5"),
    "far cut": (
        lambda high: one(rh.distribution("normal", mean=0, std=1, truncate_above=high)),
        (13, 14),
        "cut to -inf to 13",
    ),
    "new cut": (one, (stats.norm(), rh.distribution("normal", mean=0, std=1, truncate_above=7)), "cut to -inf to 7"),
    "own far tail": (lambda beyond: one(OwnNormal(beyond=beyond)), (math.inf, 12), "probability above it"),
    "mixture": (
        lambda p: one(stats.Mixture([stats.Normal(), stats.Normal(mu=20, sigma=1)], weights=[1 - p, p])),
        (1e-10, 3e-10),
        "The input b",
    ),
    "constant": (one, (1e-20, 2e-20), "b was 1e-20, and is now 2e-20"),
    "constant to random": (one, (1.0, stats.norm(1)), "b was 1, and is now normal"),
    "order": (lambda names: problem(inputs=dict.fromkeys(names, stats.norm())), ("ab", "ba"), "a, b, and are now b, a"),
    "conditional formula": (given_a, ("1 + 0 * a", "1 + 0 * a^2"), "std = 1 + 0 * a^2"),
    "conditional function": (given_a, (lambda x: 1 + (x["a"] > 5), lambda x: 1 + (x["a"] > 6)), "The input b"),
    "field's length": (lambda length: field(length=length), (0.3, 0.31), "length 0.31"),
    "field's marginal": (lambda s: field(marginal=stats.lognorm(s)), (0.2, 0.3), "std 0.3"),
    "field's points": (field, (POINTS, POINTS**1.0001), "The input b"),
    "correlation": (lambda r: three(correlation={("a", "b"): r}), (0.5, 0.501), "a and b: 0.501"),
    "new correlation": (lambda r: three(rank_correlation=r), (None, {("b", "c"): 0.1}), "[none]"),
    "copula": (clayton, (0.4, 0.41), "tau = 0.41"),
    "copula's tail": (lambda rotation: clayton(0.4, rotation), (0, 180), "rotation = 180"),
    "formula": (formula, ("3 - a", "3 - min(a, 9)"), "The formula was '3 - a'"),
    "system": (lambda rule: problem(dim=2, system=rule), ("series", "parallel"), "system was 'series'"),
    "cut sets": (lambda rule: problem(dim=2, system=rule), ([[0, 1], [2]], [[0], [1, 2]]), "system was [[0, 1], [2]]"),
    "dim": (lambda dim: problem(dim=dim), (2, 3), "dim was 2, and is now 3"),
    "levels": (lambda sizes: levels(*sizes), ((2, 1), (4, 2, 1)), "number of levels was 2"),
    "coarse level": (lambda size: levels(size, 1), (2, 3), "On level 0: The input h was 2"),
    "on_nan": (
        lambda meaning: problem(dim=2, on_nan=meaning),
        ("safe", "fail"),
        "on_nan was 'safe', and is now 'fail'",
    ),
    "on_nan dropped": (lambda meaning: problem(dim=2, on_nan=meaning), ("bound", "raise"), "on_nan was 'bound'"),
    "on_error": (program, ("fail", "bound"), "on_error was 'fail'"),
}
SAME = {
    "rounded parameters": (lambda f: one(stats.gamma(3 * f, loc=f - 1, scale=2 * f)), (1, ROUNDING)),
    "rounded own distribution": (lambda scale: one(OwnNormal(scale)), (1, ROUNDING)),
    "rounded states": (lambda f: states(0.5 * f, 0.25, 0.25), (1, ROUNDING)),
    "rounded field": (lambda f: field(POINTS * f, kernel="squared-exponential"), (1, ROUNDING)),
    "rounded copula": (lambda f: clayton(0.9 * f), (1, ROUNDING)),
    "rounded formula": (lambda f: formula(f"{3.1 * f} - a"), (1, ROUNDING)),
    "another library": (one, (stats.norm(5, 1), OwnNormal())),
    "spelling of a formula": (formula, ("3 - a^2", "3.0-a**2")),
    "spelling of a correlation": (
        lambda given: three(correlation=given),
        ({("b", "a"): 0.5}, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]),
    ),
    "spelling of a system": (lambda rule: problem(dim=2, system=rule), ([[0, 1], [2]], [[2], [1, 0]])),
    "g, which is the solver's": (lambda g: problem(g, dim=2), (np.sin, np.cos)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "mixture")) for name in CHANGES]
)
def test_a_change_is_seen_and_named(name):
    make, (before, after), words = CHANGES[name]
    assert words in " ".join(compared(make(before), make(after)).changes)
    assert compared(make(after), make(after)).changes == []


@pytest.mark.parametrize("name", SAME)
def test_rounding_and_spelling_are_no_change(name):
    make, (before, after) = SAME[name]
    assert compared(make(before), make(after)).changes == []


@pytest.mark.slow
def test_a_vine_of_another_library_is_known_by_what_it_does():
    pv = pytest.importorskip("pyvinecopulib")

    def vine(theta):
        first, last = (pv.Bicop(family=pv.BicopFamily.gumbel, parameters=np.array([[value]])) for value in (2.0, theta))
        structure = pv.DVineStructure([1, 2, 3])
        return three(copula=pv.Vinecop.from_structure(structure=structure, pair_copulas=[[first, first], [last]]))

    assert "dependence" in compared(vine(1.5), vine(1.501)).changes[0]
    assert compared(vine(1.5), vine(1.5 * ROUNDING)).changes == []


@pytest.mark.slow
def test_a_marginal_of_another_library_is_known_by_what_it_does():
    ot = pytest.importorskip("openturns")
    data = stats.norm.ppf(np.linspace(0.01, 0.99, 30))
    for make in lambda f: ot.Gumbel(f, 2.0), lambda f: stats.gaussian_kde(data * f), lambda f: ot.Bernoulli(1e-9 * f):
        assert "The input b" in compared(one(make(1.0)), one(make(1.001))).changes[0]
        assert compared(one(make(1.0)), one(make(ROUNDING))).changes == []


def test_only_the_input_that_was_edited_is_named():
    def chained(std):
        inputs = {"a": stats.lognorm(std), "b": stats.norm(), "c": rh.distribution("normal", mean="a", std=1)}
        return problem(inputs=inputs, correlation={("a", "b"): 0.5})

    (change,) = compared(chained(0.2), chained(0.3)).changes
    assert change.startswith("The input a was")


def test_a_first_meaning_for_solves_without_a_value_is_no_change():
    found = compared(program("raise"), program("bound"))
    assert (found.changes, found.gains_a_meaning) == ([], True)
    assert not compared(program("bound"), program("bound")).gains_a_meaning
