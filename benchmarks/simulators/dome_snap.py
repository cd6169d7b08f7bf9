"""Snap-through of a shallow lattice dome under uneven snow: the sag jumps from centimetres to half a metre and more.

26 inputs. 24 tubes of 5 m join a crown, a ring of six nodes and six supports. The load is raised in a damped transient
analysis, which follows a snap where a static one would stop. Needs OpenSeesPy.

The reference: simulator_reference.py gives 9.94e-7 from 25,000 solves. Five of its 48 chains end elsewhere, by nodes of
the ring. So 8,000 samples were also drawn around the design points of all seven nodes. They give 1.055e-6 with a CoV of
3.4 %: 8.1e-7 for the crown, and 4e-8 for each node of the ring.
"""

import numpy as np
import openseespy.opensees as ops

import rarehpc as rh
from simulators.common import both_forms, lognormal, normal, numbered

REFERENCE_COV = 0.025
SAG_LIMIT = 0.2  # m
FREE_NODES, SUPPORTS = 7, 6
LENGTH, SPHERE_RADIUS = 5.0, 47.0  # m
ROOF_AREA = np.array([21.7] + 6 * [18.0])  # m^2 that each free node carries
STEPS, DT, RAMP_STEPS = 40, 0.05, 25

INPUTS = (
    {f"misfit{i}": normal(0, 0.012) for i in range(FREE_NODES)}  # m, upwards
    | {f"drift{i}": lognormal(1, 0.15) for i in range(FREE_NODES)}  # snow on a node over that on the roof
    | {f"settlement{i}": normal(0, 0.015) for i in range(SUPPORTS)}  # m
    | {f"area{i}": lognormal(3e-3, 0.04) for i in range(3)}  # m^2: spokes, ring and legs
    | {"E": lognormal(210e9, 0.03), "dead": normal(600, 50), "snow": rh.distribution("gumbel", mean=700, cov=0.25)}
)

_angles = np.pi / 3 * np.arange(6)
_plan = LENGTH * np.concatenate([[0], np.exp(1j * _angles), np.sqrt(3) * np.exp(1j * (_angles + np.pi / 6))])
NODES = np.column_stack([_plan.real, _plan.imag, -(abs(_plan) ** 2) / (2 * SPHERE_RADIUS)])
# Two nodes and the group of the section.
MEMBERS = (
    [(0, 1 + i, 0) for i in range(6)]
    + [(1 + i, 1 + (i + 1) % 6, 1) for i in range(6)]
    + [(1 + (i + side) % 6, 7 + i, 2) for i in range(6) for side in (0, 1)]
)


def load_dome(E, dead, snow, **local):
    """The largest sag of each free node; NaN if a step does not converge."""
    offsets = [*numbered(local, "misfit", FREE_NODES), *(-s for s in numbered(local, "settlement", SUPPORTS))]
    loads = ROOF_AREA * (dead + snow * np.array(numbered(local, "drift", FREE_NODES)))
    ops.wipe()
    ops.model("basic", "-ndm", 3, "-ndf", 3)
    ops.timeSeries("Path", 1, "-time", 0.0, RAMP_STEPS * DT, 2 * STEPS * DT, "-values", 0.0, 1.0, 1.0)
    ops.pattern("Plain", 1, 1)
    for node, ((x, y, z), offset) in enumerate(zip(NODES, offsets, strict=True)):
        ops.node(node, x, y, z + offset)
        if node < FREE_NODES:
            ops.mass(node, *3 * [loads[node] / 9.81])
            ops.load(node, 0.0, 0.0, -loads[node])
        else:
            ops.fix(node, 1, 1, 1)
    ops.uniaxialMaterial("Elastic", 1, E)
    for tag, (i, j, group) in enumerate(MEMBERS):
        ops.element("corotTruss", tag, i, j, local[f"area{group}"], 1)
    ops.rayleigh(10.0, 0.0, 0.0, 0.0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-6, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.6, 0.3025)
    ops.analysis("Transient")
    heights = np.zeros((STEPS, FREE_NODES))
    for step in range(STEPS):
        if ops.analyze(1, DT) != 0:
            return {"sag": np.full(FREE_NODES, np.nan)}
        heights[step] = [ops.nodeDisp(node, 3) for node in range(FREE_NODES)]
    return {"sag": -heights.min(axis=0)}


problem, black_box = both_forms(
    load_dome,
    lambda **inputs: SAG_LIMIT - load_dome(**inputs)["sag"].max(),
    inputs=INPUTS,
    limits={"snap": f"{SAG_LIMIT} - sag"},
    reference=1.02e-6,
    reference_source="the mean of auto without learning and of importance sampling",
)
