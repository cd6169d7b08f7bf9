import subprocess
import sys

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem import dolfinx_support


@pytest.mark.dolfinx
def test_it_follows_a_matrix_that_stops_being_symmetric_and_survives_a_failure():
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 64)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v, wind = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Constant(mesh, 0.0)
    ends = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    a = (u.dx(0) * v.dx(0) + wind * u.dx(0) * v) * ufl.dx
    solver = fem.RepeatedSolver(a, v * ufl.dx, [dolfinx.fem.dirichletbc(0.0, ends, space)])
    x = space.tabulate_dof_coordinates()[:, 0]

    assert solver.solve().x.array == pytest.approx(x * (1 - x) / 2, abs=1e-9)
    for speed in 2.0, np.nan, 1.0:
        wind.value = speed
        if np.isnan(speed):
            with pytest.raises(rh.ModelError, match="linear solve failed"):
                solver.solve()
        else:
            assert solver.solve().x.array == pytest.approx(
                (x - np.expm1(speed * x) / np.expm1(speed)) / speed, abs=1e-7
            )


@pytest.mark.dolfinx
def test_importing_it_neither_listens_nor_takes_over_signals():
    script = """
import os, signal, psutil
from rarehpc import fem
for number in signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1:
    signal.signal(number, lambda *_: print("handled"))
fem.import_dolfinx()
for number in signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGPIPE:
    signal.raise_signal(number)
print(psutil.Process().net_connections(), "UCX_TLS" in os.environ)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == ["handled"] * 3 + ["[] False"]


def test_without_it_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(dolfinx_support, "find_spec", lambda name: None)
    with pytest.raises(rh.InputError, match=r"pip install.*conda"):
        rh.load_problem("flow-cell", backend="dolfinx")
