"""Pushover capacity of a two-storey reinforced concrete frame (fibre sections, P-delta) against a lateral load.

12 inputs, of which the load never reaches the solver. Needs OpenSeesPy. Newton's method sometimes breaks down as the
concrete softens. The shear is then the peak so far, as engineers take it, and the output `converged` is 0.
"""

import openseespy.opensees as ops

import rarehpc as rh
from simulators.common import both_forms, lognormal

REFERENCE_COV = 0.043
PARTS = ("lower", "upper", "beam")

INPUTS = (
    {f"fc_{part}": lognormal(30e6, 0.18) for part in PARTS}
    | {f"fy_{part}": lognormal(480e6, 0.08) for part in PARTS}
    | {"strain": lognormal(0.002, 0.15), "crushing": lognormal(0.006, 0.25), "cover": lognormal(0.045, 0.2)}
    | {"hardening": lognormal(0.01, 0.3), "gravity": lognormal(5e5, 0.15)}
    | {"lateral": rh.distribution("gumbel", mean=9.5e4, cov=0.15)}
)


def build_frame(concrete, steel, strain, crushing, cover, hardening):
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node in range(6):
        ops.node(node + 1, 6.0 * (node % 2), 3.2 * (node // 2))
    ops.fix(1, 1, 1, 1)
    ops.fix(2, 1, 1, 1)
    sections = zip(concrete, steel, (0.4, 0.35, 0.5), (9e-4, 7e-4, 1.1e-3), strict=True)
    for tag, (fc, fy, depth, bars) in enumerate(sections, 1):
        ops.uniaxialMaterial("Concrete01", tag, -fc, -strain, -0.2 * fc, -strain - crushing)
        ops.uniaxialMaterial("Steel01", 10 + tag, fy, 2e11, hardening)
        ops.section("Fiber", tag)
        ops.patch("rect", tag, 10, 1, -depth / 2, -0.175, depth / 2, 0.175)
        for side in -1, 1:
            ops.fiber(side * (depth / 2 - cover), 0.0, bars, 10 + tag)
        ops.beamIntegration("Lobatto", tag, tag, 4)
    ops.geomTransf("PDelta", 1)
    for tag, (i, j, section) in enumerate([(1, 3, 1), (2, 4, 1), (3, 5, 2), (4, 6, 2), (3, 4, 3), (5, 6, 3)], 1):
        ops.element("forceBeamColumn", tag, i, j, 1, section)


def push(gravity):
    """The peak base shear, and whether the analysis got past it."""
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for node in 3, 4, 5, 6:
        ops.load(node, 0.0, -gravity, 0.0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-8, 25)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 0.5)
    ops.analysis("Static")
    if ops.analyze(2) != 0:
        return 0.0, False
    ops.loadConst("-time", 0.0)
    ops.pattern("Plain", 2, 1)
    ops.load(3, 1 / 3, 0.0, 0.0)
    ops.load(5, 2 / 3, 0.0, 0.0)
    ops.integrator("DisplacementControl", 5, 1, 0.003)
    peak = 0.0
    for _ in range(60):
        if ops.analyze(1) != 0:
            if ops.getLoadFactor(2) < 0.99 * peak:  # the peak is behind us
                break
            ops.algorithm("KrylovNewton")
            if ops.analyze(1) != 0:
                return peak, False
        peak = max(peak, ops.getLoadFactor(2))
        if ops.getLoadFactor(2) < 0.8 * peak:
            break
    return peak, True


def pushover(fc_lower, fc_upper, fc_beam, fy_lower, fy_upper, fy_beam, strain, crushing, cover, hardening, gravity):
    build_frame((fc_lower, fc_upper, fc_beam), (fy_lower, fy_upper, fy_beam), strain, crushing, cover, hardening)
    peak, converged = push(gravity)
    return {"shear": peak, "converged": float(converged)}


problem, black_box = both_forms(
    pushover,
    lambda lateral, **inputs: pushover(**inputs)["shear"] - lateral,
    inputs=INPUTS,
    limits={"strength": "shear - lateral"},
    reference=8.23e-6,
    reference_source="supplied with the model",
)
