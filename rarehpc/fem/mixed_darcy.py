"""The flow of `solve_darcy`, from DOLFINx's Raviart-Thomas elements."""

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.fem.dolfinx_solving import RepeatedSolver
from rarehpc.fem.dolfinx_support import import_dolfinx


class MixedDarcy:
    """RT0/DG0 on `cells` x `cells` squares. A call takes and returns the arrays of `solve_darcy`."""

    def __init__(self, cells: int) -> None:
        dolfinx = import_dolfinx()
        import ufl
        from basix.ufl import element, mixed_element
        from mpi4py import MPI

        fem = dolfinx.fem
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, diagonal=dolfinx.mesh.DiagonalType.right)
        space = fem.functionspace(mesh, mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)]))
        self._resistance = fem.Function(fem.functionspace(mesh, ("DG", 0)))

        (q, p), (v, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        a = (self._resistance * ufl.dot(q, v) - p * ufl.div(v) - ufl.div(q) * w) * ufl.dx
        boundary_pressure = 1 - ufl.SpatialCoordinate(mesh)[0]
        L = -boundary_pressure * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds

        fluxes, self._flux_dofs = space.sub(0).collapse()
        walls = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
        wall_dofs = fem.locate_dofs_topological((space.sub(0), fluxes), 1, walls)
        self._solver = RepeatedSolver(a, L, [fem.dirichletbc(fem.Function(fluxes), wall_dofs, space.sub(0))])

        velocities = fem.functionspace(mesh, ("DG", 0, (2,)))
        self._to_velocity = fem.interpolation_matrix(fluxes, velocities).to_scipy().tocsr()[::2]
        self._cells = cells
        self._triangles = _triangle_numbers(self._resistance.function_space.tabulate_dof_coordinates(), cells)
        self._velocity_order = np.argsort(_triangle_numbers(velocities.tabulate_dof_coordinates(), cells))

    def __call__(self, permeability: Floats) -> Floats:
        n = self._cells
        psi = np.zeros((len(permeability), n + 1, n + 1))
        for sample, stream in zip(permeability, psi, strict=True):
            self._resistance.x.array[:] = 1 / sample.ravel()[self._triangles]
            fluxes = self._solver.solve().x.array[np.ravel(self._flux_dofs)]
            lower, upper = (self._to_velocity @ fluxes)[self._velocity_order].reshape(2, n, n)
            # The stream function sums the flux through the vertical edges, from the bottom up.
            stream[1:] = np.cumsum(np.column_stack([upper, lower[:, -1]]), axis=0) / n
        return psi


def _triangle_numbers(centroids: Floats, cells: int) -> np.ndarray:
    """The position of each of DOLFINx's cells in a flattened array of shape (2, cells, cells)."""
    (column, row), (x, y) = np.divmod(centroids[:, :2].T * cells, 1)
    return np.ravel_multi_index(((y > x).astype(int), row.astype(int), column.astype(int)), (2, cells, cells))
