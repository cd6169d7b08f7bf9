"""`rarehpc cancel`: stopping a study."""

from rarehpc.cli.arguments import (
    StorePath,
)


def cancel(store: StorePath) -> None:
    """Stop a study and its SLURM jobs. Its work so far is kept."""
    from rarehpc.study.cancelling import cancel_study

    stopped = cancel_study(store.expanduser())
    print(f"Stopped {', '.join(stopped)}." if stopped else "Nothing is running on this store.")
