"""A limit state computed by another program, through files."""

import os
import re
import shlex
import shutil
import socket
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc import parallel
from rarehpc.arrays import Floats
from rarehpc.connectors.breakdown_reasons import report_reason
from rarehpc.connectors.connector import (
    NAN_VALUES,
    Columns,
    Connector,
    LimitState,
    Meaning,
    NamedSolve,
    advice_on_breakdown,
    as_g,
    check_breakdown_settings,
)
from rarehpc.connectors.given_files import existing_files
from rarehpc.connectors.launch_errors import launcher_complained, leaving_a_mark, take_mark
from rarehpc.connectors.numbers import read_numbers
from rarehpc.connectors.output_files import OutputReader
from rarehpc.connectors.printed_errors import quote_errors
from rarehpc.connectors.processes import run_guarded
from rarehpc.connectors.supervision.supervisor import log_files
from rarehpc.connectors.templates import fill, named_places
from rarehpc.errors import DefinitionError, InputError, ModelError, describe

MOST_KEPT_FOLDERS = 20  # per process
_NOT_FOUND = 127  # a shell's status
_HOW_TO_FIND = "Give its full path, or put it on the PATH; on SLURM, load its module in cluster.setup."
_PathLike = str | os.PathLike[str]


class _CallFailed(Exception):
    pass


class _LauncherFailed(_CallFailed):
    pass


class ExternalProgram(Connector):
    """g from a program that is run once for each point, in a new folder under `scratch`.

    The folder gets `template` (one file or several) with each `{{name}}` replaced by that input, and copies of
    `files`. `command` may hold such places too; it goes through a shell only with `shell=True`. Its output is
    saved as stdout.txt and stderr.txt. `parse(folder, inputs)` then returns g, by default the numbers printed.
    For a Problem with limits it returns a dict of outputs, and sees only the inputs that have a place. Or `outputs`
    says where each stands: a pattern that it follows, or a table with `file` and `pattern` or `column`.
    With `mpi=True` the command is started on all the ranks of its worker (cluster.ranks), through mpiexec or srun.

    A call fails if the program's exit status is not 0, if it takes more than `timeout` seconds, or if `parse`
    raises. Its folder is then kept, and it is tried `retries` times more. `on_error` says what it means if none of
    these works: an error where it could change the estimate, a failure, a safe point, either ("bound"), or nothing
    about the outcome ("missing"). An error of srun or mpiexec itself never counts as any of these.
    """

    is_external = True
    read_numbers = staticmethod(read_numbers)  # for a parse function, on the part of an output that holds numbers

    def __init__(
        self,
        command: str | Sequence[_PathLike],
        *,
        template: _PathLike | Sequence[_PathLike] = (),
        parse: Callable[[Path, dict[str, Any]], Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        files: _PathLike | Sequence[_PathLike] = (),
        timeout: float | None = None,
        on_error: Meaning = "raise",
        scratch: _PathLike | None = None,
        shell: bool = False,
        mpi: bool = False,
        retries: int = 0,
    ) -> None:
        check_breakdown_settings(timeout, retries, on_error)
        if not (parse is None or callable(parse)):
            raise InputError(f"parse must be a function of the folder and the inputs, not {parse!r}.")
        if outputs is not None and parse is not None:
            raise InputError("Give outputs or parse, not both.")
        parse = parse if outputs is None else OutputReader(outputs)
        templates, self._copied = existing_files(template, "template"), existing_files(files, "files")
        self.files = (*templates, *self._copied)
        names = [*(path.name for path in self.files), "stdout.txt", "stderr.txt"]
        if clashing := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two files of a call would be named {clashing[0]}. Rename one, or list it only once.")
        self._templates = {path: path.read_bytes().decode(errors="surrogateescape") for path in templates}
        self._arguments = _arguments(command, shell, names)
        self._parse, self._timeout, self._on_error = parse or _printed_numbers, timeout, on_error
        self._scratch = None if scratch is None else Path(scratch).expanduser().absolute()
        self._mpi, self._retries = mpi, retries
        self.bounds_failed_solves = on_error == "bound"
        self._kept = 0
        self._raised_in: list[Path] = []

    def outline(self) -> list[Any]:
        decks = [
            f"with {path.name}:\n{text.encode(errors='replace').decode()}" for path, text in self._templates.items()
        ]
        reader = str(self._parse) if isinstance(self._parse, OutputReader) else self._parse
        return [f"g comes from the command: {shlex.join(self._arguments)}", *decks, "and is read by:", reader]

    def definition(self, inputs: Sequence[str]) -> dict[str, Any]:
        decks = {path.name: text for path, text in self._templates.items()}
        return {"its command": self._arguments, "its parser": self._parse} | decks

    def connect(self, columns: Columns) -> LimitState:
        self._inputs_among(columns)

        def g(x: Floats) -> Floats:
            rows = [as_g(self._call({name: point[column] for name, column in columns.items()})) for point in x]
            shape = max((row.shape for row in rows), key=len)  # a failed call stands for all components
            return np.array([row if np.isfinite(row).any() or row.ndim else np.full(shape, row) for row in rows])

        return g

    def connect_named(self, columns: Columns, in_limits: Collection[str]) -> NamedSolve:
        if self._parse is _printed_numbers:
            raise InputError("Limits need named outputs. Give the program outputs, or a parse that returns a dict.")
        return NamedSolve(self._inputs_among(columns), self._call)

    def _inputs_among(self, columns: Columns) -> tuple[str, ...]:
        """Those that have a place in a template or in the command."""
        texts = [*self._templates.items(), *(("The command", word) for word in self._arguments)]
        placed = {name for where, text in texts for name in named_places(text, columns, str(where))}
        if not placed:
            raise InputError(
                f"No input reaches the program. Write a name such as {{{{{next(iter(columns))}}}}} in the command, "
                "or in a template that is saved as UTF-8."
            )
        return tuple(name for name in columns if name in placed)

    def _call(self, inputs: dict[str, Any]) -> Any:
        """What `parse` returns, or what on_error puts in its place."""
        folder, is_kept = self._new_folder(), False
        try:
            values = self._run_in(folder, inputs)
            is_kept = _has_nan(values) and self._may_keep()
            return values
        except _CallFailed as failure:
            text = f"{failure}{self._printed_errors(folder)}"
            if isinstance(failure, _LauncherFailed) or launcher_complained(folder):
                text += " That is an error of the launcher and not of the model, so on_error does not apply."
                raise (parallel.LaunchFailed if parallel.program_launcher() else ModelError)(text) from None
            is_kept = self._keep_latest(folder) if self._on_error == "raise" else self._may_keep()
            if is_kept:
                text += f" Its files are kept in {folder} on {socket.gethostname()}."
            if self._on_error not in ("raise", "missing"):
                report_reason(text)
                return NAN_VALUES[self._on_error]
            advice = f" {advice_on_breakdown('on_error')}" if self._on_error == "raise" else ""
            raise ModelError(text + advice) from failure
        finally:
            log_files(folder / "stdout.txt", folder / "stderr.txt")
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _new_folder(self) -> Path:
        try:
            if self._scratch is not None:
                self._scratch.mkdir(parents=True, exist_ok=True)
            # The ranks of an MPI program may be on other nodes, whose temporary folder is their own.
            scratch = self._scratch or (parallel.program_scratch() if self._mpi else None)
            return Path(tempfile.mkdtemp(prefix="rarehpc-call-", dir=scratch))
        except OSError as error:
            raise ModelError(f"No folder can be made for the call ({error}). Set scratch.") from None

    def _run_in(self, folder: Path, inputs: dict[str, Any]) -> Any:
        for path, text in self._templates.items():
            (folder / path.name).write_bytes(fill(text, inputs).encode(errors="surrogateescape"))
            (folder / path.name).chmod(0o600 | path.stat().st_mode & 0o100)  # a template may be the script to run
        for path in self._copied:
            shutil.copy(path, folder)
        if parallel.is_rank():
            raise ModelError('Every rank would start its own copy of the program. Set cluster.ranks_for = "program".')
        program, launcher = self._arguments[0], parallel.program_launcher() if self._mpi else []
        words = [fill(word, inputs) for word in self._arguments]
        try:
            status = run_guarded(
                [*launcher, *leaving_a_mark(words, folder)] if launcher else words, folder, self._timeout
            )
        except OSError as error:
            raise ModelError(f"{program} cannot be started ({error.strerror}). {_HOW_TO_FIND}") from None
        has_started = not launcher or take_mark(folder)
        if status != 0 and not has_started:
            if status == _NOT_FOUND:
                raise ModelError(f"{program} cannot be started.{self._printed_errors(folder)} {_HOW_TO_FIND}")
            raise _LauncherFailed(f"{launcher[0]} did not start {program}.")
        if status is None:
            raise _CallFailed(f"{program} was ended after its timeout of {self._timeout:g} s.")
        if status != 0:
            raise _CallFailed(f"{program} ended with {'status' if status > 0 else 'signal'} {abs(status)}.")
        return self._read(folder, inputs)

    def _printed_errors(self, folder: Path) -> str:
        return quote_errors(folder, [path.name for path in self.files])

    def _read(self, folder: Path, inputs: dict[str, Any]) -> Any:
        try:
            return self._parse(folder, inputs)
        except DefinitionError:
            raise
        except Exception as error:
            raise _CallFailed(f"The output of {self._arguments[0]} cannot be parsed: {describe(error)}.") from error

    def _keep_latest(self, folder: Path) -> bool:
        """Any of these failures may be the one that ends the run, so it takes the place of the one before."""
        if len(self._raised_in) == MOST_KEPT_FOLDERS:
            shutil.rmtree(self._raised_in.pop(), ignore_errors=True)
        self._raised_in.append(folder)
        return True

    def _may_keep(self) -> bool:
        self._kept += 1
        return self._kept <= MOST_KEPT_FOLDERS


def _arguments(command: str | Sequence[_PathLike], shell: bool, names_in_folder: list[str]) -> list[str]:
    if shell:
        if not isinstance(command, str):
            raise InputError("With shell=True, give the command as one text.")
        return ["/bin/sh", "-c", command]
    try:
        words = shlex.split(command) if isinstance(command, str) else [str(word) for word in command]
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read the command {command!r}: {error}. Give it as a list of words.") from None
    if not words:
        raise InputError("The command is empty. Give the program and its arguments.")
    if isinstance(command, str) and any(re.match(r"[<>|;&]|\d>", word) for word in words):
        raise InputError(f"The command {command!r} needs a shell. Add shell=True, or give it as a list of words.")
    if words[0].removeprefix("./") in names_in_folder:
        words[0] = f"./{words[0].removeprefix('./')}"
    elif "/" in words[0]:
        words[0] = str(Path(words[0]).expanduser().absolute())  # the program starts in another folder
    return words


def _has_nan(parsed: Any) -> bool:
    if isinstance(parsed, Mapping):
        return any(map(_has_nan, parsed.values()))
    try:
        return bool(np.isnan(parsed).any())
    except (TypeError, ValueError):  # no numbers, which its reader will say
        return False


def _printed_numbers(folder: Path, _: dict[str, Any]) -> list[float]:
    return read_numbers((folder / "stdout.txt").read_text(errors="replace"))
