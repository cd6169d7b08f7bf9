"""Full disks, and installations that lack something."""

import os
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem import dolfinx_support

# As with a full quota, files can be made but take no more than a few bytes.
FILL_THE_DISK = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, ({}, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
"""
HIDE_NUMBA = """
import sys
sys.modules["numba"] = sys.modules["llvmlite"] = None
"""
A_BAR = """
from rarehpc import fem
dolfinx = fem.import_dolfinx()
import ufl
from mpi4py import MPI
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
space, k = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.Constant(mesh, 1.0)
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
def solver():
    return fem.RepeatedSolver(k * u * v * ufl.dx, v * ufl.dx)
"""


def printed(*parts, **variables):
    command = [sys.executable, "-B", "-c", "\n".join(map(textwrap.dedent, parts))]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.slow
def test_kernels_and_modes_do_without_a_cache_that_is_full_or_damaged(tmp_path):
    def run(factor, *first):
        source = f"from rarehpc.fem.compiling import kernel\n@kernel\ndef scaled(x):\n    return {factor} * x\n"
        if not (module := tmp_path / "kernels.py").exists() or module.read_text() != source:
            module.write_text(source)
        script = f"""
            import sys; sys.path.append({str(tmp_path)!r})
            from kernels import scaled
            from rarehpc import fem
            print(scaled(1), fem.nystrom_modes([[0.5, 0.5]] * 500, 1, 2, nodes=4).shape)
        """
        return printed(*first, script, NUMBA_CACHE_DIR=tmp_path / "numba", XDG_CACHE_HOME=tmp_path)

    assert run(2, FILL_THE_DISK.format(10)) == "2 (2, 500)\n"
    assert run(2).startswith("2 ")
    # There is room for the new index alone, which must not lead to the old code.
    assert run(30, FILL_THE_DISK.format(3000)).startswith("30 ")
    assert run(30).startswith("30 ")
    (index,) = tmp_path.glob("numba/*/*.nbi")
    index.write_bytes(b"")
    assert run(30).startswith("30 ")


@pytest.mark.slow
@pytest.mark.dolfinx
def test_forms_are_compiled_elsewhere_if_possible_and_else_the_error_names_the_disk(tmp_path):
    report = """
        try:
            print(round(solver().solve().x.array[0], 9))
        except Exception as error:
            print(type(error).__name__, error)
    """
    (tmp_path / "blocked").touch()  # a file in the folder's place, which not even root can write into
    assert printed(A_BAR, report, XDG_CACHE_HOME=tmp_path / "blocked") == "1.0\n"
    message = printed(A_BAR, FILL_THE_DISK.format(100), report, XDG_CACHE_HOME=tmp_path)
    assert message.startswith("RarehpcError") and "quota is full" in message and "XDG_CACHE_HOME" in message


@pytest.mark.slow
def test_only_the_compiled_solvers_need_numba_and_they_say_so():
    script = """
        import rarehpc as rh
        field = rh.RandomField([0, 0.5, 1], length=1, terms=2)
        print(rh.estimate(rh.Problem(lambda x: 2 - x[:, 0], inputs={"f": field}), "form").status)
        try:
            rh.load_problem("flow-cell").evaluate([0.0] * 150, 0)
        except rh.RarehpcError as error:
            print(error)
    """
    status, message = printed(HIDE_NUMBA, script).splitlines()
    assert status == "converged" and "solve_darcy needs numba" in message and "conda" in message


@pytest.mark.slow
@pytest.mark.dolfinx
def test_without_numba_batches_are_solved_sample_by_sample():
    script = "print(round(solver().solve_batch({k: [4.0]})[0, 0], 9), solver().explain(k))"
    answer = printed(HIDE_NUMBA, A_BAR, script)
    assert answer.startswith("0.25 Each sample") and "numba cannot be imported" in answer


@pytest.mark.dolfinx
def test_a_build_of_dolfinx_that_cannot_work_is_refused_and_an_untested_one_is_named():
    def check(**changes):
        installed = {name: getattr(fem.import_dolfinx(), name) for name in ("has_petsc4py", "default_scalar_type")}
        dolfinx_support._check_build(SimpleNamespace(**installed | {"__version__": "0.11.0"} | changes))

    for changes, text in [
        ({"__version__": "0.9.0"}, "0.9.0 is too old"),
        ({"has_petsc4py": False}, r"without petsc4py.*\+petsc4py"),
        ({"default_scalar_type": np.complex128}, r"complex128.*petsc=\*=real"),
        ({"default_scalar_type": np.float32}, "float32"),
    ]:
        with pytest.raises(rh.InputError, match=text):
            check(**changes)
    with pytest.warns(UserWarning, match="not with DOLFINx 0.12.0.dev0"):
        check(__version__="0.12.0.dev0")
