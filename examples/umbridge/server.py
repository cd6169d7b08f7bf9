"""A stand-in for your own UM-Bridge server. Run it as: python server.py [PORT]"""

import sys
from functools import partial

import umbridge
from aiohttp import web


class Beam(umbridge.Model):
    def get_input_sizes(self, config: dict) -> list[int]:
        return [1, 2]

    def get_output_sizes(self, config: dict) -> list[int]:
        return [1]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict) -> list[list[float]]:
        (load,), (modulus, inertia) = parameters
        return [[5 * load * config["span"] ** 4 / (384 * modulus * inertia)]]


if __name__ == "__main__":
    # serve_models has no option for the host, and would answer anyone on the network.
    web.run_app = partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models([Beam("forward")], int(sys.argv[1]) if len(sys.argv) > 1 else 4242)
