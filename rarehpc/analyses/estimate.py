"""One estimate, in this process or over a Dask client."""

import contextlib
import os
import secrets
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.errors import InputError, ModelError
from rarehpc.estimators.memory import check_fits
from rarehpc.estimators.methods import DEFAULT_METHOD, Method, find_method
from rarehpc.estimators.result import Result
from rarehpc.estimators.run import Run
from rarehpc.model.loading import load_problem
from rarehpc.model.problem import Problem, shape_of
from rarehpc.validation import check


def estimate(
    problem: Problem | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    *,
    seed: int | None = None,
    client: Any = None,
    **options: Any,
) -> Result:
    """Estimate the probability that g <= 0.

    `problem` may also be what `load_problem` takes. `options` are those of the method. Without a `seed`
    one is drawn, and the result holds it. With a Dask `client`, the solves go to its workers.
    """
    if isinstance(problem, str | os.PathLike):
        problem = load_problem(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a rarehpc.Problem, not {problem!r}. Wrap a function: Problem(g, dim=...).")
    chosen = find_method(method, options)
    if client is None:
        return estimate_on(None, problem, chosen, seed)
    from distributed import Client

    from rarehpc.cluster.dask_pool import DaskPool

    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client must be a synchronous dask.distributed.Client, not {client!r}.")
    with contextlib.closing(DaskPool(client)) as pool:
        return estimate_on(pool, problem, chosen, seed)


def local_pool(workers: int | None) -> contextlib.AbstractContextManager[Pool | None]:
    if workers is None:
        return contextlib.nullcontext()
    from rarehpc.cluster.opening import open_dask_pool

    return open_dask_pool(check(ClusterSettings, {"workers": workers}, "--workers"), None, print)


def estimate_on(pool: Pool | None, problem: Problem, method: Method, seed: int | None) -> Result:
    if seed is None:
        seed = secrets.randbits(32)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed = {seed!r} is not allowed. Use a whole number >= 0.")
    check_fits(method, shape_of(problem))
    run = Run(method, shape_of(problem), np.random.default_rng(seed))
    run.finish(problem) if pool is None else _finish_on(pool, run, problem)
    return replace(run.result(problem), seed=int(seed))


def _finish_on(pool: Pool, run: Run, problem: Problem) -> None:
    from rarehpc.engine.dispatch import Dispatcher
    from rarehpc.engine.driver import Driver
    from rarehpc.engine.tasks import one_thread
    from rarehpc.model.portable import Model

    dispatcher = Dispatcher(pool, may_work_here=False)
    with one_thread():
        Driver(lambda: run, Model(problem), dispatcher, on_end=lambda _: None).start()
        while run.request is not None:
            dispatcher.step(timeout=0.2)
    if run.error is not None:
        raise ModelError(run.error)
