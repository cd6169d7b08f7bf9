"""Small studies whose model can be slowed, watched and broken."""

from pathlib import Path

import numpy as np

import rarehpc as rh
from support import write

# Files beside the model steer it, so that its own text, and with it the store's digest, stays the same.
MODEL = """
    import os, time
    from pathlib import Path
    import rarehpc as rh

    HERE = Path(__file__).parent

    def problem(trouble="none"):
        def g(u):
            with (HERE / "calls").open("a") as log:
                log.write(f"{os.getpid()} {len(u)}\\n")
            time.sleep(len(u) * float((HERE / "delay").read_text()))
            if trouble == "hang":
                if (HERE / "calls").stat().st_size > 100 and not (HERE / "hanging").exists():
                    (HERE / "hanging").touch()
                    while not (HERE / "mended").exists():
                        time.sleep(0.1)
            elif trouble != "none" and not (HERE / "mended").exists() and (u[:, 1] > 3.5).any():
                if trouble == "crash":
                    os._exit(1)
                raise ArithmeticError("the mesh is inverted")
            return 2.5 - u[:, 0]

        return rh.Problem(g, dim=2, reference=6.21e-3)
"""


def write_study(repetitions=6, delay=0.0, method='name = "sus"\nsamples = 200', cluster='kind = "serial"', problem=""):
    write("model.py", MODEL)
    set_delay(delay)
    head = f'repetitions = {repetitions}\nseed = 5\nstore = "out.zarr"\n'
    return write(
        "job.toml", f'{head}[problem]\nname = "model.py"\n{problem}\n[[method]]\n{method}\n[cluster]\n{cluster}\n'
    )


def set_delay(seconds):
    write("delay.new", str(seconds)).replace("delay")


def calls():
    """The process and size of each call of the model so far."""
    lines = Path("calls").read_text().splitlines() if Path("calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines if " " in line]


def solves():
    return sum(size for _, size in calls())


def done(store="out.zarr"):
    return int(rh.open_results(store).done.sum()) if Path(store).exists() else 0


def run(job="job.toml", store=None, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return rh.run_study(job, store=store, overrides=changes, progress=False)


def assert_same_as_undisturbed(store="out.zarr"):
    set_delay(0)
    expected, found = run(store="undisturbed.zarr", cluster__kind="serial"), rh.open_results(store)
    assert found.done.all()
    np.testing.assert_allclose(found.probability, expected.probability, rtol=1e-6)
    np.testing.assert_array_equal(found.calls, expected.calls)
