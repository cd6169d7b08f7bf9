"""What a method must say when inputs have states that it does not visit one by one."""

import math

from rarehpc.estimators.importance.strata import COMMON_SHARE
from rarehpc.model.problem import Shape


def doubt_about_states(method: str, shape: Shape) -> str | None:
    if method == "mc" or not shape.stepped_inputs:
        return None
    names = ", ".join(shape.stepped_inputs)
    if method in ("form", "sorm"):
        return f"{names}: a discrete step has no slope, so {method} may be far off. Use auto."
    if len(shape.steps) < len(shape.stepped_inputs):
        return (
            f"{names}: the states of an input that depends on others cannot be visited one by one, so a rare one may "
            "be missed, and the estimate too low. Make it independent, or give each case an input of its own."
        )
    rarest = math.prod(float(steps.masses.min()) for steps in shape.steps.values())
    if method != "auto" and rarest < COMMON_SHARE:
        return f"{names}: {method} can miss a rare state, and then be too low by more than its CoV says. Use auto."
    return None
