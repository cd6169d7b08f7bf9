"""A concrete cantilever with a random modulus and load fails if its tip sags more than the limit.

Every rank of a worker runs this file and gets the same samples. Each holds a part of the mesh.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

import rarehpc as rh
from rarehpc import fem

SIZE = np.array([2.0, 0.5, 0.5])  # m
CELLS = np.array([8, 2, 2])  # of the coarsest mesh
POISSON = 0.2


def problem(levels: int = 2, limit: float = 2.6e-3, terms: int = 8) -> rh.Problem:
    dolfinx = fem.import_dolfinx()  # before ufl, mpi4py and petsc4py
    from mpi4py import MPI

    # Defined on points that no mesh or partition has a say in, so every level and rank sees the same field.
    grid = np.array(list(product(*map(np.linspace, [0, 0, 0], SIZE, [17, 5, 5]))))
    lognormal = rh.distribution("lognormal", mean=30e9, cov=0.15)
    field = rh.RandomField(grid, "matern", length=1.0, marginal=lognormal, terms=terms)

    def level(number: int) -> rh.Level:
        cells = CELLS * 2**number
        mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), SIZE], cells, dolfinx.mesh.CellType.hexahedron)
        modulus = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        solver = cache(lambda: sag_solver(modulus))  # built on first use, once in each worker

        def g(x: np.ndarray) -> float:
            pressure, modulus.x.array[:] = x[0], x[1:]  # the field, in this rank's cells
            return limit - pressure * solver()()

        centres = modulus.function_space.tabulate_dof_coordinates()
        return rh.Level(g, cost=float(cells.prod()), inputs={"modulus": field.at(centres)})

    inputs = {"pressure": rh.distribution("gumbel", mean=200e3, cov=0.15), "modulus": field}
    return rh.Problem(levels=[level(number) for number in range(levels)], inputs=inputs, vectorized=False)


def sag_solver(modulus) -> Callable[[], float]:
    """A function that gives the mean sag of the tip under a unit pressure on top, for the modulus as it then is."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from petsc4py import PETSc

    mesh, petsc = modulus.function_space.mesh, dolfinx.fem.petsc
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    u, v, displacement = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Function(space)
    strain, normal = ufl.sym(ufl.grad(u)), ufl.FacetNormal(mesh)
    stress = modulus / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3))
    top, tip = (ufl.conditional(normal[axis] > 0.5, 1.0, 0.0) for axis in (2, 0))
    stiffness = fem.compile_form(ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2))
    sag = fem.compile_form(-tip * displacement[2] / (SIZE[1] * SIZE[2]) * ufl.ds(degree=1))
    wall = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamp = [dolfinx.fem.dirichletbc(np.zeros(3), wall, space)]

    load = petsc.assemble_vector(fem.compile_form(-top * v[2] * ufl.ds(degree=1)))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, clamp)

    # Conjugate gradients with algebraic multigrid, which needs to know the rigid motions.
    matrix = petsc.create_matrix(stiffness)
    nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    coordinates = PETSc.Vec().createWithArray(nodes.ravel(), bsize=3, comm=mesh.comm)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    solver = PETSc.KSP().create(mesh.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-11, max_it=500)  # tight, so that g does not depend on the number of ranks

    def solve() -> float:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, stiffness, bcs=clamp)
        matrix.assemble()
        solver.solve(load, displacement.x.petsc_vec)
        if solver.getConvergedReason() <= 0:
            raise RuntimeError(f"the solver did not converge (PETSc's reason {solver.getConvergedReason()})")
        displacement.x.scatter_forward()
        return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(sag))

    return solve
