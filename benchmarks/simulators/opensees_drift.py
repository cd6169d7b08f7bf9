"""Peak storey drift of a yielding four-storey building with P-delta, under a weak ground motion, far from collapse.

15 inputs. The motion is fixed but for its scale. Needs OpenSeesPy.
"""

import numpy as np
import openseespy.opensees as ops

from simulators.common import both_forms, lognormal, numbered

REFERENCE_COV = 0.042
LIMIT = 0.02  # drift ratio
STOREYS, HEIGHT = 4, 3.2
STEPS, DT = 400, 0.02

INPUTS = (
    {f"m{i}": lognormal(1e5, 0.08) for i in range(STOREYS)}
    | {f"k{i}": lognormal(k, 0.12) for i, k in enumerate([8e7, 7e7, 5.5e7, 3.5e7])}
    | {f"fy{i}": lognormal(fy, 0.12) for i, fy in enumerate([1.1e6, 0.95e6, 0.72e6, 0.42e6])}
    | {"damping": lognormal(0.04, 0.3), "hardening": lognormal(0.03, 0.3), "pga": lognormal(0.12, 0.2)}
)


def ground_motion():
    """Accelerations with a Kanai-Tajimi spectrum and a peak of 1 g."""
    times, frequencies = DT * np.arange(STEPS), np.linspace(1.5, 50, 120)
    ratio = (frequencies / 14) ** 2
    amplitudes = np.sqrt((1 + 1.44 * ratio) / ((1 - ratio) ** 2 + 1.44 * ratio))
    phases = np.random.default_rng(7).uniform(0, 2 * np.pi, (len(frequencies), 1))
    waves = amplitudes @ np.cos(np.outer(frequencies, times) + phases)
    motion = waves * np.minimum(times / 1.5, 1) ** 2 * np.exp(-0.7 * np.maximum(times - 5, 0))
    return (9.81 * motion / abs(motion).max()).tolist()


MOTION = ground_motion()


def shake(damping, hardening, pga, **storeys):
    """Each storey's peak drift ratio; NaN if a step does not converge."""
    m, k, fy = (numbered(storeys, prefix, STOREYS) for prefix in ("m", "k", "fy"))
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for i in range(STOREYS):
        ops.node(i + 1, 0.0, "-mass", m[i])
        ops.uniaxialMaterial("Steel02", 10 + i, fy[i], k[i], hardening, 18.0, 0.925, 0.15)
        ops.uniaxialMaterial("Elastic", 20 + i, -9.81 * sum(m[i:]) / HEIGHT)  # P-delta
        ops.element("zeroLength", i + 1, i, i + 1, "-mat", 10 + i, 20 + i, "-dir", 1, 1, "-doRayleigh", 1)
    first, _, third = np.sqrt(np.abs(ops.eigen("-genBandArpack", 3)))
    ops.rayleigh(2 * damping * first * third / (first + third), 0.0, 2 * damping / (first + third), 0.0)
    ops.timeSeries("Path", 1, "-dt", DT, "-values", *MOTION, "-factor", pga)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.wipeAnalysis()
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-9, 10)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    floors = np.zeros((STEPS, STOREYS + 1))
    for step in range(STEPS):
        if ops.analyze(1, DT) != 0:
            return {"drift": np.full(STOREYS, np.nan)}
        floors[step, 1:] = [ops.nodeDisp(floor + 1, 1) for floor in range(STOREYS)]
    return {"drift": abs(np.diff(floors)).max(axis=0) / HEIGHT}


problem, black_box = both_forms(
    shake,
    lambda **inputs: LIMIT - shake(**inputs)["drift"].max(),
    inputs=INPUTS,
    limits={"sway": f"{LIMIT} - drift"},
    reference=1.98e-5,
    reference_source="supplied with the model",
)
