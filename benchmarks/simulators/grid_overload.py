"""Overload of any of 46 branches in the IEEE 39-bus grid (AC power flow), with 21 correlated loads. Needs PYPOWER.

Generators share the change of load. Ratings are 1.3 times the flow at mean load plus 250 MVA, so that branches compete.
"""

import numpy as np
from pypower.api import case39, ppoption, runpf
from pypower.idx_brch import PF, PT, QF, QT
from pypower.idx_bus import PD, QD
from pypower.idx_gen import PG

from simulators.common import both_forms, lognormal

REFERENCE_COV = 0.049
MEAN_LOAD = 0.9  # as a share of the published case's

BASE = case39()
LOADED = np.flatnonzero(BASE["bus"][:, PD] > 0)
OPTIONS = ppoption(VERBOSE=0, OUT_ALL=0)
INPUTS = {f"load{bus + 1}": lognormal(MEAN_LOAD, 0.12) for bus in LOADED}


def flows(loads):
    """Each branch's apparent power at its busier end; NaN if the power flow does not converge."""
    case = BASE | {"bus": BASE["bus"].copy(), "gen": BASE["gen"].copy()}
    case["bus"][LOADED, PD] *= loads
    case["bus"][LOADED, QD] *= loads
    case["gen"][:, PG] *= case["bus"][:, PD].sum() / BASE["bus"][:, PD].sum()
    solved, converged = runpf(case, OPTIONS)
    branch = solved["branch"]
    if not converged:
        return np.full(len(branch), np.nan)
    return np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))


RATINGS = 1.3 * flows(MEAN_LOAD) + 250


def power_flow(**loads):
    return {"loading": flows([loads[name] for name in INPUTS]) / RATINGS}


problem, black_box = both_forms(
    power_flow,
    lambda **loads: 1 - power_flow(**loads)["loading"].max(),
    inputs=INPUTS,
    limits={"overload": "1 - loading"},
    correlation=0.3 + 0.7 * np.eye(len(LOADED)),
    reference=3.01e-5,
    reference_source="supplied with the model",
)
