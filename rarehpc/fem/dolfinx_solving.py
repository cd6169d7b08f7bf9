"""One solve at a time of any linear DOLFINx problem, by MUMPS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.batches.affinity import name_of
from rarehpc.fem.batches.random import is_function, is_value_of
from rarehpc.fem.dolfinx_support import compile_form, import_dolfinx

_LARGEST_RESIDUAL, _SYMMETRIC_RESIDUAL = 1e-6, 1e-10
_ORDERING, _METIS = 7, 5  # MUMPS's control ICNTL(7)


class SingleSolver:
    """Forms, matrix and symbolic factorisation are built once."""

    def __init__(self, a: Any, L: Any, bcs: Sequence[Any] = ()) -> None:
        self._fem = import_dolfinx().fem
        self.a, self.L, self.bcs = a, L, list(bcs)
        self.compiled_a, self.compiled_L = compile_form(a), compile_form(L)
        self.space = a.arguments()[1].ufl_function_space()
        self._solution, self._adjoint = self._fem.Function(self.space), self._fem.Function(self.space)
        self.size = len(self._solution.x.array)
        self._derivatives: dict[int, Any] = {}
        self._matrix = self._fem.petsc.create_matrix(self.compiled_a)
        self._load = self._solution.x.petsc_vec.duplicate()  # with room for the entries that other ranks own
        self._residual = self._matrix.createVecLeft()
        self._solver: Any = None

    def solve(self) -> Any:
        """The solution for the present coefficients, as a Function that the next call overwrites."""
        petsc = self._fem.petsc
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self.compiled_a, bcs=self.bcs)
        self._matrix.assemble()
        with self._load.localForm() as entries:
            entries.zeroEntries()
        petsc.assemble_vector(self._load, self.compiled_L)
        petsc.apply_lifting(self._load, [self.compiled_a], bcs=[self.bcs])
        if self._matrix.comm.size > 1:
            self._load.ghostUpdate(addv=True, mode=True)  # add what other ranks hold to the owner's entries
        petsc.set_bc(self._load, self.bcs)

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

    def gradient(self, random: Sequence[Any], weights: Floats) -> Floats:
        """Of weights . solution, by the values of each random Function in turn."""
        if self._matrix.comm.size > 1:
            raise InputError("gradient_batch needs the whole mesh in one process. Build it on MPI.COMM_SELF.")
        derivatives = [self._derivative(function) for function in random]
        self.solve()
        self._load.array[:] = weights
        self._solver.solveTranspose(self._load, self._adjoint.x.petsc_vec)
        for bc in self.bcs:
            bc.set(self._adjoint.x.array, alpha=0.0)
        gradient = np.concatenate([self._fem.assemble_vector(form).array for form in derivatives])
        if not np.isfinite(gradient).all():
            raise ModelError("The adjoint solve failed. Check that the functional is finite.")
        return gradient

    def _derivative(self, function: Any) -> Any:
        import ufl

        if not is_function(function) or is_value_of(function, self.bcs):
            raise InputError(
                f"This problem is solved sample by sample, which gives no derivative by {name_of(function)}: only by "
                "Functions of a and L that are not in bcs. `explain` says why it is solved that way."
            )
        if id(function) not in self._derivatives:
            residual = ufl.action(self.L - ufl.action(self.a, self._solution), self._adjoint)
            by_function = ufl.derivative(residual, function, ufl.TestFunction(function.function_space))
            self._derivatives[id(function)] = compile_form(by_function)
        return self._derivatives[id(function)]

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
