import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from support import ROOT, write

SECTION = {"f": stats.norm(300, 15), "t": stats.norm(0.012, 0.0012), "S": stats.norm(2.2, 0.15)}


def rounded(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits - 1}e}"))(values)


def margin(x):
    return x[:, 0] * x[:, 1] - x[:, 2]


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("digits", [5, 6, 7, 9])
@pytest.mark.parametrize("place", ["inputs", "output"])
def test_rounding_leaves_beta_as_it_is(place, digits, method):
    def g(x):
        return margin(rounded(x, digits)) if place == "inputs" else rounded(x[:, 0] * x[:, 1], digits) / x[:, 2] - 1

    exact, result = (rh.estimate(rh.Problem(one, inputs=SECTION), method) for one in (margin, g))
    assert (result.status, result.warnings) == ("converged", ())
    # Half a unit in the last digit of t = 0.012, in its standard deviations. Curvatures suffer from the root of that.
    noise = 0.5 * 10.0 ** (-1 - digits) / 0.0012
    assert result.beta == pytest.approx(exact.beta, abs=1e-4 + (3 * noise if method == "form" else noise**0.5))
    assert result.calls < 100
    assert "noise" in {step["step"] for step in result.history} - {step["step"] for step in exact.history}


def test_too_few_digits_are_pointed_out():
    result = rh.estimate(rh.Problem(lambda x: margin(rounded(x, 3)), inputs=SECTION), "form")
    assert any("noisy" in warning for warning in result.warnings)


def test_a_start_leads_off_a_plateau():
    problem = rh.Problem(lambda x: np.minimum(margin(x), 0.5), inputs=SECTION)
    exact = rh.estimate(rh.Problem(margin, inputs=SECTION), "form")
    assert rh.estimate(problem, "form").status == "stalled"
    for start in {"t": 0.008}, exact.design_point:
        assert rh.estimate(problem, "form", start=start).beta == pytest.approx(exact.beta)


@pytest.mark.parametrize(("start", "message"), [({"tt": 1}, "Did you mean 't'"), ({"t": -1}, "within its range")])
def test_a_bad_start_is_explained(start, message):
    with pytest.raises(rh.InputError, match=f"start: .*{message}"):
        rh.estimate(rh.Problem(margin, inputs=SECTION | {"t": stats.lognorm(0.1)}), "form", start=start)


@pytest.mark.slow
def test_a_job_file_gives_a_start(folder):
    job = """
    method = { name = "form", start = { x = [-3.0, 3.0] } }
    cluster.kind = "serial"
    problem.formula = "min(1, 3 - x, 3 + x)"
    problem.inputs.x = { distribution = "normal", mean = 0, std = 1 }
    """
    rh.run_study(write("job.toml", job), store="store.zarr", progress=False)
    assert np.ravel(rh.open_results("store.zarr")["probability"]) == pytest.approx([stats.norm.sf(3)] * 2)


def tip(folder, _):
    return rh.ExternalProgram.read_numbers((folder / "cantilever.dat").read_text().splitlines()[-1])[1:]


def cantilever(parse, **inputs):
    program = rh.ExternalProgram("ccx -i cantilever", template=ROOT / "examples/calculix/cantilever.inp", parse=parse)
    usual = {"P": 3000, "H": 800, "E": 210e9, "nu": 0.3, "b": 0.06, "h": 0.1}
    return rh.Problem(program, inputs=usual | inputs)


@pytest.mark.calculix
def test_calculix_reads_a_long_number():
    load = 5.203025149697317e-05
    problem = cantilever(lambda folder, inputs: tip(folder, inputs)[1], H=stats.uniform(load, 800 - load), P=0)
    small, large = problem.evaluate([[-40], [40]])
    assert small / large == pytest.approx(load / 800, rel=1e-4)


@pytest.mark.slow
@pytest.mark.calculix
def test_form_converges_on_the_seven_digits_of_calculix():
    problem = cantilever(
        lambda folder, inputs: 0.03 - np.linalg.norm(tip(folder, inputs)),
        P=rh.distribution("gumbel", mean=3000, cov=0.25),
        H=rh.distribution("weibull", mean=800, cov=0.4),
        E=rh.distribution("lognormal", mean=210e9, cov=0.05),
        nu=stats.uniform(0.27, 0.04),
        b=rh.distribution("lognormal", mean=0.06, cov=0.03),
        h=rh.distribution("lognormal", mean=0.1, cov=0.03),
    )
    result = rh.estimate(problem, "form")
    assert (result.status, result.warnings) == ("converged", ())
    assert result.beta == pytest.approx(stats.norm.isf(1.2e-6), abs=0.05) and result.calls < 150
