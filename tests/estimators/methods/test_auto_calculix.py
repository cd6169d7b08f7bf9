"""A real solver under a real budget."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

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


def beam_theory(solves):
    """The starter's outputs as beam formulas, whose factors are fitted to solves of the deck and linear in nu."""

    def factors(values, *terms):
        table = np.column_stack([*terms, *(term * solves.nu for term in terms)])
        fitted = np.linalg.lstsq(table / values.to_numpy()[:, None], np.ones(len(values)))[0]
        np.testing.assert_allclose(table @ fitted, values, rtol=1e-3)
        return lambda nu: [own + nu * slope for own, slope in zip(*np.split(fitted, 2), strict=True)]

    return (
        factors(solves.stress, solves.P, solves.H),
        factors((solves.deflection * solves.E) ** 2, solves.P**2, solves.H**2),
        factors(solves.frequency, np.sqrt(solves.E)),
    )


def by_quadrature(theory, allowed_deflection):
    """Given the other inputs, each limit fails beyond one value of the load P or of the speed."""

    def lognormal(mean, cov, z):
        return mean / np.hypot(1, cov) * np.exp(z * np.sqrt(np.log1p(cov**2)))

    z, weights = np.polynomial.hermite_e.hermegauss(40)
    shape = 2.6956  # of a Weibull variable with a CoV of 0.4
    H = stats.weibull_min(shape, scale=800 / gamma(1 + 1 / shape)).isf(stats.norm.sf(z))[:, None, None, None]
    E, fy = lognormal(210e9, 0.05, z)[:, None, None], lognormal(245e6, 0.08, z)[:, None]
    nu = 0.29 + 0.02 * np.array([-1, 1]) / np.sqrt(3)
    weights = np.einsum("i,j,k,l->ijkl", weights, weights, weights, np.ones(2))
    scale = 750 * np.sqrt(6) / np.pi
    load = stats.gumbel_r(3000 - np.euler_gamma * scale, scale)

    stress, bending, (frequency,) = (factors(nu) for factors in theory)
    strength = load.sf((fy - stress[1] * H) / stress[0])
    stiffness = load.sf(np.sqrt(np.maximum((allowed_deflection * E) ** 2 - bending[1] * H**2, 0) / bending[0]))
    resonance = stats.norm(9.9, 0.5).sf(frequency * np.sqrt(E))
    system = resonance + (1 - resonance) * np.maximum(strength, stiffness)
    given = {"strength": strength, "stiffness": stiffness, "resonance": resonance, "system": system}
    return {name: np.sum(weights * values) / weights.sum() for name, values in given.items()}


@pytest.mark.slow
@pytest.mark.calculix
def test_three_modes_of_the_starter_and_a_changed_limit_from_at_most_50_solves(folder):
    starter = ROOT / "examples/calculix/model.py"
    first = rh.estimate(rh.load_problem(starter), max_calls=150, seed=1, store="beam.zarr")
    theory = beam_theory(rh.open_solves("beam.zarr"))
    exact = by_quadrature(theory, 0.03)
    assert (first.status, list(first.modes)) == ("converged", ["strength", "stiffness", "resonance"])
    for name, found in (first.modes | {"system": first}).items():
        assert abs(np.log(found.probability / exact[name])) < 4 * found.cov < 0.5, name

    second = rh.estimate(rh.load_problem(starter, allowed_deflection=0.025), store="beam.zarr")
    exact = by_quadrature(theory, 0.025)
    assert (second.status, second.modes.governing) == ("converged", ["stiffness"])
    assert 0 < len(rh.open_solves("beam.zarr")) - first.calls == second.calls <= 50
    for name, found in {"stiffness": second.modes["stiffness"], "system": second}.items():
        assert abs(np.log(found.probability / exact[name])) < 4 * found.cov < 0.25, name
