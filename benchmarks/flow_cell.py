"""The flow cell's two back ends against their peers; the native one's share of the peak, and growth with the mesh."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyamg
from forms import stock_solvers
from timing import best_times, report

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem.darcy import solve_and_count

CELLS = 128
# For each node of the finest grid and each V-cycle, counted in multigrid.py, with the coarse grids' share.
SINGLE_FLOPS, DOUBLE_FLOPS = 17.5, 14.5


def stock_dolfinx(cells: int) -> Callable[[], Any]:
    """Makes a `LinearProblem` with MUMPS. The mesh is built once, and neither field nor tracking is timed."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from basix.ufl import element, mixed_element
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = dolfinx.fem.functionspace(mesh, mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)]))
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.exp(np.sin(5 * x[0]) * np.cos(7 * x[1])))
    (q, p), (v, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    fluxes, _ = space.sub(0).collapse()
    walls = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    dofs = dolfinx.fem.locate_dofs_topological((space.sub(0), fluxes), 1, walls)
    return partial(
        dolfinx.fem.petsc.LinearProblem,
        (ufl.dot(q, v) / k - p * ufl.div(v) - ufl.div(q) * w) * ufl.dx,
        (ufl.SpatialCoordinate(mesh)[0] - 1) * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds,
        bcs=[dolfinx.fem.dirichletbc(dolfinx.fem.Function(fluxes), dofs, space.sub(0))],
        petsc_options_prefix="stock_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    )


def fields(u: np.ndarray) -> np.ndarray:
    """The logarithm of the permeability, as `solve_darcy` takes it."""
    field = rh.ExponentialField(0.5, u.shape[1])
    near, far = (np.arange(CELLS) + 1 / 3) / CELLS, (np.arange(CELLS) + 2 / 3) / CELLS
    return np.stack([field.on_grid(far, near)(u), field.on_grid(near, far)(u)], axis=1)


def stream_function_peers(u: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Each solves the native back end's own positive definite system for one sample, without field and tracking."""
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    resistance = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    a = resistance * ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx
    L = dolfinx.fem.Constant(mesh, 0.0) * ufl.TestFunction(space) * ufl.dx
    y = space.tabulate_dof_coordinates()[:, 1]
    bcs = [
        dolfinx.fem.dirichletbc(end, np.flatnonzero(np.isclose(y, end)).astype(np.int32), space) for end in (0.0, 1.0)
    ]
    (column, row), (right, up) = np.divmod(resistance.function_space.tabulate_dof_coordinates()[:, :2].T * CELLS, 1)
    rows = np.exp(-fields(u[:1])[:, *np.array([up > right, row, column], dtype=int)])
    resistance.x.array[:] = rows[0]
    whole, free = dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_scipy(), ~np.isclose(y * (1 - y), 0)
    matrix, load = whole[free][:, free], -whole[free] @ np.isclose(y, 1)
    matrix.data[np.abs(matrix.data) < 1e-12] = 0
    matrix.eliminate_zeros()

    def by_pyamg() -> np.ndarray:
        return pyamg.ruge_stuben_solver(matrix).solve(load, tol=1e-8, accel="cg")

    return stock_solvers(a, L, bcs, resistance, rows) | {"PyAMG, without assembly": by_pyamg}


def share_of_peak(u: np.ndarray) -> None:
    """The peak is what BLAS reaches in a product of large matrices."""
    logarithms, size = fields(u[:2]), 1000
    double, single = np.ones((size, size)), np.ones((size, size), np.float32)
    work = {"double": lambda: double @ double, "single": lambda: single @ single}
    times = best_times(work | {"solve": lambda: [solve_and_count(logarithms, True) for _ in range(20)]})
    steps = 20 * solve_and_count(logarithms, True)[1].sum() * (CELLS + 1) ** 2
    at_peak = steps * (SINGLE_FLOPS * times["single"] + DOUBLE_FLOPS * times["double"]) / (2 * size**3)
    rate, peak = steps * (SINGLE_FLOPS + DOUBLE_FLOPS) / times["solve"], 2 * size**3 / times["double"]
    print(
        f"the solver: {rate / 1e9:.1f} GFLOP/s, {at_peak / times['solve']:.0%} of the peak ({peak / 1e9:.0f} in double)"
    )


def main() -> bool:
    u = np.random.default_rng(0).standard_normal((64, 150))
    native, mixed = rh.load_problem("flow-cell", finest_level=7), rh.load_problem("flow-cell", backend="dolfinx")
    peers = stream_function_peers(u)
    ours = {"dolfinx": lambda: mixed.evaluate(u[:8]), "native": lambda: native.evaluate(u, 5)}
    times = best_times({"mixed, by MUMPS": stock_dolfinx(CELLS)().solve, **peers, **ours})
    times["dolfinx"] /= 8
    times["native"] /= len(u)
    print(f"ms a sample at h = 1/{CELLS}:", "; ".join(f"{name} {1e3 * seconds:.3g}" for name, seconds in times.items()))
    best = min(peers, key=times.__getitem__)
    over_best, over_kept = times[best] / times["native"], times["mixed, by MUMPS"] / times["dolfinx"]
    met = [
        report(f"native over the quickest peer, {best}", over_best, ">= 20", over_best >= 20),
        report("dolfinx over a kept mixed LinearProblem", over_kept, ">= 5", over_kept >= 5),
    ]
    share_of_peak(u)
    by_mesh = best_times({f"1/{4 * 2**level}": partial(native.evaluate, u[:32], level) for level in range(3, 8)}, 3)
    for (coarse, less), (fine, more) in pairwise(by_mesh.items()):
        met.append(report(f"growth from h = {coarse} to {fine}", more / less, "<= 5", more <= 5 * less))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
