"""A steel plate with a hole and a random Young's modulus: the stress at the hole exceeds 320 MPa.

Plane stress on 288 eight-node serendipity elements, with DOLFINx. The first input is the load and the other
868 are the field. Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with
failure-informed dimension reduction for rare event simulation", section 5.3 and appendix A.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import rarehpc as rh
from rarehpc import fem

SIDE, RADIUS = 0.32, 0.02  # m; the hole is at the origin
LOAD_MEAN, LOAD_DEVIATION, STRENGTH = 60.0, 12.0, 320.0  # MPa
LOG_DEVIATION = np.sqrt(np.log(1 + 0.15**2))  # of the modulus, whose mean has no effect on the stress
CORRELATION_LENGTH, TERMS = 0.04, 868
POISSON = 0.29
HOOKE = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
SECTORS, RINGS = 32, 9  # which makes the elements nearly square
BATCH = 128

ArrayMap = Callable[[np.ndarray], np.ndarray]


def problem(finest_level: Annotated[int, Field(ge=0, le=2)] = 0) -> rh.Problem:
    fem.require_dolfinx()
    return rh.Problem(levels=[level(2**k) for k in range(finest_level + 1)])


def level(refinement: int) -> rh.Level:
    @cache  # once per process, and only where this level is evaluated
    def set_up() -> tuple[Any, int, np.ndarray, np.ndarray]:
        solver, control, to_stress = elasticity(refinement)
        modes = fem.nystrom_modes(solver.points / SIDE + 0.5, CORRELATION_LENGTH / SIDE, TERMS)
        return solver, control, to_stress, LOG_DEVIATION * modes

    def g(u: np.ndarray) -> np.ndarray:
        solver, control, to_stress, modes = set_up()
        modulus = np.exp(u[:, 1:] @ modes)
        load = LOAD_MEAN + LOAD_DEVIATION * u[:, :1]
        stress = load * modulus[:, [control]] * (solver.solve(modulus, solver.load)[:, 0] @ to_stress.T)
        return STRENGTH - principal(stress)[0]

    def gradient(u: np.ndarray) -> np.ndarray:
        solver, control, to_stress, modes = set_up()
        modulus = np.exp(u[:, 1:] @ modes)
        load = LOAD_MEAN + LOAD_DEVIATION * u[:, :1]
        # One factorisation serves the load and the adjoints of all three stress components.
        solutions = solver.solve(modulus, [solver.load, *to_stress])
        per_load = modulus[:, [control]] * (solutions[:, 0] @ to_stress.T)
        largest, by_stress = principal(load * per_load)
        adjoints = np.einsum("sc,scd->sd", load * modulus[:, [control]] * by_stress, solutions[:, 1:])
        by_log_modulus = modulus * solver.sensitivity(solutions[:, 0], adjoints)
        by_log_modulus[:, control] += largest
        return -np.column_stack([LOAD_DEVIATION * (by_stress * per_load).sum(axis=1), by_log_modulus @ modes.T])

    def in_batches(function: ArrayMap) -> ArrayMap:
        return lambda u: np.concatenate([function(batch) for batch in np.split(u, range(BATCH, len(u), BATCH))])

    return rh.Level(in_batches(g), 1 + TERMS, cost=refinement**2, gradient=in_batches(gradient))


def principal(stress: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The larger principal stress of each row (xx, yy, xy), and its derivatives."""
    angle = np.arctan2(2 * stress[:, 2], stress[:, 0] - stress[:, 1]) / 2
    derivatives = np.column_stack([np.cos(angle) ** 2, np.sin(angle) ** 2, np.sin(2 * angle)])
    return (derivatives * stress).sum(axis=1), derivatives


def elasticity(refinement: int, length: float = SIDE) -> tuple[Any, int, np.ndarray]:
    """The solver for a unit load, the Gauss point at the top of the hole, and the stress there per unit modulus."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from basix.ufl import element

    mesh = plate_mesh(SECTORS * refinement, RINGS * refinement, length)
    space = dolfinx.fem.functionspace(mesh, element("serendipity", "quadrilateral", 2, shape=(2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    root = np.linalg.cholesky(HOOKE)  # so that the energy is a sum of squares
    strain = ufl.as_matrix(root.T) * ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])

    left, right = (
        dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, end=end: np.isclose(x[0], end))
        for end in (-length / 2, length / 2)
    )
    pulled = ufl.ds(domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(right), 1))(1)
    clamped = dolfinx.fem.dirichletbc(dolfinx.fem.Function(space), dolfinx.fem.locate_dofs_topological(space, 1, left))
    solver = fem.BatchSolver(strain, v[0] * pulled, clamped.dof_indices()[0], degree=5)  # 3 x 3 Gauss points
    # Two points are equally near; the shift takes the one towards the load.
    control = int(np.linalg.norm(solver.points - [1e-9, RADIUS], axis=1).argmin())
    return solver, control, root @ solver.strain_at(control)


def plate_mesh(sectors: int, rings: int, length: float) -> Any:
    """Rays from the hole to the edge, cut into rings of geometrically growing width, with curved sides."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from basix.ufl import element
    from mpi4py import MPI

    angles = np.pi * np.arange(2 * sectors) / sectors
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    edge = rays / np.abs(rays).max(axis=1, keepdims=True) * [length / 2, SIDE / 2]
    cuts = np.geomspace(RADIUS, SIDE / 2, rings + 1) - RADIUS
    outwards = np.interp(np.arange(2 * rings + 1) / 2, np.arange(rings + 1), cuts / cuts[-1])
    nodes = RADIUS * rays + outwards[:, None, None] * (edge - RADIUS * rays)

    # Basix numbers the corners of a quadrilateral, then its sides, then its centre.
    out, around = np.array([[0, 2, 0, 2, 1, 0, 2, 1, 1], [0, 0, 2, 2, 0, 1, 1, 2, 1]])
    ring, sector = 2 * np.indices((rings, sectors)).reshape(2, -1, 1)
    cells = (ring + out) * 2 * sectors + (sector + around) % (2 * sectors)
    geometry = ufl.Mesh(element("Lagrange", "quadrilateral", 2, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=nodes.reshape(-1, 2), e=geometry)
