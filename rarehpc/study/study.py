"""Running a job into its store."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from rarehpc.cluster.pool import Pool
from rarehpc.cluster.site import Site
from rarehpc.engine.engine import Engine, Repetition
from rarehpc.engine.journal import Journal
from rarehpc.engine.tasks import Row, one_thread
from rarehpc.errors import RarehpcError
from rarehpc.job.job import Job, load_job
from rarehpc.job.overrides import with_flags
from rarehpc.store.durable import explaining_disk_errors
from rarehpc.store.layout import RUN_GROUP
from rarehpc.store.lock import StoreLock
from rarehpc.store.reading import open_results
from rarehpc.store.writing import Store, ensure_store
from rarehpc.study.plan import Plan, as_begun, describe_run, merged_manifest, note_run, results_mask
from rarehpc.study.progress import Forecast, Reporter
from rarehpc.study.recorder import Recorder
from rarehpc.study.stopping import Stop, StoppablePool

if TYPE_CHECKING:
    import xarray as xr

_SHOWN_ERRORS = 3


class RepetitionsFailed(RarehpcError):
    """The study ran to its end, but some of its rows hold an error."""


def run_study(
    job: str | os.PathLike[str],
    *,
    store: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    accept_edits: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Run or resume a job file as `rarehpc run` does, and return `open_results` of its store.

    `overrides` takes the keys of `--set`, as in {"problem.backend": "dolfinx"}. If any repetition ends in
    an error, the others finish and are stored before a RarehpcError is raised.
    """
    loaded = load_job(job, with_flags(overrides or {}, store, workers))
    run_job(loaded, accept_edits=accept_edits, progress=progress)
    return open_results(loaded.store)


def run_job(job: Job, accept_edits: bool = False, progress: bool = True, deadline: float = math.inf) -> None:
    """`deadline` is the time, on the monotonic clock, at which to stop as for a near walltime."""
    path = job.store.resolve()  # a model may change the working directory
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(Stop(deadline))
        reporter = stack.enter_context(Reporter(progress))
        with explaining_disk_errors(job.store):
            ensure_store(path, job.seed)
            lock = stack.enter_context(StoreLock(path))
            store = Store(path)
            job = as_begun(job, store.manifest)
            plan = _prepare(job, store, accept_edits, reporter)
            journal = Journal(path / RUN_GROUP / "journal", plan)
        if len(plan):
            recorder = Recorder(store, lock, journal, plan, job.keep_samples)
            pool = stack.enter_context(_open_pool(job, Site(path / RUN_GROUP), stop, reporter))
            _Loop(job, plan, pool, journal, recorder, reporter).run(stop)


def _prepare(job: Job, store: Store, accept_edits: bool, reporter: Reporter) -> Plan:
    done = store.read("done")
    results = results_mask(store.read("status"), done)
    manifest = merged_manifest(job, store.manifest, results, accept_edits)
    plan = Plan(job, manifest, results)
    if len(plan) or manifest != store.manifest or not manifest.is_laid_out:
        run = describe_run(job, accept_edits)
        note_run(manifest, run)
        store.commit(manifest, {"seed": job.seed, **{key: run[key] for key in ("job", "overrides", "versions")}})
        store.reopen_rows(store.read("done") & plan.missing)
    total = len(job.cases) * job.repetitions
    size = f"{len(job.cases)} case{'s' * (len(job.cases) > 1)} x {job.repetitions} repetitions"
    reporter.say(f"{job.store}: {size}, {total - len(plan)} done, {len(plan)} to run.")
    if others := len(manifest.cases) - len(job.cases):
        reporter.say(f"The store also holds {others} cases with other options. They are kept, as cases of their own.")
    return plan


@contextlib.contextmanager
def _open_pool(job: Job, site: Site, stop: Stop, reporter: Reporter) -> Iterator[Pool]:
    with one_thread():
        if job.cluster.kind == "serial":
            yield StoppablePool(stop.at_once)
            return
        from rarehpc.cluster.opening import open_dask_pool

        with open_dask_pool(job.cluster, site, reporter.say) as pool:
            yield pool


class _Loop:
    def __init__(
        self, job: Job, plan: Plan, pool: Pool, journal: Journal, recorder: Recorder, reporter: Reporter
    ) -> None:
        self._job, self._pool, self._recorder, self._reporter = job, pool, recorder, reporter
        self._forecast = Forecast(Counter({case: int(plan.missing[place].sum()) for case, place in plan.place.items()}))
        self._errors: list[str] = []
        self._engine = Engine(iter(plan), len(plan), job, pool, journal, self._add, reporter.say)

    def run(self, stop: Stop) -> None:
        try:
            while self._engine.unfinished:
                stop.check()
                self._engine.step()
                with explaining_disk_errors(self._job.store):
                    self._recorder.flush_if_due()
                if self._reporter.is_due(self._pool.state):
                    self._report()
        finally:
            with explaining_disk_errors(self._job.store):
                self._recorder.flush()
        if self._errors:
            raise RepetitionsFailed(
                f"{len(self._errors)} repetitions ended in an error; the rest are stored. The same command tries "
                f"those again. The first error: {self._errors[0]}"
            )

    def _add(self, repetition: Repetition, row: Row) -> None:
        self._recorder.add(repetition, row)
        self._forecast.add(repetition.case, row.seconds)
        if row.result.status == "error":
            self._errors.append(row.result.warnings[0])
            if len(self._errors) <= _SHOWN_ERRORS:
                self._reporter.say(f"Repetition {repetition.number} of {row.result.method} failed: {self._errors[-1]}")

    def _report(self) -> None:
        total = len(self._job.cases) * self._job.repetitions
        fraction = self._forecast.fraction(sum(driver.seconds for driver in self._engine.drivers))
        text = f"{total - self._engine.unfinished}/{total} repetitions, ETA {self._forecast.time_left(fraction)}"
        self._reporter.show(text + f", {len(self._errors)} failed" * bool(self._errors), fraction, self._pool.state)
