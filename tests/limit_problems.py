"""A model with three outputs in different units, whose modes have exact probabilities."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh

NAMES = ("strength", "sway", "buckling")


def frame(load, a, b, c):
    """Each output rests on a standard normal score, and any two of those have a correlation of 0.36."""
    first, second, third = (0.6 * load + 0.8 * own for own in (a, b, c))
    return {"stress": 2e8 + 1e7 * first, "drift": 0.01 * np.exp(0.2 * second), "factor": 3 - 0.1 * third}


def framed(betas=(3.4, 3.8, 7.0), function=frame, inputs=None, **options):
    """The problem, and the probability of each mode."""
    limits = {
        "strength": f"{2e8 + 1e7 * betas[0]} - stress",
        "sway": f"{0.01 * np.exp(0.2 * betas[1])} - drift",
        "buckling": f"factor - {3 - 0.1 * betas[2]}",
    }
    inputs = dict.fromkeys(["load", "a", "b", "c"], stats.norm()) | (inputs or {})
    if "levels" not in options:
        options["g"] = rh.Solver(function, vectorized=True)
    problem = rh.Problem(inputs=inputs, limits=limits, **options)
    return problem, dict(zip(NAMES, ndtr(-np.array(betas)).tolist(), strict=True))
