"""Piping, uplift and leakage of a weir on patchy soil (Darcy flow, finite elements). 43 inputs. Needs DOLFINx.

The soil is 60 m long and 12 m deep, in 10 by 4 blocks of correlated permeability. The weir covers the middle 24 m, with
a cut-off wall 6 m deep under its upstream end. The weight of the weir never reaches the solver.

The reference is from simulator_reference.py. Five of its 40 chains end elsewhere, at distances of 9.5 and more. A run
on each limit alone gives 3.0e-6, 6.2e-6 and 5e-8, with CoVs of 5 to 9 %; the first two overlap.
"""

from functools import cache

import numpy as np

import rarehpc as rh
from rarehpc.fem import import_dolfinx
from simulators.common import both_forms, lognormal, numbered

REFERENCE_COV = 0.022
GRADIENT_LIMIT = 1.0
LEAKAGE_LIMIT = 2.5e-5  # m^2/s
LENGTH, DEPTH, HEEL, TOE = 60.0, 12.0, 18.0, 42.0  # m
COLUMNS, LAYERS = 10, 4
CELL = 1.5  # m
ANISOTROPY = 3.0  # horizontal over vertical permeability
BLOCKS = COLUMNS * LAYERS

INPUTS = {f"k{i}": lognormal(1e-5, 0.8) for i in range(BLOCKS)} | {  # m/s
    "wall": lognormal(2e-7, 1.0),  # m/s
    "head": rh.distribution("gumbel", mean=3, cov=0.1),  # m
    "weight": lognormal(6.5e5, 0.05),  # N/m
}
_layer, _column = np.divmod(np.arange(BLOCKS), COLUMNS)
CORRELATION = np.eye(len(INPUTS))
CORRELATION[:BLOCKS, :BLOCKS] = 0.6 ** abs(_column - _column[:, None]) * 0.3 ** abs(_layer - _layer[:, None])


class Soil:
    """The flow under a unit difference of head."""

    def __init__(self):
        import_dolfinx()  # before ufl and mpi4py
        import ufl
        from dolfinx import fem, mesh
        from dolfinx.fem.petsc import LinearProblem
        from mpi4py import MPI

        cells = [round(LENGTH / CELL), round(DEPTH / CELL)]
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, -DEPTH], [LENGTH, 0]], cells, mesh.CellType.quadrilateral)
        space = fem.functionspace(domain, ("Lagrange", 1))
        self.permeability = fem.Function(fem.functionspace(domain, ("DG", 0)))
        x, z, _ = self.permeability.function_space.tabulate_dof_coordinates().T
        self.block = (-z * LAYERS / DEPTH).astype(int) * COLUMNS + (x * COLUMNS / LENGTH).astype(int)
        self.in_wall = (x > HEEL) & (x < HEEL + CELL) & (z > -6)

        x, z, _ = space.tabulate_dof_coordinates().round(6).T
        along = np.argsort(x)
        self.base = along[((z == 0) & (x >= HEEL) & (x <= TOE))[along]]
        self.below_exit = along[((z == -CELL) & (x >= TOE) & (x < TOE + 6 * CELL))[along]]
        beds = {1.0: (z == 0) & (x <= HEEL), 0.0: (z == 0) & (x >= TOE)}
        conditions = [fem.dirichletbc(head, np.flatnonzero(bed).astype(np.int32), space) for head, bed in beds.items()]

        def conduction(u, v):
            return self.permeability * (u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1) / ANISOTROPY) * ufl.dx

        self.head, test = fem.Function(space), ufl.TestFunction(space)
        self.flow = LinearProblem(
            conduction(ufl.TrialFunction(space), test),
            fem.Constant(domain, 0.0) * test * ufl.dx,
            u=self.head,
            bcs=conditions,
            petsc_options_prefix="weir_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )
        dissipation = fem.form(conduction(self.head, self.head))
        self.discharge = lambda: fem.assemble_scalar(dissipation)  # the two are equal at a unit head


build_soil = cache(Soil)


def seep(wall, head, **blocks):
    soil = build_soil()
    soil.permeability.x.array[:] = np.where(soil.in_wall, wall, np.array(numbered(blocks, "k", BLOCKS))[soil.block])
    soil.flow.solve()
    heads = head * soil.head.x.array
    return {
        "exit_gradient": heads[soil.below_exit] / CELL,
        "uplift": 9810 * np.trapezoid(heads[soil.base], dx=CELL),
        "discharge": head * soil.discharge(),
    }


def margins(weight, **inputs):
    flow = seep(**inputs)
    return (
        1 - flow["exit_gradient"].max() / GRADIENT_LIMIT,
        1 - flow["uplift"] / weight,
        1 - flow["discharge"] / LEAKAGE_LIMIT,
    )


problem, black_box = both_forms(
    seep,
    margins,
    inputs=INPUTS,
    limits={
        "piping": f"1 - exit_gradient / {GRADIENT_LIMIT}",
        "floating": "1 - uplift / weight",
        "leakage": f"1 - discharge / {LEAKAGE_LIMIT}",
    },
    rank_correlation=CORRELATION,
    reference=8.52e-6,
    reference_source="auto without learning, 18,348 solves",
)
