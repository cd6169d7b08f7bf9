"""The `rarehpc` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import os
import sys

import typer

from rarehpc.cli import (
    cancel,
    convergence,
    doctor,
    estimate,
    init,
    questions,
    report,
    run,
    solves,
    status,
    submit,
    summary,
)
from rarehpc.cli.list import list_names
from rarehpc.errors import InputError, RarehpcError

app = typer.Typer(
    help="Very small failure probabilities of costly models, from a laptop to a cluster.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    estimate.estimate,
    questions.curve,
    questions.solve_for,
    run.run,
    submit.submit,
    status.status,
    cancel.cancel,
    summary.summary,
    solves.solves,
    report.report,
    convergence.convergence,
):
    app.command()(command)
app.command("list")(list_names)
app.command()(init.init)
app.command()(doctor.doctor)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"rarehpc {version('rarehpc')}")
        raise typer.Exit


@app.callback()
def _common(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Print the version."),
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="rarehpc")
    except RarehpcError as error:
        if os.environ.get("RAREHPC_TRACEBACK"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
