"""Dask's folder, on a node whose temporary folder all users share."""

import os
import stat
import sys
import tempfile
from pathlib import Path

import dask
import pytest

from on_slurm import SLURM, queue, running, until
from rarehpc.cluster.private_folder import private_dask_folder
from studies import run, write_study
from support import command, write

# Each process that runs g notes whether it finds a module left in Dask's usual folder, and where it imports from.
LOOK = """
import importlib.util, os, sys
def look():
    folders = [entry for entry in sys.path if "dask-scratch-space" in entry]
    modes = {os.stat(entry.partition("dask-scratch-space")[0]).st_mode & 0o777 for entry in folders}
    with open("seen", "a") as seen:
        print(importlib.util.find_spec("left_there") is not None, *map(oct, modes), file=seen)
"""


@pytest.fixture
def shared(folder, monkeypatch):
    write("shared/dask-scratch-space/left_there.py", "").parent.chmod(0o777)
    Path("shared").chmod(0o1777)
    monkeypatch.setenv("TMPDIR", str(folder / "shared"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    with dask.config.set({"temporary-directory": None}):
        yield folder / "shared"


def write_looking_study(cluster):
    write_study(repetitions=1, method='name = "form"', cluster=cluster)
    write("model.py", LOOK + Path("model.py").read_text().replace("def g(u):", "def g(u):\n        look()"))


def assert_only_private_folders_were_used(shared):
    assert set(Path("seen").read_text().splitlines()) == {"False 0o700"}
    assert [path.name for path in (shared / "dask-scratch-space").iterdir()] == ["left_there.py"]


@pytest.mark.slow
def test_a_local_cluster_uses_a_private_folder_and_leaves_none_on_the_import_path(shared):
    write_looking_study('workers = 2\nplacement = "client"')
    run()
    assert_only_private_folders_were_used(shared)
    assert not list(shared.glob("rarehpc-dask-*"))
    assert not [entry for entry in sys.path if entry.startswith(str(shared))]


@pytest.mark.slurm
@pytest.mark.usefixtures("empty_queue")
@pytest.mark.parametrize("launcher", ["sbatch", "srun"])
def test_the_driver_and_workers_on_slurm_use_private_folders(shared, launcher, capfd):
    write_looking_study(f'{SLURM}launcher = "{launcher}"')
    assert command(capfd, "submit", "job.toml")[0] == 0
    until(lambda: not queue())
    assert_only_private_folders_were_used(shared)


@pytest.mark.slurm
@pytest.mark.usefixtures("empty_queue")
def test_a_configured_folder_gets_a_private_one_inside(shared, folder, monkeypatch):
    write_looking_study(f"{SLURM}cores = 2")
    write("dask/jobqueue.yaml", f"jobqueue: {{slurm: {{local-directory: {shared}}}}}")
    monkeypatch.setenv("DASK_CONFIG", str(folder / "dask"))
    with running() as driver:
        driver.assert_ends_with(0)
    assert_only_private_folders_were_used(shared)


def test_dasks_own_setting_says_where_the_folder_goes(shared, folder):
    with dask.config.set({"temporary-directory": str(folder / "new/disk")}), private_dask_folder() as private:
        assert (private.parent, stat.S_IMODE(private.stat().st_mode)) == (folder / "new/disk", 0o700)
        assert dask.config.get("temporary-directory") == str(private)


def test_a_folder_in_which_anyone_can_swap_ours_is_passed_over(shared):
    with private_dask_folder(str(shared / "dask-scratch-space")) as private:
        assert private.parent == shared


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a folder away")
def test_a_folder_that_another_user_made_in_the_shared_one_is_passed_over(shared):
    (shared / "dask").mkdir(mode=0o755)
    os.chown(shared / "dask", 4242, 4242)
    with private_dask_folder(str(shared / "dask")) as private:
        assert private.parent == shared
