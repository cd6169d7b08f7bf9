"""Solving one DOLFINx problem for many values of its coefficients."""

from collections.abc import Sequence
from typing import Any

from rarehpc.errors import ModelError
from rarehpc.fem.dolfinx_support import compile_form, import_dolfinx

_LARGEST_RESIDUAL, _SYMMETRIC_RESIDUAL = 1e-6, 1e-10
_ORDERING, _METIS = 7, 5  # MUMPS's control ICNTL(7)


class RepeatedSolver:
    """The linear problem a(u, v) = L(v), with forms, matrix and symbolic factorisation built once.

    Change the coefficients of the forms in place, then call `solve`. Build the mesh on `MPI.COMM_SELF`, or
    on `MPI.COMM_WORLD` to split each solve between the ranks of a worker.
    """

    def __init__(self, a: Any, L: Any, bcs: Sequence[Any] = ()) -> None:
        self._fem = import_dolfinx().fem
        self._a, self._L, self._bcs = compile_form(a), compile_form(L), list(bcs)
        self._solution = self._fem.Function(a.arguments()[1].ufl_function_space())
        self._matrix = self._fem.petsc.create_matrix(self._a)
        self._load = self._solution.x.petsc_vec.duplicate()  # with room for the entries that other ranks own
        self._residual = self._matrix.createVecLeft()
        self._solver: Any = None

    def solve(self) -> Any:
        """The solution for the present coefficients, as a Function that the next call overwrites."""
        petsc = self._fem.petsc
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._a, bcs=self._bcs)
        self._matrix.assemble()
        with self._load.localForm() as entries:
            entries.zeroEntries()
        petsc.assemble_vector(self._load, self._L)
        petsc.apply_lifting(self._load, [self._a], bcs=[self._bcs])
        if self._matrix.comm.size > 1:
            self._load.ghostUpdate(addv=True, mode=True)  # add what other ranks hold to the owner's entries
        petsc.set_bc(self._load, self._bcs)

        if self._solver is None:
            self._solver = self._new_solver(symmetric=self._is_symmetric())
        # Half the work, but only right while the matrix stays symmetric.
        if self._solver.getPC().getType() == "cholesky":
            if self._is_solved(_SYMMETRIC_RESIDUAL):
                return self._solution
            self._solver = self._new_solver(symmetric=False)
        if not self._is_solved(_LARGEST_RESIDUAL):
            reason, self._solver = self._solver.getConvergedReason(), None  # or the failure sticks to later samples
            raise ModelError(
                f"The linear solve failed (PETSc reason {reason}, residual {self._residual.norm():.3g}). Check that "
                "the coefficients are finite and that the boundary conditions fix the solution."
            )
        return self._solution

    def _is_symmetric(self) -> bool:
        is_here = self._matrix.isTranspose(self._matrix, 1e-14 * self._matrix.norm())
        return all(self._matrix.comm.tompi4py().allgather(is_here))

    def _new_solver(self, symmetric: bool) -> Any:
        from petsc4py import PETSc

        solver = PETSc.KSP().create(self._matrix.comm)
        solver.setOperators(self._matrix)
        solver.setType("preonly")
        factorisation = solver.getPC()
        factorisation.setType("cholesky" if symmetric else "lu")  # MUMPS's LDL^T also takes indefinite matrices
        # SuperLU_DIST returns garbage on saddle-point systems, and reports success.
        factorisation.setFactorSolverType("mumps")
        factorisation.setFactorSetUpSolverType()
        if PETSc.Sys.hasExternalPackage("metis"):
            factorisation.getFactorMatrix().setMumpsIcntl(_ORDERING, _METIS)
        return solver

    def _is_solved(self, tolerance: float) -> bool:
        x = self._solution.x.petsc_vec
        self._solver.solve(self._load, x)
        self._solution.x.scatter_forward()
        self._matrix.mult(x, self._residual)
        self._residual.axpy(-1.0, self._load)
        return bool(self._solver.getConvergedReason() > 0 and self._residual.norm() <= tolerance * self._load.norm())
