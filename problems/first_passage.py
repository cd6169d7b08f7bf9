"""A hardening oscillator under white noise: its displacement passes a barrier within 15 periods.

x'' + 2 zeta omega x' + omega^2 (x + hardening x^3) = f(t), from rest. The force is constant over each of 300
time steps, and so strong that x would have a standard deviation of one without hardening. Each step is a component
of a series system.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

import rarehpc as rh

STEPS, STEP = 300, 0.05
OMEGA, ZETA = 2 * math.pi, 0.05
FORCE = math.sqrt(4 * ZETA * OMEGA**3 / STEP)  # its standard deviation


def problem(
    barrier: Annotated[float, Field(gt=0)] = 4.5, hardening: Annotated[float, Field(ge=0, le=0.1)] = 0.02
) -> rh.Problem:
    def rates(state: np.ndarray, force: np.ndarray) -> np.ndarray:
        x, velocity = state
        return np.array([velocity, force - 2 * ZETA * OMEGA * velocity - OMEGA**2 * x * (1 + hardening * x * x)])

    def g(u: np.ndarray) -> np.ndarray:
        state, displacements = np.zeros((2, len(u))), []
        for force in FORCE * u.T:  # the classical Runge-Kutta method
            first = rates(state, force)
            second = rates(state + STEP / 2 * first, force)
            third = rates(state + STEP / 2 * second, force)
            fourth = rates(state + STEP * third, force)
            state = state + STEP / 6 * (first + 2 * second + 2 * third + fourth)
            displacements.append(state[0])
        return barrier - np.column_stack(displacements)

    if (barrier, hardening) != (4.5, 0.02):
        return rh.Problem(g, dim=STEPS, system="series")
    return rh.Problem(
        g, dim=STEPS, system="series", reference=3.73e-5, reference_source="importance sampling, CoV 0.9 %"
    )
