"""A heated part with a random conductivity and a cold rim fails if it gets hotter than the limit."""

from functools import cache
from pathlib import Path

import numpy as np

import rarehpc as rh
from rarehpc import fem


def problem(mesh_file: str = "", limit: float = 0.15) -> rh.Problem:
    dolfinx = fem.import_dolfinx()  # before ufl and mpi4py
    import ufl
    from mpi4py import MPI

    files = [Path(__file__).parent / mesh_file] if mesh_file else []
    if files:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, files[0], "r") as file:  # COMM_SELF: each worker has the whole mesh
            mesh = file.read_mesh()
    else:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
    conductivity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))

    @cache  # compiled on first use, once in each worker
    def solver() -> fem.RepeatedSolver:
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        t, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        rim = dolfinx.fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
        a = conductivity * ufl.dot(ufl.grad(t), ufl.grad(v)) * ufl.dx
        return fem.RepeatedSolver(a, v * ufl.dx, [dolfinx.fem.dirichletbc(0.0, rim, space)])

    def g(x: np.ndarray) -> float:
        conductivity.x.array[:] = x
        return limit - solver().solve().x.array.max()

    points = conductivity.function_space.tabulate_dof_coordinates()
    field = rh.RandomField(points, "matern", length=0.4, marginal=rh.distribution("lognormal", mean=1, cov=0.3))
    data = [path for path in (file.with_suffix(".h5") for file in files) if path.exists()]
    return rh.Problem(g, inputs={"conductivity": field}, vectorized=False, files=files + data)
