"""A steel portal frame in OpenSees, pushed sideways past its peak load. Needs OpenSeesPy: pip install openseespy."""

import math

import openseespy.opensees as ops

import rarehpc as rh

HEIGHT, SPAN = 4.0, 6.0  # m
STEPS, STEP = 40, 0.004  # of the roof's displacement, in m


def pushover(E: float, fy_column: float, fy_beam: float, flange: float, gravity: float) -> dict[str, float]:
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, place in enumerate([(0.0, 0.0), (SPAN, 0.0), (0.0, HEIGHT), (SPAN, HEIGHT)], 1):
        ops.node(node, *place)
    ops.fixY(0.0, 1, 1, 1)
    for tag, fy, depth, width in (1, fy_column, 0.24, 0.24), (2, fy_beam, 0.33, 0.16):
        ops.uniaxialMaterial("Steel01", tag, fy, E, 0.005)
        ops.section("WFSection2d", tag, tag, depth, 0.008, width, flange, 8, 2)  # fibres of an I-section
        ops.beamIntegration("Lobatto", tag, tag, 4)
    ops.geomTransf("PDelta", 1)
    for tag, (start, end, section) in enumerate([(1, 3, 1), (2, 4, 1), (3, 4, 2)], 1):
        ops.element("forceBeamColumn", tag, start, end, 1, section)

    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, 0.0, -gravity, 0.0)
    ops.load(4, 0.0, -gravity, 0.0)
    ops.system("BandGeneral")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 50)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 0.0)
    ops.analysis("Static")
    converged = ops.analyze(1) == 0

    ops.timeSeries("Linear", 2)
    ops.pattern("Plain", 2, 2)
    ops.load(3, 1.0, 0.0, 0.0)
    ops.integrator("DisplacementControl", 3, 1, STEP)
    shears = []
    while converged and len(shears) < STEPS:
        converged = ops.analyze(1) == 0
        shears.append(ops.getLoadFactor(2))
    if not converged:
        return {"capacity": math.nan, "stiffness": math.nan}  # a solve without a value
    return {"capacity": max(shears), "stiffness": shears[0] / STEP}


problem = rh.Problem(
    rh.Solver(pushover, timeout=60),  # in a process of its own, so that a crash or a hang costs only that solve
    inputs={
        "E": rh.distribution("lognormal", mean=205e9, cov=0.04),
        "fy_column": rh.distribution("lognormal", mean=300e6, cov=0.08),
        "fy_beam": rh.distribution("lognormal", mean=300e6, cov=0.08),
        "flange": rh.distribution("normal", mean=0.012, cov=0.04),
        "gravity": rh.distribution("normal", mean=400e3, cov=0.12),
        "wind": rh.distribution("gumbel", mean=50e3, cov=0.25),  # only the limits name it, so it costs no solve
    },
    limits={"collapse": "capacity - wind", "sway": "0.042 - wind / stiffness"},  # each fails where <= 0
    units={"E": "Pa", "fy_column": "Pa", "fy_beam": "Pa", "flange": "m", "gravity": "N", "wind": "N"},
)
