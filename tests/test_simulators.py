"""The benchmark's models on real solvers."""

import sys
from importlib import import_module

import numpy as np
import pytest

from support import ROOT

sys.path.append(str(ROOT / "benchmarks"))
from simulators import DEVELOPMENT, HELD_OUT

NEEDS = {
    "ngspice": ["sram_read", "opamp_settling"],
    "opensees": ["opensees_pushover", "opensees_drift", "opensees_collapse", "dome_snap"],
    "simulators": ["grid_overload", "cantera_ignition", "epanet_pressure"],
    "dolfinx": ["weir_seepage"],
}
MODELS = [
    pytest.param(name, marks=[getattr(pytest.mark, marker) for marker, names in NEEDS.items() if name in names])
    for name in DEVELOPMENT + HELD_OUT
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_safe_at_its_medians_and_both_forms_agree(name):
    model = import_module(f"simulators.{name}")
    u = 2 * np.random.default_rng(0).standard_normal((8, model.problem.dim))
    u[0] = 0
    margins = model.problem.evaluate(u)
    assert np.isfinite(margins).all() and margins[0] > 0
    # Backwards, since a solver that keeps its state must not depend on the solve before.
    np.testing.assert_allclose(model.black_box.evaluate(u[::-1])[::-1], margins, rtol=1e-8)
    assert model.problem.reference == model.black_box.reference > 0
