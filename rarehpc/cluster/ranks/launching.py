"""The command and environment that start a program on a worker's ranks."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from rarehpc.cluster.environment import for_steps
from rarehpc.cluster.ranks.layout import Layout, thread_variables
from rarehpc.cluster.steps import Steps, nodes_with_resources
from rarehpc.errors import RarehpcError
from rarehpc.parallel import RANKS_VARIABLE

STEP_LIMIT = "Step limit reached"  # in srun's words
_ASK_LIBRARY = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
_NETWORK_VARIABLE = "MPIR_CVAR_CH4_NETMOD"
_ON_ONE_MACHINE = {
    # Each worker has its own mpiexec, and all of them would bind their ranks to the same first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # a rank that waits lets others have its core
    # The ranks need no network.
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "UCX_TLS": "self,sm",
}


def launcher(layout: Layout) -> list[str]:
    """The words that go before the program."""
    words = shlex.split(layout.mpiexec) if layout.mpiexec else _usual_launcher(layout)
    if shutil.which(words[0]) is None:
        raise RarehpcError(
            f"cluster.ranks needs {words[0]}, which was not found. Load your MPI's module, on SLURM in cluster.setup, "
            "or name its launcher in cluster.mpiexec."
        )
    if Path(words[0]).name != "srun":
        return [*words, "-n", str(layout.ranks)]
    shares_job = layout.is_on_slurm and layout.workers_in_job > 1
    steps = Steps(layout.workers_in_job, layout.ranks, nodes_with_resources() if shares_job else [])
    return [words[0], *steps.options(layout.threads), "--kill-on-bad-exit=1", *words[1:]]


def environment(layout: Layout) -> dict[str, str]:
    own = thread_variables(layout.threads) | {RANKS_VARIABLE: str(layout.ranks)}
    if layout.is_on_slurm:
        # Over UCX, its default, that MPICH aborts in MPI_Init or hangs in PETSc between nodes.
        needs_ofi = layout.python_ranks > 1 and os.environ.get("SLURM_JOB_NUM_NODES") != "1" and _is_pips_mpich()
        return ({_NETWORK_VARIABLE: "ofi"} if needs_ofi else {}) | for_steps(os.environ) | own
    if layout.mpiexec:  # which may be meant to reach other machines
        return dict(os.environ) | own
    # In a SLURM job, mpiexec would take the job's one task for all the room there is.
    return _ON_ONE_MACHINE | {name: value for name, value in os.environ.items() if not name.startswith("SLURM")} | own


def advice_on(output: str) -> str:
    """What to do about ranks that did not start and printed this."""
    if STEP_LIMIT in output:
        return (
            "The job has had all the steps that the site allows (MaxStepCount). Submit the study again to go on. "
            'With launcher = "sbatch", such a job is replaced by itself.'
        )
    if re.search(r"\bUCX\b|MPIDI_UCX|\bucx_", output):
        return (
            "UCX, MPI's network layer, found no way between the ranks. With MPICH, put "
            f'"export {_NETWORK_VARIABLE}=ofi" in cluster.setup; otherwise check UCX_TLS and UCX_NET_DEVICES.'
        )
    return "Set cluster.mpiexec to the launcher of the MPI that the model uses. `srun --mpi=list` lists SLURM's."


def _usual_launcher(layout: Layout) -> list[str]:
    if layout.is_for_program:  # whose MPI is unknown, so the site's default is the best guess
        return ["srun" if layout.is_on_slurm else "mpiexec"]
    library = _mpi_library()
    is_open_mpi = "Open MPI" in library
    if layout.is_on_slurm:
        if "CRAY" in library:
            return ["srun"]
        return ["srun", "--mpi=pmix" if is_open_mpi else "--mpi=pmi2"]
    # pip and conda put theirs beside Python, in an environment that may not be activated. Debian has both kinds.
    beside_python = Path(sys.executable).parent
    marker, debians = ("ompi_info", "mpiexec.openmpi") if is_open_mpi else ("mpiexec.hydra", "mpiexec.mpich")
    if (beside_python / marker).exists() and (beside_python / "mpiexec").exists():
        return [str(beside_python / "mpiexec")]
    is_debians = shutil.which("mpiexec") in ("/usr/bin/mpiexec", str(beside_python / "mpiexec"))
    return [debians if is_debians and shutil.which(debians) else "mpiexec"]


def _is_pips_mpich() -> bool:
    """Whether mpi4py loads that one, and not a site's own, whose choice of network is to be trusted."""
    try:
        installed = re.escape(version("mpich").partition(".post")[0])
    except PackageNotFoundError:
        return False
    return (
        re.search(rf"MPICH Version:\s+{installed}\s.*MPICH Device:\s+ch4:ucx ofi", _mpi_library(), re.DOTALL)
        is not None
    )


@cache
def _mpi_library() -> str:
    """What mpi4py would load. It is asked in another process, since this one is no rank."""
    asked = subprocess.run([sys.executable, "-P", "-c", _ASK_LIBRARY], capture_output=True, text=True, errors="replace")
    if asked.returncode:
        cause = asked.stderr.strip().rpartition("\n")[2]
        raise RarehpcError(
            f"cluster.ranks needs mpi4py and an MPI library ({cause}). Run pip install mpi4py, and load your MPI's "
            'module or pip install mpich. If g starts an MPI program itself, set ranks_for = "program".'
        )
    return asked.stdout
