"""What a solver prints."""

import ctypes
import logging
import os
import sys
from pathlib import Path

import pytest

import rarehpc as rh
from rarehpc.connectors.supervision import log, output
from unruly import as_plain, as_solver

pytestmark = pytest.mark.usefixtures("folder")
KINDS = "from Python", "a Python warning", "from C", "a C warning"


def talkative(x):
    print(KINDS[0])
    print(KINDS[1], file=sys.stderr)
    ctypes.CDLL(None).puts(KINDS[2].encode())
    os.write(2, f"{KINDS[3]}\n".encode())
    return 1 - x[0]


def sample(problem, **options):
    return rh.estimate(problem, "mc", samples=30, seed=1, **options)


@pytest.mark.parametrize(("form", "timeout"), [(as_plain, None), (as_solver, None), (as_solver, 60)])
def test_with_a_store_all_goes_to_its_log(form, timeout, capfd):
    sample(form(talkative, timeout=timeout), store="a.zarr")
    text, shown = Path("a.zarr/run/solver.log").read_text(), "".join(capfd.readouterr())
    for part in *KINDS, "at a = ":
        assert text.count(part) == 30 and part not in shown
    assert shown.count("solver.log") == 1
    assert not Path("a.zarr/run/solving").exists()
    print("afterwards")
    assert capfd.readouterr().out == "afterwards\n"


def test_the_streams_come_back_after_an_interrupt_at_the_worst_moment(monkeypatch, capfd):
    def flush_or_interrupt():
        if solves and not interrupts:
            interrupts.append(True)
            raise KeyboardInterrupt

    solves, interrupts = [], []
    monkeypatch.setattr(output, "flush_streams", flush_or_interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample(as_solver(lambda x: solves.append(x) or x[0]))
    print("afterwards")
    assert capfd.readouterr().out == "afterwards\n"


def test_logging_that_a_solver_sets_up_still_shows_after_the_run(capfd):
    def g(x):
        logger.handlers = logger.handlers or [logging.StreamHandler()]
        return x[0]

    logger = logging.Logger("solver")
    sample(as_solver(g))
    logger.warning("afterwards")
    assert capfd.readouterr().err == "afterwards\n"


def test_a_program_prints_to_the_log_too():
    sample(rh.Problem(rh.ExternalProgram("echo iterating >&2; echo {{u0}}", shell=True), dim=1), store="a.zarr")
    assert Path("a.zarr/run/solver.log").read_text().count("iterating") == 30


def test_the_log_is_bounded_and_keeps_the_end_of_a_long_output(monkeypatch):
    monkeypatch.setattr(log, "MOST_BYTES", 200_000)
    sample(as_plain(lambda x: print("step\n" * 100_000 + "done") or x[0]), store="a.zarr")
    texts = [path.read_text() for path in Path("a.zarr/run").glob("solver*.log")]
    assert 200_000 < sum(map(len, texts)) < 600_000 and all(text.endswith("done\n") for text in texts)


def test_without_a_store_a_solver_shows_its_first_lines(capfd):
    sample(as_solver(talkative))
    lines = "".join(capfd.readouterr()).splitlines()
    assert len(lines) == log.SHOWN_LINES + 1 and set(lines[:-1]) == set(KINDS) and "A store keeps it" in lines[-1]


def test_without_a_store_a_plain_g_prints_all(capfd):
    sample(as_plain(lambda x: print("solved") or x[0]))
    assert capfd.readouterr().out == "solved\n" * 30
