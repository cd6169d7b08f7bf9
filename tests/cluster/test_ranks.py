"""Workers that are groups of MPI ranks. The local ones run on the test cluster too, where MPI has no way out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rarehpc as rh
from on_slurm import driver_log, needs_three_nodes, node_lost, processes_here, queue, running, slurm, state, until
from studies import run
from support import command, write

pytestmark = [pytest.mark.slurm, pytest.mark.dolfinx, pytest.mark.usefixtures("folder", "empty_queue")]

MODEL = """
    import ctypes, os, socket, time
    from pathlib import Path
    import rarehpc as rh

    def problem(trouble="none"):
        from mpi4py import MPI
        world = MPI.COMM_WORLD
        if world.size > 1:
            with open("builds", "a") as log:
                log.write(f"{world.rank} {world.size} {socket.gethostname()} {MPI.get_vendor()[0]}\\n")

        def g(u):
            if world.rank == 1 and trouble != "none":
                Path("troubled").touch()
                if trouble == "raise":
                    raise ArithmeticError("the mesh is inverted")
                if trouble == "crash":
                    ctypes.string_at(0)
                if trouble == "hang":
                    time.sleep(3600)
                if trouble == "hold the GIL":
                    ctypes.PyDLL(None).sleep(3600)
            if trouble == "all raise":
                raise ArithmeticError("no convergence")
            total = world.reduce(u[:, world.rank :: world.size].sum(axis=1))
            return 2.5 - total / 6**0.5 if world.rank == 0 else None

        if trouble == "field":
            rh.RandomField([0, 1 + world.rank], length=1)
        return rh.Problem(g, dim=6)
"""
LIBRARIES = {"MPICH": str(Path(sys.prefix, "lib/libmpi.so.12")), "Open MPI": "libmpi.so.40"}


@pytest.fixture(autouse=True)
def ranks_that_yield(monkeypatch):
    """The nodes have more cores than the machine, so a rank that waits must not spin."""
    monkeypatch.setenv("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    monkeypatch.setenv("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "5")
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")


def write_job(cluster, problem="", method='name = "sus"\nsamples = 50'):
    write("model.py", MODEL)
    head = 'seed = 1\nstore = "out.zarr"\n[problem]\nname = "model.py"\n'
    write("job.toml", f"{head}{problem}\n[[method]]\n{method}\n[cluster]\n{cluster}\n")


def builds():
    return sorted(line.split(maxsplit=3) for line in Path("builds").read_text().splitlines())


def assert_same_as_serial():
    expected = run(store="serial.zarr", cluster__kind="serial")
    np.testing.assert_allclose(rh.open_results("out.zarr").probability, expected.probability, rtol=1e-9)


def assert_no_process_is_left():
    until(lambda: not processes_here(), seconds=60)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "launcher", ["mpiexec", *(pytest.param(name, marks=needs_three_nodes) for name in ("sbatch", "srun"))]
)
def test_ranks_solve_together_and_build_the_problem_once(launcher, library, capfd, monkeypatch):
    if launcher == "mpiexec":
        monkeypatch.setenv("MPI4PY_LIBMPI", LIBRARIES[library])
        write_job("workers = 1\nranks = 3")
        with running() as driver:
            driver.assert_ends_with(0)
        monkeypatch.delenv("MPI4PY_LIBMPI")
    else:
        setup = f'setup = ["export MPI4PY_LIBMPI={LIBRARIES[library]}"]'
        write_job(f'kind = "slurm"\nworkers = 1\nranks = 3\nmemory = "3G"\nlauncher = "{launcher}"\n{setup}')
        assert command(capfd, "submit", "job.toml")[0] == 0
        until(lambda: not queue())
        assert state(capfd)["state"] == "complete", driver_log()
        assert len({host for _, _, host, _ in builds()}) == 2
    assert [(rank, size, vendor) for rank, size, _, vendor in builds()] == [(rank, "3", library) for rank in "012"]
    assert_no_process_is_left()
    assert_same_as_serial()


@needs_three_nodes
def test_one_job_holds_as_many_groups_as_fit_in_its_cores():
    write_job('kind = "slurm"\nworkers = 2\nranks = 2\ncores = 4')
    write(
        "model.py", MODEL.replace("def g(u):", "def g(u):\n            while not Path('go').exists(): time.sleep(0.1)")
    )
    with running() as driver:
        driver.until_said("2/2 workers")
        assert len(queue()) == 1
        Path("go").touch()
        driver.assert_ends_with(0)
    assert_no_process_is_left()


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("raise", ["Rank 1 on", "raised ArithmeticError: the mesh is inverted", "model.py, line"]),
        ("all raise", ["g raised ArithmeticError: no convergence"]),
        pytest.param("crash", ["Rank 1 on", "died", "Segmentation fault"], marks=pytest.mark.takes(40)),
        pytest.param("hang", ["more than 10 s", "Rank 1: at", "model.py, line 21"], marks=pytest.mark.takes(40)),
        ("field", ["RandomField on different points", "comm=mesh.comm"]),
    ],
)
def test_trouble_on_one_rank_ends_the_group_with_its_message(trouble, words):
    limit = "solve_timeout = '10 s'" if trouble == "hang" else ""
    write_job(f"workers = 1\nranks = 2\n{limit}", problem=f'trouble = "{trouble}"', method='name = "form"')
    with running() as driver:
        driver.assert_ends_with(1)
    error = driver.messages.rpartition("\nerror: ")[2]
    assert [word for word in words if word not in error] == [], driver.messages
    assert_no_process_is_left()


def test_a_killed_run_leaves_no_rank_even_in_the_middle_of_compiled_code():
    write_job("workers = 1\nranks = 2", problem='trouble = "hold the GIL"')
    with running() as driver:
        driver.until(Path("troubled").exists)
        driver.process.send_signal(signal.SIGKILL)
    assert_no_process_is_left()


def test_the_launcher_of_another_mpi_is_refused():
    """It would start lone processes that each take themselves for rank 0."""
    write_job('workers = 1\nranks = 2\nmpiexec = "mpiexec.openmpi --oversubscribe"')
    with running() as driver:
        driver.assert_ends_with(1)
    assert "ranks of a worker did not start" in driver.messages and "Set cluster.mpiexec" in driver.messages
    assert_no_process_is_left()


@pytest.mark.parametrize("kind", ["local", pytest.param("slurm", marks=needs_three_nodes)])
def test_an_external_program_gets_the_ranks_and_threads(kind, capfd, folder):
    program = """
        import os
        from mpi4py import MPI
        total = MPI.COMM_WORLD.reduce(float(open("deck").read()) * int(os.environ["OMP_NUM_THREADS"]))
        if MPI.COMM_WORLD.rank == 0:
            print(total)
    """
    launcher = "srun --mpi=pmi2" if kind == "slurm" else Path(sys.prefix, "bin/mpiexec")
    write_job(f'kind = "{kind}"\nworkers = 1\nranks = 2\nthreads = 2\nmpiexec = "{launcher}"')
    write("deck", "{{load}}")
    words = [sys.executable, str(write(folder / "solver.py", program))]
    model = f"""
        import rarehpc as rh
        from scipy import stats
        problem = rh.Problem(rh.ExternalProgram({words}, template="deck", mpi=True), inputs={{"load": stats.norm(7)}})
    """
    write("model.py", model)
    status, printed, _ = command(capfd, "doctor", "job.toml")
    assert (status, "gave g(0) = 28 " in printed) == (0, True), printed


def write_program_job(cluster, mpiexec, script="echo 1", samples=3):
    """Its g is positive, so any failure comes from `on_error`."""
    method = f'name = "mc"\nmax_calls = {samples}'
    write_job(f"workers = 1\nranks = 2\n{cluster}\n" + (f'mpiexec = "{mpiexec}"' if mpiexec else ""), method=method)
    write("deck", "{{load}}\n")
    script = f'value=$({script}) || exit; [ "$SLURM_PROCID" != 0 ] || echo $value'
    program = f'rh.ExternalProgram({script!r}, template="deck", shell=True, mpi=True, on_error="fail")'
    inputs = '{"load": rh.distribution("normal", mean=100, std=1)}'
    write("model.py", f"import rarehpc as rh\nproblem = rh.Problem({program}, inputs={inputs})")


@needs_three_nodes
def test_the_mpi_type_that_a_module_sets_reaches_a_programs_srun(monkeypatch, capfd):
    monkeypatch.setenv("SLURM_MPI_TYPE", "pmi2")
    solver = write("solver.py", "from mpi4py import MPI\nprint(MPI.COMM_WORLD.size)")
    write_program_job('kind = "slurm"', None, f"{sys.executable} {solver.resolve()}")
    _, printed, errors = command(capfd, "doctor", "job.toml")
    assert "gave g(0) = 2 " in printed
    assert "SLURM_MPI_TYPE='pmi2' in the environment applies" in errors


@needs_three_nodes
@pytest.mark.takes(60)
def test_a_worker_job_that_has_had_all_its_steps_is_replaced_and_no_solve_counts_as_a_failure():
    """The test cluster allows a job 40 steps."""
    write_program_job('kind = "slurm"', "srun", samples=50)
    with running() as driver:
        driver.assert_ends_with(0)
    assert "Replacing it" in driver.messages
    assert rh.open_results("out.zarr").probability.item() == 0


@needs_three_nodes
@pytest.mark.takes(60)
def test_an_allocation_that_has_had_all_its_steps_says_so_and_goes_on_when_submitted_again(capfd):
    write_program_job('kind = "slurm"\nlauncher = "srun"\nsolve_timeout = 5', "srun", samples=50)
    command(capfd, "submit", "job.toml")
    until(lambda: not queue())
    assert state(capfd)["state"] == "stopped"
    assert "(MaxStepCount). Submit the study again" in driver_log()
    command(capfd, "submit", "job.toml")
    until(lambda: not queue())
    assert state(capfd)["state"] == "complete", driver_log()
    assert rh.open_results("out.zarr").probability.item() == 0


def test_a_launcher_that_starts_nothing_is_an_error_whatever_on_error_says():
    write_program_job("", f"{Path(sys.prefix, 'bin/mpiexec')} --bogus")
    with running() as driver:
        driver.assert_ends_with(1)
    assert "did not start" in driver.messages and "bogus" in driver.messages
    assert rh.open_results("out.zarr").status.item() == "error"


@needs_three_nodes
def test_a_program_that_breaks_down_under_srun_still_counts_as_on_error_says():
    write_program_job('kind = "slurm"', "srun", "test {{load:d}} -eq 100 && echo 1", samples=10)
    with running() as driver:
        driver.assert_ends_with(0)
    assert 0 < rh.open_results("out.zarr").probability.item() <= 1


@needs_three_nodes
@pytest.mark.takes(60)
def test_pips_mpich_needs_no_ucx_between_nodes_and_an_abort_in_ucx_names_the_cure(capfd, monkeypatch):
    monkeypatch.setenv("UCX_TLS", "self")  # so that UCX has no way between the nodes
    table = 'kind = "slurm"\nworkers = 1\nranks = 2\ndirectives = ["--nodes=2"]\n'
    write_job(table)
    assert "gave g(0) = 2.5 " in command(capfd, "doctor", "job.toml")[1]
    write_job(table + 'setup = ["export MPIR_CVAR_CH4_NETMOD=ucx"]')
    assert '"export MPIR_CVAR_CH4_NETMOD=ofi" in cluster.setup' in command(capfd, "doctor", "job.toml")[1]


VALUES = """
    import sys
    import numpy as np
    import rarehpc as rh
    from rarehpc import fem

    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    starter = rh.load_problem("model.py", limit=0)
    u = 2 * np.random.default_rng(0).standard_normal((3, starter.dim))
    sags = [starter.evaluate(u, level) for level in range(2)]

    # A field on the points that each rank happens to hold, and a direct solver.
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 9, 7)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    field = rh.RandomField(space.tabulate_dof_coordinates(), "matern", length=0.4, comm=mesh.comm)
    k, t, v = dolfinx.fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    left = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    a = k * ufl.dot(ufl.grad(t), ufl.grad(v)) * ufl.dx
    solver = fem.RepeatedSolver(a, v * ufl.dx, [dolfinx.fem.dirichletbc(1.0, left, space)])
    peaks = []
    for row in np.random.default_rng(1).standard_normal((3, field.terms)):
        k.x.array[:] = np.exp(field(row))
        peaks.append(mesh.comm.allreduce(solver.solve().x.array.max(), MPI.MAX))
    if mesh.comm.rank == 0:
        np.save(sys.argv[1], [*sags, peaks])
"""


@pytest.mark.takes(40)
def test_the_starter_and_a_partitioned_field_give_the_same_values_on_one_rank_and_three(capfd):

    command(capfd, "init", "mpi")
    write("values.py", VALUES)
    for ranks in "13":
        mpiexec = [Path(sys.prefix, "bin/mpiexec"), "-n", ranks]
        subprocess.run(
            [*mpiexec, sys.executable, "values.py", ranks], check=True, env=os.environ | {"UCX_TLS": "self,sm"}
        )
    one, three = np.load("1.npy"), np.load("3.npy")
    np.testing.assert_allclose(three, one, rtol=1e-8, atol=0)
    assert np.ptp(one, axis=1).min() > 1e-4


@needs_three_nodes
@pytest.mark.takes(150)
def test_the_starter_on_two_nodes_loses_one_and_equals_the_local_run(capfd):
    command(capfd, "init", "mpi")
    # Rank 0 counts the solves, and all stand still after the tenth for as long as a file exists.
    pause = """
        import os, time
        _Level = rh.Level
        def _watched(g, **options):
            def watched(x):
                if os.environ.get("PMI_RANK") == "0":
                    with open("solves", "a") as log:
                        log.write(".")
                while os.path.exists("pause") and os.path.exists("solves") and os.path.getsize("solves") > 10:
                    time.sleep(0.1)
                return g(x)
            return _Level(watched, **options)
    """
    starter = Path("model.py").read_text().replace("rh.Level(g,", "_watched(g,")
    write("model.py", starter + write("pause", pause).read_text())
    write("job.toml", Path("job.toml").read_text().replace('[[method]]\nname = "mlsus"\nsamples = 200\n', ""))
    write("job.toml", Path("job.toml").read_text().replace("levels = 2", "terms = 2\nlevels = 2"))
    flags = ["--store=out.zarr", "--set=cluster.kind=slurm", "--set=cluster.ranks=3"]
    assert command(capfd, "submit", "job.toml", *flags)[0] == 0
    until(lambda: (Path("solves").exists() and Path("solves").stat().st_size > 10) or not queue())

    (drivers,), (group,) = queue("driver", field="%N"), queue("worker", field="%N")
    nodes = slurm("scontrol", "show", "hostnames", group).split()
    assert len(nodes) == 2 and state(capfd)["done"] == 0
    with node_lost(max(set(nodes) - {drivers})):
        until(lambda: not queue("worker", "RUNNING") or queue("worker", "RUNNING", "%N") != [group])
        Path("pause").unlink()
        until(lambda: not queue(states="PENDING,RUNNING"))
    until(lambda: not queue())
    assert state(capfd)["state"] == "complete", driver_log()
    assert "Replacing it" in driver_log()

    found, local = rh.open_results("out.zarr"), run(store="local.zarr", cluster__kind="serial")
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.probability, local.probability, rtol=1e-6)
    np.testing.assert_array_equal(found.calls, local.calls)
    assert_no_process_is_left()
