"""The PDE problems against an independent implementation, on every level and back end."""

import json

import numpy as np
import pytest

import rarehpc as rh
from support import ROOT

DATA = json.loads((ROOT / "tests/data/limit-states.json").read_text())
# The quantity of interest is the absolute value of g plus this.
OFFSETS = {"diffusion-1d": -0.535, "flow-cell": 0.03, "outflow": 0.63, "flow-rate": -1.7}
BACKENDS = ["native", pytest.param("dolfinx", marks=pytest.mark.dolfinx)]


def describe(case):
    return "-".join([case["problem"], *case["options"].values(), str(case["level"])])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", DATA["cases"], ids=describe)
def test_value_matches_the_independent_one(case, backend):
    problem = rh.load_problem(case["problem"], backend=backend, **case["options"])
    g = problem.evaluate(np.array(DATA["points"])[:, : case["dim"]], case["level"])
    offset = OFFSETS[case["problem"]]
    assert problem.levels[case["level"]].dim == case["dim"]
    np.testing.assert_allclose(g + offset, np.add(case["g"], offset), rtol=1e-6)


@pytest.mark.dolfinx
@pytest.mark.parametrize("level", range(4))
def test_back_ends_agree_on_the_coarse_levels_of_the_flow_rate(level):
    u = np.random.default_rng(1).standard_normal((3, 10))
    native, dolfinx = (rh.load_problem("flow-rate", backend=name).evaluate(u, level) for name in ("native", "dolfinx"))
    np.testing.assert_allclose(native, dolfinx, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "g"), [("flow-cell", 1 - 0.03), ("outflow", 1 - 0.63), ("flow-rate", 1.7 - np.e**0.1)]
)
def test_uniform_rock_gives_uniform_flow(name, g):
    problem = rh.load_problem(name, finest_level=2)
    assert problem.evaluate(np.zeros(problem.dim)) == pytest.approx([g], abs=1e-9)


@pytest.mark.parametrize("name", OFFSETS)
def test_value_does_not_depend_on_the_batch(name):
    problem = rh.load_problem(name, finest_level=7 if name in ("diffusion-1d", "flow-rate") else 3)
    u = np.random.default_rng(2).standard_normal((70, problem.dim))  # more than one internal batch
    np.testing.assert_allclose(problem.evaluate(u)[[0, 33, 69]], problem.evaluate(u[[0, 33, 69]]), atol=1e-9)


@pytest.mark.parametrize(("name", "dim"), [("diffusion-1d", 150), ("flow-cell", 150), ("outflow", 1024)])
def test_fixed_dim_adds_the_remaining_modes_to_a_coarse_level(name, dim):
    growing, fixed = (rh.load_problem(name, finest_level=1, fixed_dim=is_fixed) for is_fixed in (False, True))
    u = np.random.default_rng(3).standard_normal((2, growing.dim))
    assert [level.dim for level in fixed.levels] == [dim, dim]
    np.testing.assert_allclose(fixed.evaluate(np.pad(u, [(0, 0), (0, dim - growing.dim)])), growing.evaluate(u))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("flow-rate", {"limit": 1.6}),
        ("flow-rate", {"finest_level": 5}),
        ("outflow", {"finest_level": 3}),
        ("outflow", {"finest_level": 4}),  # the mesh of a reference, but fewer modes
        ("outflow", {"finest_level": 5, "fixed_dim": True}),
    ],
)
def test_other_settings_have_no_reference(name, options):
    assert rh.load_problem(name, **options).reference is None
