"""A steel cantilever in CalculiX fails if its tip moves by more than 30 mm. Needs the solver `ccx`."""

from pathlib import Path

import numpy as np

import rarehpc as rh

INPUTS = {
    "P": rh.distribution("gumbel", mean=3000, cov=0.25),  # N, downwards
    "H": rh.distribution("weibull", mean=800, cov=0.4),  # N, sideways
    "E": rh.distribution("lognormal", mean=210e9, cov=0.05),  # Pa
    "nu": rh.distribution("uniform", lower=0.27, upper=0.31),
    "b": rh.distribution("lognormal", mean=0.06, cov=0.03),  # m
    "h": rh.distribution("lognormal", mean=0.1, cov=0.03),  # m
}


def margin(folder: Path, inputs: dict[str, float]) -> float:
    _node, *tip = rh.ExternalProgram.read_numbers((folder / "cantilever.dat").read_text().splitlines()[-1])
    return 0.03 - float(np.linalg.norm(tip))  # failure is g <= 0


deck = Path(__file__).parent / "cantilever.inp"
problem = rh.Problem(rh.ExternalProgram("ccx -i cantilever", template=deck, parse=margin), inputs=INPUTS)
