"""The command that writes a starter problem and job."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rarehpc.bundled import bundled, canonical
from rarehpc.errors import InputError


def init(
    kind: Annotated[
        str,
        Argument(
            metavar="[KIND]",
            help="python, formula, levels, dolfinx, mpi, external, calculix, opensees, ngspice or umbridge.",
        ),
    ] = "python",
    folder: Annotated[Path, Option("--folder", help="Write here; it is made if need be.")] = Path(),
) -> None:
    """Write a working problem and job to start from. No file is overwritten."""
    from rarehpc.validation import unknown

    starters = bundled("examples", "/")
    if canonical(kind) not in starters:
        raise InputError(f"{unknown('kind', kind, starters)} A folder is given with --folder.")
    folder = folder.expanduser()
    sources = {folder / path.name: path for path in sorted(starters[canonical(kind)].iterdir()) if path.is_file()}
    try:
        if taken := [str(target) for target in sources if target.exists() or target.is_symlink()]:
            raise InputError(f"Nothing was written, to keep your {', '.join(taken)}. Give a new folder with --folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for target, source in sources.items():
            with target.open("xb") as file:
                file.write(source.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or folder}: {error.strerror}. Give another --folder.") from None
    print(f"Wrote {', '.join(map(str, sources))}.")
    if folder / "server.py" in sources:
        print(f"Start the server: python {shlex.quote(str(folder / 'server.py'))}")
    print(f"Run the study: rarehpc run {shlex.quote(str(folder / 'job.toml'))}")
