"""Settling time, offset and supply current of a two-stage CMOS amplifier, from a transient analysis. Needs ngspice.

23 inputs: process, mismatch, passive parts and supply. The settling time jumps by half a period when one more swing of
the ringing leaves the band, and the offset fails to either side.

The reference is from simulator_reference.py. Twelve of its 48 chains end outside its clusters, all at a large offset.
That region was sampled all the same: of the 12,140 failures met, 1,308 lie at a large positive offset and 1,136 at a
large negative one.
"""

from pathlib import Path

import numpy as np

from simulators.common import both_forms_of_program, lognormal, normal

REFERENCE_COV = 0.019
SETTLING_LIMIT = 120e-9  # s
OFFSET_LIMIT = 16e-3  # V
CURRENT_LIMIT = 230e-6  # A
BAND = 3e-3  # V; 1 % of the step
EDGES, WINDOW = (5e-9, 155e-9), 150e-9  # s
WIDTHS = dict(enumerate([10e-6, 10e-6, 10e-6, 10e-6, 10e-6, 80e-6, 40e-6], 1))

INPUTS = (
    {"vt_n": normal(0.6, 0.03), "vt_p": normal(0.7, 0.03), "kp_n": lognormal(170e-6, 0.06)}
    | {"kp_p": lognormal(60e-6, 0.06), "supply": normal(3.3, 0.08), "bias": lognormal(25e-6, 0.08)}
    | {"rz": lognormal(1500, 0.15), "cc": lognormal(1e-12, 0.07), "cl": lognormal(4e-12, 0.15)}
    | {f"dvt{i}": normal(0, 6e-9 / np.sqrt(width * 1e-6)) for i, width in WIDTHS.items()}  # Pelgrom's law
    | {f"w{i}": normal(width, 0.01 * np.sqrt(width * 10e-6)) for i, width in WIDTHS.items()}
)


def settling_time(times, voltages):
    """When the voltage last enters the band around its final value."""
    excess = abs(voltages - voltages[-1]) - BAND
    outside = np.flatnonzero(excess > 0)
    if not len(outside):  # the output does not follow at all
        return WINDOW
    last = outside[-1]
    return np.interp(0, excess[[last + 1, last]], times[[last + 1, last]])


def read_response(folder, inputs):
    times, out, _, current = np.loadtxt(folder / "response.txt").T
    windows = {edge: (times >= edge) & (times <= edge + WINDOW) for edge in EDGES}
    settling = [settling_time(times[window] - edge, out[window]) for edge, window in windows.items()]
    return {"settling": np.array(settling), "offset": out[0] - 1.4, "current": -current[0]}


def margins(settling, offset, current):
    return 1 - settling.max() / SETTLING_LIMIT, 1 - abs(offset) / OFFSET_LIMIT, 1 - current / CURRENT_LIMIT


problem, black_box = both_forms_of_program(
    "ngspice -b opamp_settling.cir",
    Path(__file__).with_suffix(".cir"),
    read_response,
    margins,
    inputs=INPUTS,
    limits={
        "speed": f"1 - settling / {SETTLING_LIMIT}",
        "accuracy": f"1 - abs(offset) / {OFFSET_LIMIT}",
        "power": f"1 - current / {CURRENT_LIMIT}",
    },
    reference=9.51e-6,
    reference_source="auto without learning, 24,638 solves",
)
