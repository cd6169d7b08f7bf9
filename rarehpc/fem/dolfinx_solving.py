"""One solve at a time of any linear DOLFINx problem, and its adjoint."""

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.fem.dolfinx_support import import_dolfinx
from rarehpc.fem.factorisations import CheckedSolver, gathered
from rarehpc.fem.forms import Forms


class SingleSolver:
    """Matrix and symbolic factorisation are built once. `solutions` has a Function for each space."""

    def __init__(self, forms: Forms) -> None:
        fem = import_dolfinx().fem
        self._forms, self._petsc = forms, fem.petsc
        self.solutions = [fem.Function(space) for space in forms.spaces]
        self._matrix = fem.petsc.create_matrix(forms.compiled_a)
        self._load = fem.petsc.create_vector(forms.test_spaces, kind="mpi")
        self._is_owned = np.zeros(forms.starts[-1], bool)
        for space, part in zip(forms.spaces, forms.split(self._is_owned), strict=True):
            part[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs] = True
        # The rows of fixed values hold no forces, so they are kept apart from their field's.
        fields = np.where(forms.is_fixed(), 0, 1 + forms.fields())
        self._solver = CheckedSolver(self._matrix, fields[self._is_owned])

    def solve(self) -> Floats:
        """The solution's values for the present coefficients. They are also written to `solutions`."""
        self._assemble()
        self._solver.factorise()
        whole = self._solver.solve(gathered(self._matrix, self._load.array))
        values = np.zeros(len(self._is_owned))
        values[self._is_owned] = whole[slice(*self._load.getOwnershipRange())]
        for solution, part in zip(self.solutions, self._forms.split(values), strict=True):
            solution.x.array[:] = part
            solution.x.scatter_forward()
            part[:] = solution.x.array
        return values

    def solve_adjoint(self, weights: Floats) -> Floats:
        """After `solve`, and on one rank. It is zero where the solution is fixed."""
        return self._solver.solve(np.where(self._forms.is_fixed(), 0.0, weights), transposed=True)

    def _assemble(self) -> None:
        forms, petsc = self._forms, self._petsc
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, forms.compiled_a, bcs=forms.all_bcs)
        self._matrix.assemble()
        with self._load.localForm() as entries:
            entries.zeroEntries()
        petsc.assemble_vector(self._load, forms.compiled_L)
        petsc.apply_lifting(self._load, forms.compiled_a, bcs=forms.bcs)
        if self._matrix.comm.size > 1:
            self._load.ghostUpdate(addv=True, mode=True)  # add what other ranks hold to the owner's entries
        petsc.set_bc(self._load, forms.bcs)
