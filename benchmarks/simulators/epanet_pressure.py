"""Low pressure or an emptied tank during a summer day in EPANET's example network 3 (92 junctions, 117 pipes).

23 inputs. Tank levels switch a pump and a bypass, and a tank that fills or empties is cut off, so the outputs have
kinks and steps. Needs WNTR, which brings EPANET 2.2 and the network.

The reference is from simulator_reference.py. Its budget ran out before it had finished, so its CoV of 1.9 % is taken as
3 %. Seven of its 48 chains end elsewhere, at distances of 8.8 and more. All 48 fail at junction 15 or 103 or at tank 1
or 2, and the reference met failures at each of these.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import wntr
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import rarehpc as rh
from simulators.common import both_forms, lognormal, normal, numbered

REFERENCE_COV = 0.03
LEAST_PRESSURE = 20.0  # psi
LEAST_RESERVE = 1.0  # ft above a tank's lowest level
NETWORK = str(Path(wntr.__file__).parent / "library" / "networks" / "Net3.inp")
PSI_PER_FOOT = 0.4333
DISTRICTS, PIPE_CLASSES = 8, 5
TANKS = ("1", "2", "3")
PLANTS = ("15", "35", "123", "203")  # the large customers

INPUTS = (
    {"season": lognormal(1.0, 0.1)}  # a factor on all households
    | {f"district{i}": lognormal(1, 0.15) for i in range(DISTRICTS)}
    | {f"plant{i}": lognormal(0.9, 0.07) for i in range(len(PLANTS))}
    | {f"roughness{i}": lognormal(0.95, 0.08) for i in range(PIPE_CLASSES)}  # factors on Hazen-Williams' C
    | {f"level{i}": rh.distribution("uniform", lower=0.8, upper=1.2) for i in range(len(TANKS))}  # factors at midnight
    | {"river": normal(220, 3), "lake": normal(167, 2)}  # ft
)

_model = wntr.network.WaterNetworkModel(NETWORK)
CUSTOMERS = [name for name, junction in _model.junctions() if junction.base_demand > 0]
_households = sorted(set(CUSTOMERS) - set(PLANTS), key=lambda name: (-_model.get_node(name).coordinates[1], name))
# The input that scales each customer's demand. Districts are bands from north to south.
DEMAND_FACTOR = {name: f"district{i * DISTRICTS // len(_households)}" for i, name in enumerate(_households)} | {
    name: f"plant{i}" for i, name in enumerate(PLANTS)
}
PIPE_CLASS = {name: np.searchsorted([9, 13, 19, 25], pipe.diameter / 0.0254) for name, pipe in _model.pipes()}


class Network:
    """An open EPANET project, which remembers the published values that it scales."""

    def __init__(self):
        self.epanet = epanet = ENepanet()
        epanet.ENopen(NETWORK, os.devnull, "")
        epanet.ENsettimeparam(EN.DURATION, 24 * 3600)
        self.nodes = {name: epanet.ENgetnodeindex(name) for name in _model.node_name_list}
        self.pipes = {name: epanet.ENgetlinkindex(name) for name in PIPE_CLASS}
        self.demands = dict(zip(CUSTOMERS, self.read(CUSTOMERS, EN.BASEDEMAND), strict=True))
        self.levels = self.read(TANKS, EN.TANKLEVEL)
        self.roughness = {name: epanet.ENgetlinkvalue(index, EN.ROUGHNESS) for name, index in self.pipes.items()}

    def read(self, names, quantity):
        return [self.epanet.ENgetnodevalue(self.nodes[name], quantity) for name in names]

    def write(self, name, quantity, value):
        self.epanet.ENsetnodevalue(self.nodes[name], quantity, value)


open_network = cache(Network)


def run_day(season, river, lake, **factors):
    """Each customer's least pressure, and each tank's least reserve."""
    network = open_network()
    epanet = network.epanet
    for name, demand in network.demands.items():
        network.write(name, EN.BASEDEMAND, demand * factors[DEMAND_FACTOR[name]] * (1 if name in PLANTS else season))
    for name, level, factor in zip(TANKS, network.levels, numbered(factors, "level", len(TANKS)), strict=True):
        network.write(name, EN.TANKLEVEL, level * factor)
    network.write("River", EN.ELEVATION, river)
    network.write("Lake", EN.ELEVATION, lake)
    for name, roughness in network.roughness.items():
        epanet.ENsetlinkvalue(network.pipes[name], EN.ROUGHNESS, roughness * factors[f"roughness{PIPE_CLASS[name]}"])
    epanet.ENopenH()
    epanet.ENinitH(10)  # from the initial flows, so that a solve does not depend on the one before
    pressures, step = [], 1
    while step > 0:
        epanet.ENrunH()
        pressures.append(network.read([*CUSTOMERS, *TANKS], EN.PRESSURE))
        step = epanet.ENnextH()
    epanet.ENcloseH()
    at_customers, at_tanks = np.split(np.min(pressures, axis=0), [len(CUSTOMERS)])
    return {"pressure": at_customers, "reserve": at_tanks / PSI_PER_FOOT - network.read(TANKS, EN.MINLEVEL)}


def margins(**inputs):
    day = run_day(**inputs)
    return day["pressure"].min() - LEAST_PRESSURE, day["reserve"].min() - LEAST_RESERVE


problem, black_box = both_forms(
    run_day,
    margins,
    inputs=INPUTS,
    limits={"service": f"pressure - {LEAST_PRESSURE}", "storage": f"reserve - {LEAST_RESERVE}"},
    reference=2.86e-7,
    reference_source="auto without learning, 25,000 solves",
)
