"""Solving one DOLFINx problem for many values of its coefficients."""

import atexit
import shutil
import tempfile
from collections.abc import Sequence
from typing import Any

from rarehpc.errors import ModelError
from rarehpc.fem.dolfinx_support import import_dolfinx

_LARGEST_RESIDUAL = 1e-6
_jit_options: dict[str, Any] = {}


class RepeatedSolver:
    """The linear problem a(u, v) = L(v), with forms, matrix and symbolic factorisation built once.

    Change the coefficients of the forms in place, then call `solve`. Build the mesh on
    `MPI.COMM_SELF`: each worker solves its own samples.
    """

    def __init__(self, a: Any, L: Any, bcs: Sequence[Any] = ()) -> None:
        self._fem = import_dolfinx().fem
        from petsc4py import PETSc

        self._a, self._L, self._bcs = self._compile(a), self._compile(L), list(bcs)
        self._solution = self._fem.Function(a.arguments()[1].ufl_function_space())
        self._matrix = self._fem.petsc.create_matrix(self._a)
        self._load, self._residual = self._matrix.createVecs()
        self._solver = PETSc.KSP().create(self._matrix.comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.getPC().setType("lu")
        # SuperLU_DIST returns garbage on saddle-point systems, and reports success.
        self._solver.getPC().setFactorSolverType("mumps")

    def solve(self) -> Any:
        """The solution for the present coefficients, as a Function that the next call overwrites."""
        petsc, x = self._fem.petsc, self._solution.x.petsc_vec
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._a, bcs=self._bcs)
        self._matrix.assemble()
        self._load.zeroEntries()
        petsc.assemble_vector(self._load, self._L)
        petsc.apply_lifting(self._load, [self._a], bcs=[self._bcs])
        petsc.set_bc(self._load, self._bcs)
        self._solver.solve(self._load, x)

        self._matrix.mult(x, self._residual)
        self._residual.axpy(-1.0, self._load)
        reason, residual = self._solver.getConvergedReason(), self._residual.norm()
        if reason <= 0 or not residual <= _LARGEST_RESIDUAL * self._load.norm():
            self._solver.getPC().reset()  # or the failure sticks to later samples
            self._solver.setOperators(self._matrix)
            raise ModelError(
                f"The linear solve failed (PETSc reason {reason}, residual {residual:.3g}). Check that the "
                "coefficients are finite and that the boundary conditions fix the solution."
            )
        return self._solution

    def _compile(self, form: Any) -> Any:
        try:
            return self._fem.form(form, jit_options=_jit_options)
        except (TimeoutError, PermissionError):
            # Workers share FFCx's cache, where one that was killed while compiling blocks all others.
            _jit_options["cache_dir"] = tempfile.mkdtemp(prefix="rarehpc-forms-")
            atexit.register(shutil.rmtree, _jit_options["cache_dir"], ignore_errors=True)
            return self._fem.form(form, jit_options=_jit_options)
