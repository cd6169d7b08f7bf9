"""Running a job into its store."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.cluster.site import Site
from rarehpc.connectors.supervision.on_workers import end_idle_processes
from rarehpc.connectors.supervision.supervisor import run_with_store
from rarehpc.engine.engine import Engine, Repetition
from rarehpc.engine.journal import Journal
from rarehpc.engine.replay import KeptSolves
from rarehpc.engine.tasks import Row, one_thread
from rarehpc.errors import RarehpcError
from rarehpc.estimators.interrupted import result_so_far
from rarehpc.estimators.result import Result
from rarehpc.job.job import Job, JobSource, load_job
from rarehpc.job.overrides import with_flags
from rarehpc.store.durable import explaining_disk_errors
from rarehpc.store.layout import JOURNAL_FILE, PROGRESS_FILE, RUN_GROUP, Manifest, read_manifest
from rarehpc.store.lock import StoreLock
from rarehpc.store.reading import open_for_reading, open_results, read_variable
from rarehpc.store.solves import read_notes, read_solves
from rarehpc.store.writing import Store, ensure_store
from rarehpc.study.editions import with_editions
from rarehpc.study.plan import Plan, as_begun
from rarehpc.study.preparation import prepare
from rarehpc.study.progress import Reporter
from rarehpc.study.recorder import Recorder
from rarehpc.study.solver_check import SolverCheck
from rarehpc.study.stopping import Stop, StoppablePool, Stopped
from rarehpc.study.watch import Watch

if TYPE_CHECKING:
    import xarray as xr

_SHOWN_ERRORS = 3
_UNSURE = (
    "The solver's code is unchanged, but an object that it uses may differ, and no stored point was solved again to "
    "tell. If you have changed one, give another store."
)


class RepetitionsFailed(RarehpcError):
    """The study ran to its end, but some of its rows hold an error."""

    def __init__(self, count: int, first: Row) -> None:
        super().__init__(
            f"{count} repetitions ended in an error; the rest are stored. The same command tries those again. The "
            f"first error: {first.result.warnings[0]}"
        )
        self.first = first


class StoppedAt(Stopped):
    """With how far the work had come."""

    def __init__(self, reason: str, so_far: str, result: Result | None) -> None:
        super().__init__(reason)
        self.args = (f"{self} So far: {so_far}.",)
        self.result = result


def run_study(
    job: JobSource,
    *,
    store: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    accept_edits: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Run or resume a job as `rarehpc run` does, and return `open_results` of its store.

    `job` is a file, or a dict with the same keys, whose "problem" may be a Problem. `overrides` takes the keys of
    `--set`, as in {"problem.backend": "dolfinx"}. If any repetition ends in an error, the others finish and are
    stored before a RarehpcError is raised.
    """
    loaded = load_job(job, with_flags(overrides or {}, store, workers))
    path = loaded.store.resolve()
    run_job(loaded, accept_edits=accept_edits, progress=progress)
    return open_results(path)


def run_job(job: Job, accept_edits: bool = False, progress: bool = True, deadline: float = math.inf) -> Job:
    """`deadline` is the time, on the monotonic clock, at which to stop as for a near walltime."""
    with Reporter(progress) as reporter:
        return run_reported(job, reporter, accept_edits, deadline)


def run_reported(
    job: Job, reporter: Reporter, accept_edits: bool, deadline: float = math.inf, pool: Pool | None = None
) -> Job:
    """On `pool`, or on the workers that the job asks for. Returns the job with its cases as the store has them."""
    path = job.store.resolve()  # a model may change the working directory
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(Stop(deadline))
        stack.enter_context(one_thread())

        @cache
        def opened() -> Pool:
            if all(case.solves_nothing for case in job.cases):
                return StoppablePool(stop.at_once)
            return pool or stack.enter_context(_open_pool(job, Site(path / RUN_GROUP), stop, reporter))

        with explaining_disk_errors(job.store):
            ensure_store(path, job.seed)
            lock = stack.enter_context(StoreLock(path))
            stack.enter_context(run_with_store(path / RUN_GROUP, reporter.advise))
            store = Store(path)
            # Two solves are not worth starting workers on this machine for.
            is_here = pool is None and job.cluster.kind in ("serial", "local")
            checking_pool = (lambda: StoppablePool(stop.at_once)) if is_here else opened
            solvers = SolverCheck(job, accept_edits, checking_pool)
            job = as_begun(with_editions(job, solvers), store.manifest)
            solvers.record(store.solves)
            if solvers.is_unsure:
                reporter.advise(_UNSURE)
            plan = prepare(job, store, accept_edits, checking_pool, reporter.advise)
            journal = Journal(path / JOURNAL_FILE, plan)
        _announce(job, store.manifest, plan, reporter)
        if len(plan):
            places = {record.key: place for place, record in enumerate(store.manifest.cases)}
            root = open_for_reading(path)
            kept = KeptSolves(read_solves(root), places, read_notes(root).get("set_aside", {}), store.solves)
            recorder = Recorder(store, lock, journal, plan, job.keep_samples)
            loop = _Loop(replace(job, store=path), plan, opened(), journal, kept, recorder, reporter)
            loop.run(stop, after_first_solves=partial(solvers.record, store.solves))
    return job


def require_estimates(job: Job) -> None:
    """Raise if a case of a job, as `run_job` returned it, has no estimate in any repetition."""
    manifest, root = read_manifest(job.store), open_for_reading(job.store)
    keys = {case.key for case in job.cases}
    estimates = read_variable(root, manifest, "probability")[:, : job.repetitions]
    for place, record in enumerate(manifest.cases):
        if record.key in keys and not np.isfinite(estimates[place]).any():
            reason = str(read_variable(root, manifest, "warnings")[place, 0]).partition("\n")[0]
            raise RarehpcError(f"Case {place} ended without an estimate. {reason}")


def _announce(job: Job, manifest: Manifest, plan: Plan, reporter: Reporter) -> None:
    if job.cases[0].seed is None:
        total = len(job.cases) * job.repetitions
        size = f"{len(job.cases)} case{'s' if len(job.cases) > 1 else ''} x {job.repetitions} repetitions"
        reporter.say(f"{job.store}: {size}, {total - len(plan)} done, {len(plan)} to run.")
        if others := len(manifest.cases) - len(job.cases):
            reporter.say(
                f"The store also holds {others} cases with other options. They are kept, as cases of their own."
            )
    elif not len(plan):
        reporter.say(f"{job.store} holds this result already.")
    keys = [record.key for record in manifest.cases]
    for case, place in plan.place.items():
        if (count := sum(len(one.points) for one in case.inherited.solves)) and plan.missing[place].any():
            reporter.say(f"Case {place} of {job.store} also learns from {count:,} solves of earlier cases.")
        if case.inherited.left_out and plan.missing[place].any():
            reporter.advise(f"Case {place} of {job.store} leaves out solves: {'; '.join(case.inherited.left_out)}.")
        if case.earlier and plan.missing[place].any():
            reporter.say(
                f"Case {place} of {job.store} goes on from the solves of case {keys.index(case.earlier[-1].key)}."
            )


@contextlib.contextmanager
def _open_pool(job: Job, site: Site, stop: Stop, reporter: Reporter) -> Iterator[Pool]:
    if job.cluster.kind == "serial":
        yield StoppablePool(stop.at_once)
        return
    from rarehpc.cluster.opening import open_dask_pool

    with open_dask_pool(job.cluster, site, reporter.say) as pool:
        try:
            yield pool
        finally:
            if job.cluster.kind == "external":
                pool.clean_up_workers(end_idle_processes)


class _Loop:
    def __init__(
        self,
        job: Job,
        plan: Plan,
        pool: Pool,
        journal: Journal,
        kept: KeptSolves,
        recorder: Recorder,
        reporter: Reporter,
    ) -> None:
        self._job, self._recorder, self._reporter = job, recorder, reporter
        self._failures = 0
        self._first_failure: Row | None = None
        self._engine = Engine(iter(plan), len(plan), job, pool, journal, kept, self._add, reporter.advise)
        todo = Counter({case: int(plan.missing[place].sum()) for case, place in plan.place.items()})
        total = len(job.cases) * job.repetitions
        self._watch = Watch(todo, total, reporter, pool, self._engine.dispatcher, job.store / PROGRESS_FILE)

    def run(self, stop: Stop, after_first_solves: Callable[[], None]) -> None:
        drivers, dispatcher = self._engine.drivers, self._engine.dispatcher
        try:
            while self._engine.unfinished:
                self._watch.look(drivers)
                stop.check()
                had_solved = dispatcher.solves > 0
                self._engine.step()
                with explaining_disk_errors(self._job.store):
                    if dispatcher.solves and not had_solved:
                        after_first_solves()
                    self._recorder.flush_if_due()
        except Stopped as stopped:
            result = next((result_so_far(driver.run, driver.case.seed) for driver in drivers), None)
            raise StoppedAt(stopped.reason, self._watch.stop(drivers), result) from None
        finally:
            self._engine.close()
            with explaining_disk_errors(self._job.store):
                self._recorder.flush()
        self._watch.finish()
        if self._first_failure is not None:
            raise RepetitionsFailed(self._failures, self._first_failure)

    def _add(self, repetition: Repetition, row: Row) -> None:
        self._recorder.add(repetition, row)
        self._watch.add(repetition.case, row)
        if row.result.status != "error":
            return
        self._failures += 1
        self._first_failure = self._first_failure or row
        if self._failures <= _SHOWN_ERRORS and repetition.case.seed is None:
            self._reporter.say(
                f"Repetition {repetition.number} of {row.result.method} failed: {row.result.warnings[0]}"
            )
