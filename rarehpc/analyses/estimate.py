"""One estimate: in this process or on workers, with or without a store."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

from rarehpc.analyses.single import run_here, run_watched
from rarehpc.cluster.pool import Pool, SerialPool
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.connectors.supervision.on_workers import end_idle_processes
from rarehpc.connectors.supervision.supervisor import run_without_store
from rarehpc.errors import InputError
from rarehpc.estimators.memory import check_fits
from rarehpc.estimators.methods import DEFAULT_METHOD, Method, find_method
from rarehpc.estimators.result import Result
from rarehpc.job.cases import Case, new_case, with_known
from rarehpc.job.own_methods import register_from_problems
from rarehpc.model.loading import load_problem
from rarehpc.model.portable import Model
from rarehpc.model.problem import Problem
from rarehpc.study.progress import Reporter
from rarehpc.validation import check, user_path


def estimate(
    problem: Problem | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    known: Any = None,
    progress: bool | None = None,
    accept_edits: bool = False,
    **options: Any,
) -> Result:
    """Estimate the probability that g <= 0.

    `problem` may also be what `load_problem` takes, and `method` a file that registers one. `options` are those of the
    method. Without a `seed` one is drawn, and the result holds it. The solves go to so many local `workers`, or to
    those of a Dask `client`.

    A `store` keeps every solve. The same call then goes on after an interrupt, and one with a larger `max_calls` or
    a smaller `rel_error` pays only the difference. A store whose g has changed is refused, unless `accept_edits`.
    `known` is a DataFrame or CSV file of solves made elsewhere, to learn from. `progress` is on in a terminal.
    """
    register_from_problems([problem], [method], Path())
    chosen = find_method(method, options)
    return run_once(problem, chosen, seed, client, workers, store, known, progress, accept_edits)


def run_once(
    problem: Any,
    method: Method,
    seed: int | None,
    client: Any,
    workers: int | None,
    store: Any,
    known: Any,
    progress: bool | None,
    accept_edits: bool,
) -> Result:
    if isinstance(problem, str | os.PathLike):
        problem = load_problem(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a rarehpc.Problem, not {problem!r}. Wrap a function: Problem(g, dim=...).")
    if client is not None and workers is not None:
        raise InputError("Give either workers, to start that many on this machine, or client, to use its workers.")
    case = single_case(problem, method, seed, known, store)
    with _pool_of(client) as pool, Reporter(progress, sums_up=bool(progress)) as reporter:
        return estimate_case(case, reporter, pool, workers, store, accept_edits)


def estimate_on(pool: Pool | None, problem: Problem, method: Method, seed: int | None) -> Result:
    return estimate_case(single_case(problem, method, seed), Reporter(False), pool)


def single_case(problem: Problem, method: Method, seed: int | None, known: Any = None, store: Any = None) -> Case:
    if not (store is None or (isinstance(store, str | os.PathLike) and os.fspath(store))):
        raise InputError(f'store = {store!r} is not allowed. Use a path, such as "beam.zarr".')
    if seed is None and store is not None:
        from rarehpc.analyses.stored import latest_seed

        seed = latest_seed(user_path(os.fspath(store)))
    if seed is None:
        seed = secrets.randbits(32)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed = {seed!r} is not allowed. Use a whole number >= 0.")
    model = Model(problem)
    check_fits(method, model.shape)
    return with_known([new_case(model, method, keep_solves=True, seed=int(seed))], known, Path())[0]


def estimate_case(
    case: Case,
    reporter: Reporter,
    pool: Pool | None = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    accept_edits: bool = False,
) -> Result:
    if store is not None:
        from rarehpc.analyses.stored import run_stored

        return run_stored(case, reporter, pool, _cluster(workers), user_path(os.fspath(store)), accept_edits)
    with local_pool(None if case.solves_nothing else workers) as local, run_without_store():
        if pool is None and local is None and not reporter.is_shown:
            return run_here(case, reporter)
        return run_watched(case, reporter, pool or local or SerialPool())


def local_pool(workers: int | None) -> contextlib.AbstractContextManager[Pool | None]:
    if workers is None:
        return contextlib.nullcontext()
    from rarehpc.cluster.opening import open_dask_pool

    return open_dask_pool(_cluster(workers), None, print)


def _cluster(workers: int | None) -> ClusterSettings:
    # On the client, since only a run whose estimator is there can be stopped and taken up again.
    table = {"kind": "serial"} if workers is None else {"workers": workers}
    return check(ClusterSettings, table | {"placement": "client"}, "workers")


@contextlib.contextmanager
def _pool_of(client: Any) -> Iterator[Pool | None]:
    if client is None:
        yield None
        return
    from distributed import Client

    from rarehpc.cluster.dask_pool import DaskPool

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous dask.distributed.Client, not {client!r}.")
    with contextlib.closing(DaskPool(client)) as pool:
        try:
            yield pool
        finally:
            pool.clean_up_workers(end_idle_processes)
