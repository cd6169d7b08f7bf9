"""dask-jobqueue, which writes the workers' script, without its effects on the rest of the process."""

import signal
from typing import Any

import dask

from rarehpc.cluster.settings import ClusterSettings

# What Dask's jobqueue.yaml may fill in, by the key of [cluster] that wins over it.
_MAY_FILL = {"queue": "partition", "account": "account", "interface": "interface", "local-directory": ""}


def slurm_job(settings: ClusterSettings, **arguments: Any) -> Any:
    job_class = _import_job_class()
    filled = {key: value for key, value in _configured().items() if _applies(key, settings)}
    with dask.config.set({"jobqueue.slurm": _defaults() | filled}):
        return job_class(queue=settings.partition, account=settings.account, interface=settings.interface, **arguments)


def jobqueue_notes(settings: ClusterSettings) -> list[str]:
    """A sentence on each of the user's own settings for dask-jobqueue."""
    _import_job_class()
    return [
        f"jobqueue.slurm.{key} = {value!r} in Dask's configuration "
        + ("applies to the workers." if _applies(key, settings) else "is ignored: [cluster] decides.")
        for key, value in _configured().items()
    ]


def _import_job_class() -> Any:
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.slurm import SLURMJob

    if signal.getsignal(signal.SIGINT) is not handler:  # the import makes Ctrl-C exit with status 0
        signal.signal(signal.SIGINT, handler)
    return SLURMJob


def _defaults() -> dict[str, Any]:
    return dict(dask.config.merge(*dask.config.defaults)["jobqueue"]["slurm"])


def _configured() -> dict[str, Any]:
    defaults = _defaults()
    given = {key.replace("_", "-"): value for key, value in dask.config.get("jobqueue.slurm").items()}
    return {key: value for key, value in given.items() if value != defaults.get(key)}


def _applies(key: str, settings: ClusterSettings) -> bool:
    return key in _MAY_FILL and getattr(settings, _MAY_FILL[key], None) is None
