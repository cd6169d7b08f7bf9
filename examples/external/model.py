"""A beam fails if it sags by more than the limit. Another program computes the sag."""

from pathlib import Path

import rarehpc as rh

HERE = Path(__file__).parent


def problem(limit: float = 0.024) -> rh.Problem:
    program = rh.ExternalProgram(
        ["awk", "-f", "solver.awk", "beam.in"],  # runs in a new folder for each point
        template=HERE / "beam.in",  # written there with the inputs in place of {{load}} and {{modulus}}
        files=[HERE / "solver.awk"],  # copied there as they are
        outputs={"sag": {"file": "beam.out", "pattern": "largest sag"}},  # or parse=, a function that reads them
        timeout=60,
    )
    inputs = {
        "load": rh.distribution("gumbel", mean=10e3, cov=0.2),  # N/m
        "modulus": rh.distribution("lognormal", mean=210e9, cov=0.05),  # Pa
    }
    return rh.Problem(program, inputs=inputs, limits={"stiffness": f"{limit} - sag"})  # it fails where it is <= 0
