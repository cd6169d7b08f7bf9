"""Models on real solvers, with reference probabilities. Importing this package imports no simulator.

Each module has `problem`, with named outputs and limits, and `black_box`, the same event as a plain g. Both carry
the reference, whose own coefficient of variation is the module's `REFERENCE_COV`. A reference that was "supplied
with the model" has not been computed again here; the other modules say how theirs was made and checked.
"""

DEVELOPMENT = [
    "sram_read",
    "opensees_pushover",
    "grid_overload",
    "cantera_ignition",
    "opensees_drift",
    "opensees_collapse",
    "dome_snap",
    "epanet_pressure",
    "opamp_settling",
]
# Not for tuning: they show whether a change carries over to models that it was not made on.
HELD_OUT = ["reactor_runaway", "weir_seepage"]
