"""A serial estimate on a system that lacks POSIX's modules and names, and numba. Here they are taken away."""

import subprocess
import sys

import pytest

# Other packages know that they are on Linux, so only rarehpc and the user's code are refused the modules.
TAKE_AWAY = """
import asyncio, builtins, os, shutil, signal, stat, subprocess, sys
import psutil

def refusing(name, scope=None, *rest, real=builtins.__import__, **options):
    is_ours = (scope or {}).get("__name__", "").startswith(("rarehpc", "__main__"))
    if is_ours and name in ("resource", "fcntl", "pwd", "grp", "termios", "pty", "posix"):
        raise ModuleNotFoundError(f"No module named {name!r}")
    return real(name, scope, *rest, **options)

def opening_no_folder(path, flags, *rest, real=os.open, **options):
    if sys._getframe(1).f_globals["__name__"].startswith("rarehpc") and os.path.isdir(path):
        raise PermissionError(13, "Permission denied")
    return real(path, flags, *rest, **options)

builtins.__import__, os.open = refusing, opening_no_folder
sys.modules["numba"] = sys.modules["llvmlite"] = None
for name in "killpg getuid geteuid getpgid setsid fork sched_getaffinity fdatasync mkfifo O_DIRECTORY".split():
    delattr(os, name)
for name in "SIGHUP SIGUSR1 SIGUSR2 SIGALRM SIGPIPE alarm setitimer pthread_sigmask".split():
    delattr(signal, name)
del psutil.Process.cpu_affinity
os.process_cpu_count = os.cpu_count  # as Python has it without sched_getaffinity
"""
ESTIMATES = """
import rarehpc as rh
from rarehpc.cli import app

for name in rh.__all__:
    getattr(rh, name)
problem = rh.Problem(lambda u: 3 - u[:, 0], dim=2)
print(rh.estimate(problem, seed=1).probability)
for _ in range(2):
    print(rh.estimate(problem, seed=1, store="out.zarr").probability)
program = rh.ExternalProgram(["echo", "{{margin}}"])
print(rh.estimate(rh.Problem(program, inputs={"margin": rh.distribution("normal", mean=3, std=1)}), "form").probability)
app(["estimate", "linear", "--seed", "1", "--store", "other.zarr"])
"""


@pytest.mark.slow
def test_a_serial_estimate_needs_neither_posix_nor_numba(folder):
    done = subprocess.run([sys.executable, "-c", TAKE_AWAY + ESTIMATES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert [float(line) for line in lines[:4]] == pytest.approx([1.35e-3] * 4, rel=0.5)
    assert lines[1] == lines[2] and "reference" in lines[-1]
