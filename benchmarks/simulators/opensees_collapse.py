"""The building of opensees_drift near collapse, under a motion three times as strong. Needs OpenSeesPy."""

from simulators.common import both_forms, lognormal
from simulators.opensees_drift import INPUTS, shake

REFERENCE_COV = 0.06
LIMIT = 0.08  # drift ratio

problem, black_box = both_forms(
    shake,
    lambda **inputs: LIMIT - shake(**inputs)["drift"].max(),
    inputs=INPUTS | {"pga": lognormal(0.35, 0.2)},
    limits={"sway": f"{LIMIT} - drift"},
    reference=1.54e-7,
    reference_source="supplied with the model, as good to 4 to 6 %",
)
