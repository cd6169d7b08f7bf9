import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem import darcy
from support import ROOT


def direct(permeability):
    """The stream function from a P1 matrix that is assembled triangle by triangle."""
    n = permeability.shape[-1]
    node = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    corner = node[:-1, 1:], node[1:, :-1]  # the right angle of the lower and the upper triangle
    matrix = 0
    for triangle in 0, 1:
        for end in node[:-1, :-1], node[1:, 1:]:
            legs = sparse.eye_array(node.size).tocsr()
            legs = legs[corner[triangle].ravel()] - legs[end.ravel()]
            matrix = matrix + legs.T @ sparse.diags_array(0.5 / permeability[triangle].ravel()) @ legs
    psi, free = (node >= node[-1, 0]).ravel().astype(float), node[1:-1].ravel()
    psi[free] = spsolve(matrix.tocsr()[free][:, free].tocsc(), -(matrix @ psi)[free])
    return (psi / (psi @ matrix @ psi)).reshape(n + 1, n + 1)


@pytest.mark.slow
def test_deep_failures_and_wide_inputs_match_the_direct_solution(monkeypatch):
    problem = rh.load_problem("flow-cell")
    failures = rh.estimate(rh.load_problem("flow-cell", finest_level=1, fixed_dim=True), "sus", seed=0).failure_samples
    u = np.vstack([2 * np.random.default_rng(0).standard_normal((4, 150)), failures[:2], 1.5 * failures[-2:]])
    fast = problem.evaluate(u)
    monkeypatch.setattr(
        fem, "solve_darcy", lambda logs, is_logarithm: np.array([direct(np.exp(a)) for a in logs]), raising=False
    )
    np.testing.assert_allclose(fast + 0.03, rh.load_problem("flow-cell").evaluate(u) + 0.03, rtol=1e-6)
    assert fast.min() < -0.02


@pytest.mark.parametrize("n", [2, 3, 7, 24, 32, 34])
def test_rough_fields_on_any_mesh_match_the_direct_solution(n):
    fields = np.exp(2 * np.random.default_rng(n).standard_normal((3, 2, n, n)))
    np.testing.assert_allclose(fem.solve_darcy(fields), [direct(a) for a in fields], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("unit", [-600, -30, 0, 200])
def test_logarithms_in_any_unit_give_the_same_flow(unit):
    logarithms = 3 * np.random.default_rng(0).standard_normal((2, 2, 10, 10))
    psi = fem.solve_darcy(logarithms + unit, is_logarithm=True)
    np.testing.assert_allclose(psi / np.exp(unit), fem.solve_darcy(np.exp(logarithms)), rtol=1e-9)


@pytest.mark.dolfinx
def test_the_hybridised_mixed_method_gives_the_same_flow_at_a_high_contrast():
    fields = 10 ** np.random.default_rng(0).uniform(-3, 3, (5, 2, 12, 12))
    np.testing.assert_allclose(fem.MixedDarcy(12)(fields), [direct(a) for a in fields], rtol=1e-8, atol=1e-10)


def test_a_sample_does_not_depend_on_its_neighbours():
    fields = np.exp(np.arange(7)[:, None, None, None] / 2 * np.random.default_rng(0).standard_normal((7, 2, 16, 16)))
    np.testing.assert_array_equal(fem.solve_darcy(fields), [fem.solve_darcy(a[None])[0] for a in fields])


def test_a_solve_that_does_not_converge_is_an_error():
    hopeless = 10.0 ** np.random.default_rng(0).uniform(-150, 150, (1, 2, 32, 32))
    with pytest.raises(rh.ModelError, match="did not converge"):
        fem.solve_darcy(hopeless)
    assert fem.solve_darcy(np.ones((1, 2, 32, 32)))[0, -1, 0] == pytest.approx(1)


@pytest.mark.parametrize("tracking", ["euler", "exact"])
def test_travel_time_through_layers_in_series(tracking):
    layers = np.broadcast_to(np.repeat([1.0, 4.0], 4), (1, 2, 8, 8))
    assert fem.travel_time(fem.solve_darcy(layers), tracking) == pytest.approx([0.5 / 1 + 0.5 / 4])


@pytest.mark.parametrize("bad", [np.ones((2, 4, 4)), np.zeros((1, 2, 4, 4)), np.full((1, 2, 4, 4), np.nan)])
def test_a_bad_permeability_is_refused(bad):
    with pytest.raises(rh.InputError, match="permeability"):
        darcy.solve_darcy(bad)


@pytest.mark.slow
def test_kernels_are_cached_safely(tmp_path):
    shutil.copytree(ROOT / "rarehpc", tmp_path / "rarehpc", ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "import numpy as np; from rarehpc.fem import tracking, travel_time;"
        "print(travel_time(np.linspace(0, 1, 5)[None, :, None] + np.zeros(5))[0], "
        "len(tracking._euler.stats.cache_hits))"
    )

    def start(*wrapper, **variables):
        command = [*wrapper, sys.executable, "-c", script]
        return subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables, stdout=subprocess.PIPE, text=True)

    def outputs(*processes):
        return [process.communicate(timeout=400)[0].split() for process in processes]

    other_cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert [value for value, _ in outputs(start(), start(), start(**other_cpu))] == ["1.0"] * 3
    assert outputs(start(), start(**other_cpu)) == [["1.0", "1"]] * 2

    # A file where each cache's folder should be, which not even root can write into.
    shutil.rmtree(tmp_path / "rarehpc/fem/__pycache__")
    for blocked in "rarehpc/fem/__pycache__", "home":
        (tmp_path / blocked).touch()
    assert outputs(start(HOME=str(tmp_path / "home"), XDG_CACHE_HOME=str(tmp_path / "home"))) == [["1.0", "0"]]


@pytest.mark.slow
def test_the_solver_needs_no_vector_instructions(tmp_path):
    script = (
        "import numpy as np; from rarehpc import fem;"
        "print(fem.solve_darcy(np.ones((1, 2, 8, 8)), is_logarithm=True)[0, -1, 0])"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert float(subprocess.check_output([sys.executable, "-c", script], env=os.environ | plain)) == pytest.approx(np.e)
