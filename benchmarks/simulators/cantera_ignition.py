"""Late ignition of hydrogen in air near the second explosion limit, where the delay rises steeply by two decades.

32 inputs: temperature, pressure, equivalence ratio and a multiplier on each of 29 rate constants. Needs Cantera.
"""

from functools import cache

import cantera as ct
import numpy as np

import rarehpc as rh
from simulators.common import both_forms, lognormal, normal, numbered

REFERENCE_COV = 0.05
LIMIT = 5e-3  # s
END = 1.0  # s; the delay of a mixture that has not ignited by then
REACTIONS = 29

INPUTS = {"T": normal(1080, 10), "p": lognormal(2e5, 0.05), "phi": lognormal(1, 0.1)} | {
    f"k{i}": rh.distribution("lognorm", s=0.1 if i == 10 else 0.2 if 5 <= i <= 9 else 0.45) for i in range(REACTIONS)
}


@cache
def mechanism():
    return ct.Solution("h2o2.yaml", transport_model=None)


def ignite(T, p, phi, **multipliers):
    gas = mechanism()
    gas.set_equivalence_ratio(phi, "H2", "O2:1, N2:3.76")
    gas.TP = T, p  # last, so that no rounding from the solve before remains
    for reaction, factor in enumerate(numbered(multipliers, "k", REACTIONS)):
        gas.set_multiplier(factor, reaction)
    reactor = ct.IdealGasReactor(gas, clone=False)
    network = ct.ReactorNet([reactor])
    network.rtol, network.atol = 1e-6, 1e-14
    times, temperatures = [0.0], [T]
    while temperatures[-1] < T + 400:
        if times[-1] > END:
            return {"delay": END}
        times.append(network.step())
        temperatures.append(reactor.T)
    return {"delay": np.interp(T + 400, temperatures[-2:], times[-2:])}


problem, black_box = both_forms(
    ignite,
    lambda **inputs: LIMIT - ignite(**inputs)["delay"],
    inputs=INPUTS,
    limits={"late": f"{LIMIT} - delay"},
    reference=1.43e-6,
    reference_source="supplied with the model",
)
