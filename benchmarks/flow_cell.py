"""The flow cell's two back ends against stock DOLFINx, and the native one's growth with the mesh."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from timing import best_times, report

import rarehpc as rh
from rarehpc import fem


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


def main() -> bool:
    u = np.random.default_rng(0).standard_normal((64, 150))
    native, mixed = rh.load_problem("flow-cell", finest_level=7), rh.load_problem("flow-cell", backend="dolfinx")
    new_problem = stock_dolfinx(128)
    times = best_times(
        {
            "stock": lambda: new_problem().solve(),
            "kept": new_problem().solve,
            "dolfinx": lambda: mixed.evaluate(u[:4]),
            "native": lambda: native.evaluate(u, 5),
        }
    )
    stock, dolfinx, compiled = times["stock"], times["dolfinx"] / 4, times["native"] / len(u)
    print(
        f"ms a sample at h = 1/128: stock {1e3 * stock:.0f}, dolfinx {1e3 * dolfinx:.0f}, native {1e3 * compiled:.2f}"
    )
    kept = times["kept"]
    print(
        f"over a LinearProblem that is kept between samples: dolfinx {kept / dolfinx:.2f}, native {kept / compiled:.0f}"
    )
    met = [
        report("native over stock", stock / compiled, ">= 50", stock >= 50 * compiled),
        report("dolfinx over stock", stock / dolfinx, ">= 2", stock >= 2 * dolfinx),
    ]
    by_mesh = best_times({f"1/{4 * 2**level}": partial(native.evaluate, u[:32], level) for level in range(3, 8)}, 3)
    for (coarse, less), (fine, more) in pairwise(by_mesh.items()):
        met.append(report(f"growth from h = {coarse} to {fine}", more / less, "<= 5", more <= 5 * less))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
