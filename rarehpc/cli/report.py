"""The command that writes a report."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import StorePath
from rarehpc.errors import InputError

_FORMATS = ("png", "pdf")


def report(
    store: StorePath,
    output: Annotated[
        Path | None, Option("--output", metavar="FILE", help="By default, beside the store and named after it.")
    ] = None,
    cases: Annotated[str | None, Option("--cases", metavar="LIST", help="Only these cases, as in 0,4-7.")] = None,
    figures: Annotated[Path | None, Option("--figures", metavar="FOLDER", help="Also save each plot here.")] = None,
    kind: Annotated[str | None, Option("--format", metavar="png|pdf", help="Of --figures; png by default.")] = None,
) -> None:
    """Write a study's tables and plots as one HTML page."""
    import matplotlib

    matplotlib.use("agg")  # before pyplot looks for a display
    from rarehpc.report.contents import Contents
    from rarehpc.report.figures import draw_sections
    from rarehpc.report.page import report_page

    if kind is not None and figures is None:
        raise InputError("--format is the format of the saved plots. Add --figures FOLDER.")
    kind = (kind or _FORMATS[0]).lower()
    if kind not in _FORMATS:
        raise InputError(f"--format {kind} is not allowed. Use {' or '.join(_FORMATS)}.")
    store = store.expanduser()
    contents = Contents(store, None if cases is None else _parse_cases(cases))
    output = _beside(store) if output is None else output.expanduser()
    for option, place in ("--output", output), ("--figures", figures):
        if place is not None and place.expanduser().resolve().is_relative_to(store.resolve()):
            raise InputError(f"{option} {place} lies inside the store, which it could damage. Give another path.")

    sections = draw_sections(contents, ["svg"] if figures is None else ["svg", kind])
    _write(output, report_page(contents, sections).encode(errors="replace"), "--output")
    if figures is not None:
        for name, images in (item for section in sections for item in section.images.items()):
            _write(figures.expanduser() / f"{name}.{kind}", images[kind], "--figures")


def _parse_cases(text: str) -> list[int]:
    cases: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", part.strip())
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else None
        if not span:
            raise InputError(f"--cases {text} is not allowed. List case numbers and rising ranges, as in 0,4-7.")
        cases += span
    return cases


def _beside(store: Path) -> Path:
    named = store.resolve() if store.name in ("", "..") else store
    return named.with_name(f"{named.name.removesuffix('.zarr')}.html")


def _write(path: Path, content: bytes, option: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        reason = "a file stands in place of its folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write {path}: {reason}. Give another path with {option}.") from None
    print(path)
