"""A real solver under a real budget."""

import numpy as np
import pytest

import rarehpc as rh
from support import ROOT, write

MODEL = f"""
    import numpy as np
    from scipy import stats
    import rarehpc as rh

    def tip(folder, _):
        return rh.ExternalProgram.read_numbers((folder / "cantilever.dat").read_text().splitlines()[-1])[1:]

    def problem(axis=0):
        parse = lambda *call: tip(*call)[axis] if axis else 0.03 - np.linalg.norm(tip(*call))
        deck = {str(ROOT / "examples/calculix/cantilever.inp")!r}
        program = rh.ExternalProgram("ccx -i cantilever", template=deck, parse=parse)
        inputs = {{
            "P": rh.distribution("gumbel", mean=3000, cov=0.25),
            "H": rh.distribution("weibull", mean=800, cov=0.4),
            "E": rh.distribution("lognormal", mean=210e9, cov=0.05),
            "nu": stats.uniform(0.27, 0.04),
            "b": rh.distribution("lognormal", mean=0.06, cov=0.03),
            "h": rh.distribution("lognormal", mean=0.1, cov=0.03),
        }}
        return rh.Problem(program, inputs=inputs)
"""
JOB = """
    seed = 1
    problem = "model.py"
    method = { name = "auto", max_calls = 200 }
    cluster = { kind = "local", workers = 2 }
"""


def reference():
    """The beam is linear, so each deflection is its load over E times a power law of the section. That is fitted to
    other solves of the same solver, checked against them, and sampled without learning."""
    across, sideways = (rh.load_problem("model.py", axis=axis) for axis in (1, 2))
    u = 2 * np.random.default_rng(0).standard_normal((15, 6))

    def terms(x):
        return np.column_stack([np.ones(len(x)), x[:, 3], np.log(x[:, 4:])])

    x = across.to_physical(u)
    compliances = np.log(np.abs(np.column_stack([across.evaluate(u), sideways.evaluate(u)]) * x[:, 2:3] / x[:, :2]))
    laws = np.linalg.lstsq(terms(x), compliances)[0]
    np.testing.assert_allclose(terms(x) @ laws, compliances, atol=5e-4)

    def g(u):
        x = across.to_physical(u)
        return 0.03 - np.linalg.norm(np.exp(terms(x) @ laws) * x[:, :2] / x[:, 2:3], axis=1)

    return rh.estimate(rh.Problem(g, dim=6), rel_error=0.005, learn=False, seed=0).probability


@pytest.mark.slow
@pytest.mark.calculix
def test_the_cantilever_from_200_solves_on_two_workers(folder):
    write("model.py", MODEL)
    results = rh.run_study(write("job.toml", JOB), store="cantilever.zarr", progress=False).squeeze()
    assert (results.status, results.warnings) == ("converged", "")
    assert len(rh.open_solves("cantilever.zarr")) == results.calls <= 200
    print(float(results.probability), float(results.cov), answer := reference())
    assert abs(results.probability / answer - 1) < min(0.1, 4.5 * np.hypot(results.cov, 0.005))
