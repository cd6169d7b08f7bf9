"""`RepeatedSolver.solve_batch` against the quickest stock solver of a kept `LinearProblem`, on the same UFL forms."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import best_times, report

from rarehpc import fem

# At PETSc's usual rtol an iterative solver is less accurate than 1e-8, so the peers get an easier task than ours.
STOCK = {
    "Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    "CG with ICC": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-8},
}
TARGETS = {(32, 32): 10, (128, 128): 6, (20, 20, 20): 2}
SAMPLES, STOCK_SAMPLES = 32, 2


def heat_conduction(cells: tuple[int, ...]) -> tuple[Any, Any, list[Any], Any]:
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = (dolfinx.mesh.create_unit_square if len(cells) == 2 else dolfinx.mesh.create_unit_cube)(
        MPI.COMM_SELF, *cells
    )
    space, dim = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), len(cells)
    conductivity = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    t, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mesh.topology.create_connectivity(dim - 1, dim)
    rim = dolfinx.fem.locate_dofs_topological(space, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    a = conductivity * ufl.dot(ufl.grad(t), ufl.grad(v)) * ufl.dx
    return a, v * ufl.dx, [dolfinx.fem.dirichletbc(0.0, rim, space)], conductivity


def stock_solvers(a: Any, L: Any, bcs: list[Any], coefficient: Any, rows: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Each solves all the rows, and returns the last solution."""

    def solve(problem: Any) -> np.ndarray:
        for row in rows:
            coefficient.x.array[:] = row
            solution = problem.solve()
        return solution.x.array

    new = partial(fem.import_dolfinx().fem.petsc.LinearProblem, a, L, bcs=bcs)
    return {
        name: partial(solve, new(petsc_options_prefix=f"stock{number}_", petsc_options=options))
        for number, (name, options) in enumerate(STOCK.items())
    }


def race(cells: tuple[int, ...], target: int) -> bool:
    a, L, bcs, conductivity = heat_conduction(cells)
    points = conductivity.function_space.tabulate_dof_coordinates()
    waves = np.random.default_rng(0).normal(0, 5, (3, 200))
    rows = np.exp(
        np.random.default_rng(1).standard_normal((SAMPLES, 200)) @ np.cos(points @ waves + np.arange(200)).T / 10
    )
    solver, start = fem.RepeatedSolver(a, L, bcs), time.process_time()
    how = solver.explain(conductivity)
    set_up = time.process_time() - start
    stock = stock_solvers(a, L, bcs, conductivity, rows[:STOCK_SAMPLES])
    exact = stock["MUMPS"]()
    error = np.abs(solver.solve_batch({conductivity: rows})[STOCK_SAMPLES - 1] - exact).max() / exact.max()
    ours = {
        "solve_batch": partial(solver.solve_batch, {conductivity: rows}),
        "gradient_batch": partial(solver.gradient_batch, {conductivity: rows}, L),
    }
    times = best_times(stock | ours, rounds=3)
    each = {name: 1e3 * seconds / (STOCK_SAMPLES if name in stock else SAMPLES) for name, seconds in times.items()}
    mesh, best = " x ".join(map(str, cells)), min(stock, key=each.__getitem__)
    print(f"{mesh}: {how} Set up in {set_up:.1f} s; off by {error:.0e}.")
    print("  ms a sample:", ", ".join(f"{name} {ms:.3g}" for name, ms in each.items()))
    ratio = each[best] / each["solve_batch"]
    return report(f"{mesh}, over {best}", ratio, f">= {target}", ratio >= target and error <= 1e-8)


if __name__ == "__main__":
    met = [race(cells, target) for cells, target in TARGETS.items()]
    sys.exit(not all(met))
