"""Read static noise margin of a 6T SRAM cell (BSIM4), with threshold and width mismatch. 12 inputs. Needs ngspice."""

from pathlib import Path

import numpy as np

from simulators.common import both_forms_of_program, normal

REFERENCE_COV = 0.042
LIMIT = 0.055  # V
WIDTHS = {"pd": 200e-9, "pu": 80e-9, "ax": 110e-9}  # pull-down, pull-up and access transistors
TRANSISTORS = {f"{name}{side}": width for side in "lr" for name, width in WIDTHS.items()}

INPUTS = {f"vt_{name}": normal(0, 2e-9 / np.sqrt(width * 50e-9)) for name, width in TRANSISTORS.items()} | {
    f"w_{name}": normal(width, 4e-9) for name, width in TRANSISTORS.items()
}


def read_eyes(folder, inputs):
    """The side of the largest square in each eye of the butterfly curve."""
    vin, left, _, right = np.loadtxt(folder / "curves.txt").T
    across = np.linspace(-0.75, 0.75, 601)  # x - y; the side of a square is half the gap in x + y
    first = np.interp(across, vin - left, vin + left)
    second = np.interp(across, (right - vin)[::-1], (right + vin)[::-1])
    gap = (first - second) / 2
    trip = (np.interp(0, vin - left, vin) - np.interp(0, vin - right, vin)) / 2
    low, high = (across < trip - 0.1) & (across > -0.65), (across > trip + 0.1) & (across < 0.65)
    return {"eye": np.array([gap[low].max(), -gap[high].min()])}


problem, black_box = both_forms_of_program(
    "ngspice -b sram_read.cir",
    Path(__file__).with_suffix(".cir"),
    read_eyes,
    lambda eye: eye.min() - LIMIT,
    inputs=INPUTS,
    limits={"upset": f"eye - {LIMIT}"},
    reference=1.545e-7,
    reference_source="supplied with the model",
)
