"""A heated part with a random conductivity and a cold rim fails if it gets hotter than the limit."""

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
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    t, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isfinite(x[0]))
    rim = dolfinx.fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
    a = conductivity * ufl.dot(ufl.grad(t), ufl.grad(v)) * ufl.dx
    solver = fem.RepeatedSolver(a, v * ufl.dx, [dolfinx.fem.dirichletbc(0.0, rim, space)])

    def solve(k: np.ndarray) -> dict:  # a row for each point, and a column for each cell
        return {"peak": solver.solve_batch({conductivity: k}).max(axis=1)}

    def gradient(k: np.ndarray) -> dict:  # optional; it saves `auto` a solve for each term of the field
        heat = solver.solve_batch({conductivity: k})
        hottest = np.arange(heat.shape[1]) == heat.argmax(axis=1, keepdims=True)
        return {"peak": {"k": solver.gradient_batch({conductivity: k}, hottest)[conductivity]}}

    points = conductivity.function_space.tabulate_dof_coordinates()
    field = rh.RandomField(points, "matern", length=0.4, marginal=rh.distribution("lognormal", mean=1, cov=0.3))
    data = [path for path in (file.with_suffix(".h5") for file in files) if path.exists()]
    return rh.Problem(
        rh.Solver(solve, vectorized=True, gradient=gradient),
        inputs={"k": field},
        limits={"heat": f"{limit} - peak"},  # it fails where it is <= 0
        files=files + data,
    )
