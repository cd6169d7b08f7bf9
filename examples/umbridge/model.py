"""A beam fails if it sags by more than the limit. A UM-Bridge server computes the sag."""

import rarehpc as rh


def problem(url: str = "http://127.0.0.1:4242", limit: float = 0.024, span: float = 6.0) -> rh.Problem:
    served = rh.UMBridge(url, "forward", config={"span": span}, parse=lambda outputs, inputs: {"sag": outputs[0]})
    inputs = {  # in the order of the model's input vectors
        "load": rh.distribution("gumbel", mean=10e3, cov=0.2),  # N/m
        "modulus": rh.distribution("lognormal", mean=210e9, cov=0.05),  # Pa
        "inertia": 8e-5,  # m^4
    }
    return rh.Problem(served, inputs=inputs, limits={"stiffness": f"{limit} - sag"})  # it fails where it is <= 0
