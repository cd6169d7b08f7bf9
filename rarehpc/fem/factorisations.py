"""Checked direct solves with an assembled PETSc matrix: by MUMPS, or by SciPy's SuperLU where PETSc has no MUMPS.

PETSc's other choices do not serve: its own LU does not pivot, and SuperLU_DIST returns garbage on saddle-point systems.
All vectors here are whole, on every rank.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import ModelError
from rarehpc.fem.accuracy import Equations, Solve

_ASYMMETRY = 1e-13  # of a row
_MOST_RESCALINGS = 3
_ORDERING, _METIS = 7, 5  # MUMPS's control ICNTL(7)
_SPARE_MEMORY, _PERCENT = 14, 200  # ICNTL(14), for the fill that pivoting adds


def has_mumps() -> bool:
    from petsc4py import PETSc

    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def solver_name() -> str:
    return "MUMPS" if has_mumps() else "SciPy's SuperLU"


def gathered(matrix: Any, part: np.ndarray) -> np.ndarray:
    """A whole vector, from each rank's part."""
    return part if matrix.comm.size == 1 else np.concatenate(matrix.comm.tompi4py().allgather(part))


class CheckedSolver:
    """For a matrix whose values change, and whose pattern does not. `fields` are those of this rank's rows."""

    def __init__(self, matrix: Any, fields: Indices) -> None:
        self._matrix, self._gather = matrix, partial(gathered, matrix)
        self._fields = self._gather(fields)
        self._probe = np.random.default_rng(0).uniform(1, 2, len(self._fields))
        self._rows: Any = None
        self._factorisation: _Mumps | _SuperLU | None = None

    def factorise(self) -> None:
        """Call this after each assembly."""
        self._rows = _rows_of(self._matrix)
        if not self._gather(np.isfinite(self._rows.data).all(keepdims=True)).all():
            raise ModelError("The linear solve failed: the matrix is not finite. Check the coefficients of a.")
        is_symmetric = self._is_symmetric()
        kept = self._factorisation
        if not (isinstance(kept, _Mumps) and kept.is_symmetric == is_symmetric and not kept.has_broken_down):
            self._factorisation = _Mumps(self._matrix, is_symmetric) if has_mumps() else _SuperLU(self._matrix)

    def solve(self, load: Floats, transposed: bool = False) -> Floats:
        """Raises ModelError in place of a wrong solution. A transposed solve needs the whole matrix on one rank."""
        if not np.isfinite(load).all():
            raise ModelError("The linear solve failed: the load is not finite. Check L, bcs and any functional.")
        assert self._factorisation is not None
        solve: Solve = partial(self._factorisation.solve, transposed=transposed)
        with np.errstate(all="ignore"):
            equations = Equations(self._rows.T if transposed else self._rows, load, self._fields, self._gather)
            x, is_accurate = equations.refined(solve)
            for _ in range(_MOST_RESCALINGS):
                if is_accurate:
                    break
                solve = self._rescaled(*equations.scales(x), transposed)
                x, is_accurate = equations.refined(solve)
            if not (is_accurate and equations.determine(x, solve)):
                raise ModelError(
                    "The linear solve failed: the matrix is singular, or so nearly that rounding decides the solution. "
                    "Check that the boundary conditions fix every field, and that no coefficient of a is zero."
                )
        return x

    def _rescaled(self, row_scales: Floats, column_scales: Floats, transposed: bool) -> Solve:
        """Pivots are chosen by their size, so in the user's units one field's rounding can swamp another field."""
        scaled = self._matrix.copy()
        left, right = (column_scales, row_scales) if transposed else (row_scales, column_scales)
        scaled.diagonalScale(_as_vector(scaled, left), _as_vector(scaled, right))
        factorisation = _Mumps(scaled, is_symmetric=False, spare_memory=True) if has_mumps() else _SuperLU(scaled)
        return lambda load: column_scales * factorisation.solve(row_scales * load, transposed)

    def _is_symmetric(self) -> bool:
        """It only chooses the factorisation; a solution is checked against the whole matrix."""
        product = self._matrix.createVecRight()
        self._matrix.multTranspose(_as_vector(self._matrix, self._probe), product)
        is_equal = np.abs(self._rows @ self._probe - product.array) <= _ASYMMETRY * (abs(self._rows) @ self._probe)
        return bool(self._gather(is_equal.all(keepdims=True)).all())


class _Mumps:
    """It factorises again when the matrix has changed, and keeps its analysis of the pattern."""

    def __init__(self, matrix: Any, is_symmetric: bool, spare_memory: bool = False) -> None:
        from petsc4py import PETSc

        self._matrix, self.is_symmetric = matrix, is_symmetric
        self.has_broken_down = False  # which would stick to later samples
        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOperators(matrix)
        self._solver.setType("preonly")
        factorisation = self._solver.getPC()
        factorisation.setType("cholesky" if is_symmetric else "lu")  # MUMPS's LDL^T also takes indefinite matrices
        factorisation.setFactorSolverType("mumps")
        factorisation.setFactorSetUpSolverType()
        if PETSc.Sys.hasExternalPackage("metis"):
            factorisation.getFactorMatrix().setMumpsIcntl(_ORDERING, _METIS)
        if spare_memory:
            factorisation.getFactorMatrix().setMumpsIcntl(_SPARE_MEMORY, _PERCENT)

    def solve(self, load: Floats, transposed: bool) -> Floats:
        x = self._matrix.createVecRight()
        if not self.has_broken_down:
            (self._solver.solveTranspose if transposed else self._solver.solve)(_as_vector(self._matrix, load), x)
            self.has_broken_down = self._solver.getConvergedReason() <= 0
        return np.full(len(load), np.nan) if self.has_broken_down else gathered(self._matrix, x.array.copy())


class _SuperLU:
    """Each rank factorises the whole matrix."""

    def __init__(self, matrix: Any) -> None:
        rows = _rows_of(matrix)
        if matrix.comm.size > 1:
            rows = sparse.vstack(matrix.comm.tompi4py().allgather(rows))
        rows.eliminate_zeros()
        try:
            self._factor = splu(rows.tocsc())
        except RuntimeError:  # a pivot is zero
            self._factor = None

    def solve(self, load: Floats, transposed: bool) -> Floats:
        if self._factor is None:
            return np.full(len(load), np.nan)
        return self._factor.solve(load, "T" if transposed else "N")


def _rows_of(matrix: Any) -> Any:
    """Those of this rank."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def _as_vector(matrix: Any, whole: Floats) -> Any:
    vector = matrix.createVecLeft()
    vector.array[:] = whole[slice(*vector.getOwnershipRange())]
    return vector
