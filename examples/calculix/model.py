"""A steel cantilever in CalculiX, with limits on its stress, deflection and first frequency. Needs the solver `ccx`."""

from pathlib import Path

import numpy as np

import rarehpc as rh

DECK = Path(__file__).parent / "cantilever.inp"
INPUTS = {
    "P": rh.distribution("gumbel", mean=3000, cov=0.25),  # downwards
    "H": rh.distribution("weibull", mean=800, cov=0.4),  # sideways
    "E": rh.distribution("lognormal", mean=210e9, cov=0.05),
    "nu": rh.distribution("uniform", lower=0.27, upper=0.31),
    "b": 0.06,
    "h": 0.1,
    # The deck has no place for these two, so they never reach the solver.
    "fy": rh.distribution("lognormal", mean=245e6, cov=0.08),
    "speed": rh.distribution("normal", mean=9.9, std=0.5),  # of a machine nearby
}
UNITS = {"P": "N", "H": "N", "b": "m", "h": "m", "deflection": "m", "speed": "Hz", "frequency": "Hz"}
UNITS |= {"E": "Pa", "fy": "Pa", "stress": "Pa"}


def read_outputs(folder: Path, inputs: dict[str, float]) -> dict[str, float]:
    text = (folder / "cantilever.dat").read_text()
    return {
        "stress": abs(table_after("stresses", text)[:, 2]).max(),  # axial, at the integration points by the wall
        "deflection": np.linalg.norm(table_after("displacements", text)[0, 1:]),
        "frequency": table_after("(CYCLES/TIME", text)[0, 3],
    }


def table_after(heading: str, text: str) -> np.ndarray:
    """CalculiX puts an empty line before and after each table."""
    rows = text.split(heading)[1].split("\n\n")[1].splitlines()
    return np.array([rh.ExternalProgram.read_numbers(row) for row in rows])


def problem(allowed_deflection: float = 0.03) -> rh.Problem:
    solver = rh.ExternalProgram("ccx -i cantilever", template=DECK, parse=read_outputs)
    limits = {
        "strength": "fy - stress",  # a limit fails where it is <= 0
        "stiffness": f"{allowed_deflection} - deflection",
        "resonance": "frequency - speed",
    }
    return rh.Problem(solver, inputs=INPUTS, limits=limits, units=UNITS)
