import pickle

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import rarehpc as rh
from rarehpc.inputs.pairs import family_of
from rarehpc.model.problem import to_standard

U = np.random.default_rng(0).standard_normal((30, 5))
FAMILIES = [
    ("clayton", 2.5),
    ("gumbel", 1.8),
    ("gumbel", 1),
    ("frank", -6),
    ("frank", 30),
    ("joe", 2),
    ("student", 0.6, 3),
]


def joined(count, g=lambda x: x[:, 0], **options):
    return rh.Problem(g, inputs=dict.fromkeys("abcde"[:count], stats.norm()), **options)


@pytest.mark.parametrize("family", FAMILIES)
@given(w=st.floats(-9, 9), other=st.floats(-9, 9))
def test_a_pair_inverts_and_rises_far_into_the_tails(family, w, other):
    conditioning, w, other = family_of(*family), np.array([w, w + 0.5]), np.array([other])
    z = conditioning.inverse(w, other)
    assert z[1] > z[0]
    assert conditioning.forward(z, other) == pytest.approx(w, abs=1e-6)


def test_a_vine_is_the_one_that_pyvinecopulib_simulates():
    pv = pytest.importorskip("pyvinecopulib")

    def pair(name, parameters, rotation=0):
        return pv.Bicop(family=pv.BicopFamily[name], rotation=rotation, parameters=np.array(parameters, float)[:, None])

    trees = [
        [pair("clayton", [2], 90), pair("gumbel", [1.5], 270), pair("student", [0.5, 4]), pair("tawn", [0.3, 0.9, 2])],
        [pair("joe", [1.7], 180), pair("frank", [-3]), pair("bb1", [0.5, 1.3], 90)],
        [pair("gaussian", [0.3]), pv.Bicop()],
    ]
    for seed in range(3):
        vine = pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(5, seeds=[seed]), pair_copulas=trees)
        problem = pickle.loads(cloudpickle.dumps(joined(5, copula=vine)))
        assert ndtr(problem.to_physical(U)) == pytest.approx(vine.inverse_rosenblatt(ndtr(U)), abs=1e-7)
        assert to_standard(problem, problem.to_physical(U)) == pytest.approx(U, abs=1e-6)
    for one in trees[0]:
        assert ndtr(joined(2, copula=one).to_physical(U[:, :2]))[:, 1] == pytest.approx(
            one.hinv1(ndtr(U[:, :2])), abs=1e-7
        )


def test_copulas_are_those_of_openturns():
    ot = pytest.importorskip("openturns")
    shape = ot.CorrelationMatrix(3, [1, 0.5, -0.2, 0.5, 1, 0.3, -0.2, 0.3, 1])
    blocks = ot.BlockIndependentCopula([ot.FrankCopula(3), ot.IndependentCopula(1), ot.GumbelCopula(2)])
    named = {("a", "b"): {"family": "frank", "tau": ot.FrankCopula(-4).getKendallTau()[0, 1]}}
    theirs = [ot.NormalCopula(shape), ot.StudentCopula(4, shape), ot.ClaytonCopula(2), ot.PlackettCopula(3), blocks]
    for given_copula, same in [*zip(theirs, theirs, strict=True), (named, ot.FrankCopula(-4))]:
        u = U[:8, : same.getDimension()]
        shares = ndtr(joined(u.shape[1], copula=given_copula).to_physical(u))
        assert np.array([same.computeSequentialConditionalCDF(row) for row in shares]) == pytest.approx(
            ndtr(u), abs=1e-6
        )


@pytest.mark.parametrize(
    ("table", "sign", "exact"),
    [
        ({"family": "clayton", "theta": 2}, 1, lambda p: p / np.sqrt(2 - p**2)),
        ({"family": "clayton", "tau": 0.5, "rotation": 180}, -1, lambda p: p / np.sqrt(2 - p**2)),
        ({"family": "gumbel", "theta": 2}, -1, lambda p: 2 * p + np.expm1(np.sqrt(2) * np.log1p(-p))),
    ],
)
def test_joint_tails_hold_at_one_in_a_billion(table, sign, exact):
    edge = ndtri(2e-9)
    problem = joined(2, lambda x: sign * x - edge, system="parallel", copula={("a", "b"): table})
    result = rh.estimate(problem, seed=1, rel_error=0.03)
    assert result.probability == pytest.approx(exact(2e-9), rel=4.5 * result.cov)
    assert result.importance["a"] == pytest.approx(0.5, abs=0.03)


def test_the_second_variable_of_a_student_pair_keeps_its_far_tail():
    family, edge = family_of("student", 0.5, 4), -ndtri(1e-9)
    first = np.linspace(-12, 12, 4001)
    beyond = ndtr(-family.forward(np.full_like(first, edge), first))
    assert integrate.simpson(beyond * stats.norm.pdf(first), x=first) == pytest.approx(1e-9, rel=1e-5)


def test_a_tree_of_named_pairs_has_their_taus():
    copula = {
        "c": {"a": {"family": "gumbel", "tau": 0.5, "rotation": 90}, "b": {"family": "student", "tau": 0.3, "df": 3}}
    }
    a, b, c, d = joined(4, copula=copula).to_physical(np.random.default_rng(1).standard_normal((4000, 4))).T
    taus = [stats.kendalltau(c, other).statistic for other in (a, b, d)]
    assert taus == pytest.approx([-0.5, 0.3, 0], abs=4.5 * np.sqrt(4 / 9 / 4000))


def test_spearmans_correlation_holds_whatever_the_marginals():
    problem = rh.Problem(
        lambda x: x, inputs={"a": stats.cauchy(), "b": stats.lognorm(3)}, rank_correlation={("a", "b"): 0.6}
    )
    x = problem.to_physical(np.random.default_rng(1).standard_normal((200_000, 2)))
    assert stats.spearmanr(x).statistic == pytest.approx(0.6, abs=4.5 * 0.7 / np.sqrt(len(x)))


def test_a_narrow_range_of_correlations_is_shown_with_its_digits():
    limit = 4.3 / np.sqrt(np.expm1(4.3**2))
    with pytest.raises(rh.InputError, match=f"and {limit:.3g}"):
        rh.Problem(lambda x: x, inputs={"a": stats.norm(), "b": stats.lognorm(4.3)}, correlation={("a", "b"): 0.1})


CLAYTON = {"family": "clayton", "tau": 0.4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": {("a", "b"): CLAYTON, ("b", "c"): CLAYTON, ("c", "a"): CLAYTON}}, "closes a ring"),
        ({"copula": {("a", "a"): CLAYTON}}, "closes a ring"),
        ({"copula": {("a", "x"): CLAYTON}}, "unknown random input 'x'"),
        ({"copula": {("a", "b"): {"family": "claytn", "tau": 0.4}}}, "Did you mean 'clayton'"),
        ({"copula": {("a", "b"): {"family": "gumbel", "tau": -0.4}}}, "rotation = 90"),
        ({"copula": {("a", "b"): {"family": "student", "tau": 0.4}}}, "needs df"),
        ({"copula": {("a", "b"): {"family": "frank"}}}, "either Kendall's tau or"),
        ({"copula": CLAYTON}, "no pair of inputs"),
        ({"copula": "clayton"}, "pairs by name"),
        ({"copula": {("a", "b"): CLAYTON}, "correlation": {("b", "c"): 0.2}}, "b has both"),
        ({"rank_correlation": {("a", "b"): 0.1}, "correlation": {("b", "a"): 0.2}}, "Keep one"),
        ({"rank_correlation": [[1]]}, "rank_correlation must be a 3 x 3"),
    ],
)
def test_a_bad_dependence_is_explained(options, message):
    with pytest.raises(rh.InputError, match=message):
        joined(3, **options)
