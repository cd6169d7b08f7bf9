"""Thermal runaway of a cooled semi-batch reactor, whose product decomposes when hot. Needs only SciPy (LSODA).

15 inputs. B is dosed into A. If the cooling falls behind, or B piles up and then reacts at once, the decomposition
takes over and the peak temperature jumps by some hundred kelvin. A batch that stays too cool misses its conversion.

The reference is from simulator_reference.py, all of whose 48 chains end where it sampled. A run on each limit alone
gives 5.6e-6 and 4.6e-6, with CoVs of 6 %.
"""

import math

import numpy as np
from scipy.integrate import odeint

from simulators.common import both_forms, lognormal, normal

REFERENCE_COV = 0.029
TEMPERATURE_LIMIT = 420.0  # K, at which the relief valve opens
LEAST_CONVERSION = 0.65
START_VOLUME, DOSED_VOLUME = 4.0, 2.0  # m^3
BATCH_TIME = 8 * 3600.0  # s
JACKET_CAPACITY = 2.5e6  # J/K

INPUTS = {
    "rate": lognormal(2.5e-7, 0.15),  # m^3/(mol s) at 340 K
    "activation": normal(9000, 300),  # K
    "heat": normal(130e3, 5e3),  # J/mol
    "decay_rate": lognormal(9e-5, 0.4),  # 1/s at 400 K
    "decay_activation": normal(14000, 600),  # K
    "decay_heat": normal(350e3, 30e3),  # J/mol
    "charge": normal(10e3, 150),  # mol of A
    "dose": normal(10.5e3, 200),  # mol of B
    "dosing_time": lognormal(3 * 3600, 0.06),  # s
    "heat_capacity": normal(1.9e6, 6e4),  # J/(m^3 K)
    "transfer": lognormal(5000, 0.15),  # W/K at the start; it grows with the wetted wall
    "coolant_flow": lognormal(15e3, 0.15),  # W/K
    "coolant_temperature": normal(325, 2),  # K
    "start_temperature": normal(325, 3),
    "feed_temperature": normal(295, 5),
}


def run_batch(**batch):
    def rates(state, time, feed):
        a, b, product, temperature, jacket = state.tolist()
        volume = START_VOLUME + DOSED_VOLUME * min(time / batch["dosing_time"], 1)
        reaction = batch["rate"] * math.exp(batch["activation"] * (1 / 340 - 1 / temperature)) * a * b / volume
        # Capped, since the vessel has long vented by then, and the integration would only become stiff.
        decay = batch["decay_rate"] * math.exp(batch["decay_activation"] * (1 / 400 - 1 / min(temperature, 520)))
        cooling = batch["transfer"] * volume / START_VOLUME * (temperature - jacket)
        released = batch["heat"] * reaction + batch["decay_heat"] * decay * product
        return (
            -reaction,
            feed * batch["dose"] - reaction,
            reaction - decay * product,
            (released - cooling) / (batch["heat_capacity"] * volume)
            + feed * DOSED_VOLUME / volume * (batch["feed_temperature"] - temperature),
            (cooling + batch["coolant_flow"] * (batch["coolant_temperature"] - jacket)) / JACKET_CAPACITY,
        )

    def integrate(state, start, end, feed):
        return odeint(rates, state, np.linspace(start, end, 400), args=(feed,), rtol=1e-6, atol=1e-4, mxstep=5000)

    start = [batch["charge"], 0, 0, batch["start_temperature"], batch["coolant_temperature"]]
    dosing = integrate(start, 0, batch["dosing_time"], feed=1 / batch["dosing_time"])
    holding = integrate(dosing[-1], batch["dosing_time"], BATCH_TIME, feed=0)
    return {"peak": max(dosing[:, 3].max(), holding[:, 3].max()), "conversion": 1 - holding[-1, 0] / batch["charge"]}


def margins(**inputs):
    batch = run_batch(**inputs)
    return 1 - batch["peak"] / TEMPERATURE_LIMIT, batch["conversion"] / LEAST_CONVERSION - 1


problem, black_box = both_forms(
    run_batch,
    margins,
    inputs=INPUTS,
    limits={"runaway": f"1 - peak / {TEMPERATURE_LIMIT}", "quality": f"conversion / {LEAST_CONVERSION} - 1"},
    reference=1.016e-5,
    reference_source="auto without learning, 10,280 solves",
)
