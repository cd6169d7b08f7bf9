"""A plane with P = 1.105e-5 whose solver misbehaves at some points, chosen by a checksum."""

import ctypes
import math
import os
import time
import zlib
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh

EXACT = ndtr(-6 / math.sqrt(2))
INPUTS = {name: stats.norm() for name in "abcd"}


def is_unlucky(point, one_in=50):
    return zlib.crc32(np.asarray(point, float).tobytes()) % one_in == 1


def crash():
    ctypes.string_at(0)


def hang():
    time.sleep(3600)


def unruly_g(misbehave, one_in=50):
    def g(x):
        with Path("processes").open("a") as file:
            print(os.getpid(), file=file)
        if is_unlucky(x, one_in):
            print("the stiffness matrix is singular")
            misbehave()
        return 6 - x[0] - x[1]

    return g


def as_plain(g, meaning="raise", **settings):
    return rh.Problem(g, inputs=INPUTS, vectorized=False, on_nan=meaning, **settings)


def as_solver(g, meaning="raise", **settings):
    solver = rh.Solver(lambda a, b, c, d: {"margin": g([a, b, c, d])}, on_error=meaning, **settings)
    return rh.Problem(solver, inputs=INPUTS, limits={"g": "margin"})


def processes():
    return [int(line) for line in Path("processes").read_text().split()]
