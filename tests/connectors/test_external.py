import io
import math
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.connectors.external import MOST_KEPT_FOLDERS
from support import ROOT, wait_for, write

INPUTS = {"load": stats.norm(10, 1), "cells": 8}
U = np.array([[0.0], [1 / 3]])

pytestmark = pytest.mark.usefixtures("folder")


def evaluate(command, u=U, inputs=INPUTS, system=None, **options):
    program = rh.ExternalProgram(command, scratch="scratch", **options)
    return rh.Problem(program, inputs=inputs, system=system).evaluate(u).tolist()


def kept():
    return list(Path("scratch").iterdir())


def pids(path):
    text = wait_for(lambda: path.exists() and path.read_text().endswith("\n") and path.read_text())
    return list(map(int, text.split()))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_inputs_arrive_with_all_their_digits_and_folders_are_removed():
    assert evaluate("cat deck", template=write("deck", "{{ load }}")) == [10, 10 + 1 / 3]
    assert not kept()


def test_a_template_keeps_its_other_bytes_and_takes_formats_and_fields():
    Path("deck").write_bytes(b"caf\xe9 {a} $b {{1,2}}\r\n{{load:10.2e}}|{{cells:3d}}\r\n{{k:.0f}}")
    inputs = INPUTS | {"k": rh.RandomField([0, 1], length=1, terms=1, marginal=stats.norm(4, 1))}
    seen = []

    def parse(folder, inputs):
        seen.append((folder / "deck").read_bytes())
        return inputs["load"] + inputs["k"].sum()

    assert evaluate(["true"], np.zeros((1, 2)), inputs, template="deck", parse=parse) == [18]
    assert seen == [b"caf\xe9 {a} $b {{1,2}}\r\n  1.00e+01|  8\r\n4\n4"]


def test_a_program_beside_the_problem_runs_by_its_path_or_as_a_copy():
    write("my tools/solve", "#!/bin/sh\necho ${1}D+01").chmod(0o755)
    assert evaluate(["my tools/solve", "{{load:.1f}}"]) == [100, 103]
    assert evaluate("solve {{load:.1f}}", files="my tools/solve") == [100, 103]


def test_no_shell_unless_asked():
    def length(folder, _):
        return len((folder / "stdout.txt").read_text().strip())

    assert evaluate(["echo", "{{cells:d}};$PWD"], parse=length) == [6, 6]
    assert evaluate("echo {{cells:d}} | tr 8 9", shell=True) == [9, 9]
    with pytest.raises(rh.InputError, match="shell=True"):
        evaluate("echo {{load}} > out")


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo diverged >&2; exit 3", {}, "status 3.*diverged"),
        ("kill -KILL $$", {}, "signal 9"),
        ("echo all is well", {}, "'all is well'.*parse function"),
        ("true", {"parse": lambda folder, _: (folder / "out").read_text()}, "FileNotFoundError"),
    ],
)
def test_a_failed_call_keeps_its_folder(script, options, message):
    with pytest.raises(rh.ModelError, match=message) as error:
        evaluate(script, shell=True, template=write("deck", "{{load}}"), **options)
    (folder,) = kept()
    assert folder.name in str(error.value)
    assert (folder / "deck").read_text() == "10.0"


def test_failed_calls_can_count_as_failures_without_filling_the_disk():
    script = "test {{load:d}} -eq 10 && echo 1 2 3"
    u = np.array([[0.0]] + [[1.0]] * (MOST_KEPT_FOLDERS + 2))
    assert evaluate(script, u, system=2, shell=True, on_error="fail") == [2] + [-math.inf] * (len(u) - 1)
    assert len(kept()) == MOST_KEPT_FOLDERS
    assert evaluate(script, u[1:2], system=2, shell=True, on_error="safe") == [math.inf]


def test_a_missing_program_is_an_error_whatever_on_error_says():
    with pytest.raises(rh.ModelError, match=r"cannot be started.*cluster\.setup"):
        evaluate("./missing {{load}}", on_error="safe")


def test_the_time_limit_ends_children_too(folder):
    """One child stays in the program's process group, and one leaves it as those of mpirun do."""
    write("run.sh", f"sleep 60 & first=$!; setsid sleep 60 & echo $$ $first $! > '{folder}/pids'; wait")
    with pytest.raises(rh.ModelError, match="timeout of 1 s"):
        evaluate("sh run.sh {{load}}", files="run.sh", timeout=1)
    assert len(kept()) == 1
    wait_for(lambda: all(map(has_ended, pids(folder / "pids"))), seconds=20)


def test_a_child_left_behind_by_a_finished_program_is_ended(folder):
    assert evaluate(f"sleep 60 & echo $! > '{folder}/pids'; echo {{{{load}}}}", U[:1], shell=True) == [10]
    wait_for(lambda: all(map(has_ended, pids(folder / "pids"))), seconds=20)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_program_ends_with_the_process_that_started_it(folder, number):
    script = f"sleep 60 & echo $$ $! > '{folder}/pids'; wait"
    code = (
        "import pathlib, signal, sys; from rarehpc.connectors.processes import run_guarded;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "run_guarded(['sh', '-c', sys.argv[1]], pathlib.Path(), None)"
    )
    with subprocess.Popen([sys.executable, "-c", code, script], stderr=subprocess.DEVNULL) as worker:
        try:
            started = pids(folder / "pids")
            assert not any(map(has_ended, started))
        finally:
            worker.send_signal(number)
    wait_for(lambda: all(map(has_ended, started)), seconds=20)


def test_a_study_notices_an_edited_template():
    write("deck", "{{u0}}")
    write(
        "model.py",
        "import rarehpc as rh\nproblem = rh.Problem(rh.ExternalProgram('cat deck', template='deck'), dim=1)",
    )
    write("job.toml", 'problem = "model.py"\nmethod = {name = "mc", max_calls = 20}\ncluster.kind = "serial"')
    rh.run_study("job.toml", progress=False)
    write("deck", "{{u0:.3f}}")
    with pytest.raises(rh.InputError, match="has changed"):
        rh.run_study("job.toml", progress=False)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("echo {{laod}}", {}, "Did you mean 'load'"),
        ("echo {{load:F10.3}}", {}, "no format"),
        ("echo {load}", {}, "No input reaches"),
        ("cat deck", {"template": "deck"}, "Cannot read the file"),
        ("echo {{load}}", {"timeout": 0}, "seconds > 0"),
        (["echo", "{{load}}"], {"shell": True}, "one text"),
        ("", {}, "empty"),
    ],
)
def test_a_bad_definition_is_explained(command, options, message):
    with pytest.raises(rh.InputError, match=message):
        evaluate(command, **options)


@pytest.mark.parametrize(
    "deck",
    [
        "R1 1 0 {{load}}",
        "* divider\nR1 1 0 {{load}}\n.end\n",
        "* long\n" + "R1 1 0 {{load}}\n" * 10_000,
        "x" * 300,
        "~R1\0{{load}}",
        b"R1 1 0 {{load}}",
        ["* divider", "R1 1 0 {{load}}"],
        {"deck.cir": "R1 1 0 {{load}}"},
    ],
    ids=["a line", "lines", "long", "no place", "odd letters", "bytes", "a list of lines", "by name"],
)
@pytest.mark.parametrize("argument", ["template", "files"])
def test_a_deck_in_place_of_its_path_is_explained(deck, argument):
    with pytest.raises(
        rh.InputError, match=f'{argument} takes the path.*Save that as a file.*{argument}="deck.txt"'
    ) as error:
        rh.ExternalProgram("cat deck.txt", **{argument: deck})
    assert len(str(error.value)) < 400


@pytest.mark.parametrize("given", [3, io.StringIO("{{load}}"), [None]])
def test_what_is_no_path_is_explained(given):
    with pytest.raises(rh.InputError, match="template takes the path of a file, or a list of paths"):
        rh.ExternalProgram("cat deck", template=given)


@pytest.mark.parametrize(
    ("script", "shown", "hidden"),
    [
        (
            "echo ' *ERROR in e_c3d:'; echo '  negative jacobian'; echo; seq 5000; exit 201",
            "e_c3d: negative jac",
            "4999",
        ),
        ("seq 400000; echo 'FATAL: no licence'; exit 1", "stdout.txt says 'FATAL: no licence'", "399999"),
        ("echo 'Error: mesh' > job.msg; echo banner; exit 1", "job.msg says 'Error: mesh'", "banner"),
        ("mkdir logs; echo 'did not converge' > logs/run", "logs/run says 'did not converge'", "stdout.txt"),
        ("echo 'ERROR: pivot'; echo STOP >&2; exit 1", "says 'ERROR: pivot'. Its stderr.txt ends with 'STOP'", "deck"),
        (
            "echo 'error = 1e-3'; seq 9; echo 0 errors; echo singular; exit 1",
            "ends with '7 8 9 0 errors singular'",
            "1e-3",
        ),
        ("{ echo bad flag; echo error in main; seq 9; echo no disk; } >&2; exit 1", "bad flag error", "stdout.txt"),
        ("{ echo error in main; seq 9; echo no disk; } >&2; exit 1", "| no disk", "stdout.txt"),
        ("seq -f 'error in element %g' 999; exit 1", "element 2 | error in element 999'", "element 3 "),
        ("printf 'error\\0' > result.bin; exit 1", "status 1. Its files are kept", "result.bin"),
    ],
    ids=[
        "stdout",
        "long",
        "a log",
        "status 0",
        "both streams",
        "no such word",
        "just before",
        "at the end",
        "many",
        "binary",
    ],
)
def test_the_lines_that_tell_why_are_shown_wherever_they_were_printed(script, shown, hidden):
    with pytest.raises(rh.ModelError) as error:
        evaluate(script, U[:1], shell=True, template=write("deck", "on error stop {{load}}"))
    message = str(error.value).replace(str(Path.cwd()), "")
    assert shown in message and hidden not in message and "\n" not in message


@pytest.mark.calculix
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("MATERIAL=STEEL", "MATERIAL=WOOD", "nonexistent material"), ("B32R", "B99", "B99 is an unknown element type")],
)
def test_the_reason_that_calculix_stops_is_shown(old, new, words):
    deck = (ROOT / "examples/calculix/cantilever.inp").read_text()
    assert old in deck
    inputs = {name: stats.norm(0.3, 0.01) for name in re.findall(r"{{(\w+)", deck)}
    with pytest.raises(rh.ModelError, match=f"status 201. Its stdout.txt says .*{words}"):
        evaluate("ccx -i case", np.zeros((1, len(inputs))), inputs, template=write("case.inp", deck.replace(old, new)))


def test_an_error_of_the_srun_in_a_users_script_is_no_failure():
    script = "echo {{load}}; echo 'srun: error: Unable to create step for job 7: Step limit reached' >&2; exit 1"
    with pytest.raises(rh.ModelError, match=r"Step limit reached.*on_error does not apply"):
        evaluate(script, shell=True, on_error="fail")
