"""What tests in several folders share."""

import contextlib
import math
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import cli

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "rarehpc"]


def repeat(problem, method, repetitions, **options):
    return [rh.estimate(problem, method, seed=seed, **options) for seed in range(repetitions)]


def assert_mean_is(results, reference, allowed_bias=0.05):
    """Within four standard errors, plus the bias that adaptive methods have at finite sample sizes."""
    ratios = np.array([result.probability for result in results]) / reference
    standard_error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert standard_error < 0.15, "too few repetitions for this check to be able to fail"
    assert abs(ratios.mean() - 1) < 4 * standard_error + allowed_bias


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def command(capfd, *arguments):
    """The command line in this process. Returns its exit status, standard output and standard error."""
    capfd.readouterr()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as end:
        patch.setattr(sys, "argv", ["rarehpc", *map(str, arguments)])
        cli.main()
    return end.value.code, *capfd.readouterr()


@contextlib.contextmanager
def started(*arguments, **options):
    """The command line in a process of its own, which does not outlive the block."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=120):
    until = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < until, "the wait timed out"
        time.sleep(0.05)
    return value


def hierarchy(dims, beta=3.5):
    """Planes whose coarse levels drop the later inputs and are a little too safe."""
    slopes = 0.6 ** np.arange(dims[-1])
    slopes /= np.linalg.norm(slopes)
    offsets = 0.2 * (0.5 ** np.arange(len(dims)) - 0.5 ** (len(dims) - 1))
    levels = [
        rh.Level(lambda u, offset=offset: beta + offset - u @ slopes[: u.shape[1]], dim, cost=4.0**number)
        for number, (dim, offset) in enumerate(zip(dims, offsets, strict=True))
    ]
    return rh.Problem(levels=levels, reference=math.erfc(beta / math.sqrt(2)) / 2)
