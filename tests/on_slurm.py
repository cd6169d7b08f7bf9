"""What the tests against a real SLURM share. scripts/test-slurm.sh starts it."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import psutil
import pytest

from support import command, started, wait_for, write

SLURM = 'kind = "slurm"\nworkers = 2\nplacement = "client"\n'
PATIENCE = 400  # seconds; several clusters share a machine that may be slow
_PLAIN = dict(os.environ)
needs_three_nodes = pytest.mark.skipif("TEST_CLUSTER" not in os.environ, reason="the test cluster has only one node")


def slurm(program, *arguments):
    """SLURM's own command, whatever a test has done to the environment."""
    return subprocess.run([program, *arguments], check=True, capture_output=True, text=True, env=_PLAIN).stdout.strip()


def queue(role="", states="PENDING,RUNNING,SUSPENDED,COMPLETING", field="%i"):
    lines = slurm("squeue", "--all", "--array", "--noheader", f"--states={states}", f"--format={field} %j").splitlines()
    return [line.rpartition(" ")[0] for line in lines if line.endswith(role)]


def until(condition, seconds=PATIENCE):
    """With longer pauses than `wait_for`, since most conditions here start a command."""
    return wait_for(lambda: condition() or time.sleep(0.25), seconds)


def node_state(node):
    return slurm("sinfo", "--noheader", "--partition=debug", f"--nodes={node}", "--format=%T")


def ask_administrator(request):
    Path(os.environ["TEST_CLUSTER"], "requests").write_text(f"{request}\n")


@contextlib.contextmanager
def node_lost(node):
    ask_administrator(f"down {node}")
    try:
        yield
    finally:
        until(lambda: node_state(node).startswith("down"))
        ask_administrator(f"up {node}")
        until(lambda: node_state(node) in ("idle", "mixed", "allocated"))


@contextlib.contextmanager
def emptied_queue():
    # These tests cancel jobs, so they must never meet a real cluster.
    assert "ClusterName=rarehpc-test\n" in Path(os.environ["SLURM_CONF"]).read_text()
    assert "TEST_CLUSTER" not in os.environ or os.getuid() != 0
    yield
    try:
        until(lambda: not queue(), seconds=90)
    finally:
        if left := queue():
            slurm("scancel", *left)


def state(capfd, store="out.zarr"):
    return json.loads(command(capfd, "status", store, "--json")[1])


def driver_log(store="out.zarr"):
    log = Path(store, "run/logs/driver.log")
    return log.read_text() if log.exists() else ""


def restart_soon(job):
    """SLURM holds a requeued job for two minutes, and fails one that starts in the second of its requeue."""
    until(lambda: job in queue(states="PENDING"))
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+2")


class Run:
    """`rarehpc run job.toml` in a process of its own, with its messages in a file."""

    def __init__(self, process):
        self.process = process

    @property
    def messages(self):
        return Path("messages").read_text()

    def until(self, condition):
        def is_met():
            has_ended = self.process.poll() is not None
            value = condition()
            assert value or not has_ended, self.messages
            return value

        return until(is_met)

    def until_said(self, words):
        self.until(lambda: words in self.messages)

    def assert_ends_with(self, status):
        assert self.process.wait(PATIENCE) == status, self.messages


@contextlib.contextmanager
def running(*flags):
    with Path("messages").open("w") as log, started("run", "job.toml", *flags, stdout=log, stderr=log) as process:
        yield Run(process)


def wrap(monkeypatch, program, lines):
    """Put shell lines before each call of a command of SLURM. In them, $real is that command."""
    script = f'#!/bin/bash\nreal={shutil.which(program)}\ncd {Path.cwd()}\n{lines}\nexec $real "$@"\n'
    write(f"wrappers/{program}", script).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('wrappers').resolve()}:{os.environ['PATH']}")


def processes_here(word=""):
    """Those on any node that run in the test's folder and have `word` in their command, but for the test's own."""
    found = []
    for process in psutil.process_iter(["cwd", "cmdline"]):
        is_here = process.info["cwd"] == str(Path.cwd()) and process.pid != os.getpid()
        if is_here and word in " ".join(process.info["cmdline"] or []):
            found.append(process)
    return found
