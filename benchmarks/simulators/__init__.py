"""Models on real solvers, with reference probabilities. Importing this package imports no simulator.

Each module has `problem`, with named outputs and limits, and `black_box`, the same event as a plain g. Both carry
the reference, whose own coefficient of variation is the module's `REFERENCE_COV`.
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
]
# Not for tuning: they show whether a change carries over to models that it was not made on.
HELD_OUT = ["reactor_runaway", "weir_seepage"]
