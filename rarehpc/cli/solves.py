"""`rarehpc solves`: the table of a store's kept solves."""

from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import StorePath

_SHOWN_ROWS, _SHOWN_COLUMNS, _SHOWN_LETTERS = 20, 16, 40


def solves(
    store: StorePath,
    as_csv: Annotated[bool, Option("--csv", help="Print all of them as CSV, to the last digit.")] = False,
    case: Annotated[int | None, Option("--case", help="Only those of this case.")] = None,
    outputs: Annotated[
        list[str] | None, Option("--output", help="Add a column for each value of this long output.")
    ] = None,
) -> None:
    """Print the kept solves: their inputs, outputs, g, seconds and errors."""
    import pandas as pd

    from rarehpc.results.tables import as_csv_text
    from rarehpc.store.solve_frames import solve_frames

    frames = solve_frames(store.expanduser(), case, outputs or ())
    if as_csv:
        for number, frame in enumerate(frames):
            print(as_csv_text(frame, header=number == 0, index=False), end="")
        return
    count = failing = errors = seconds = 0
    last = None
    for frame in frames:
        count, seconds = count + len(frame), seconds + frame["seconds"].sum()
        failing, errors = failing + (frame["g"] <= 0).sum(), errors + (frame["error"] != "").sum()
        last = pd.concat([last, frame]).tail(_SHOWN_ROWS)
    if last is not None and count:
        shown = {"max_cols": _SHOWN_COLUMNS, "max_colwidth": _SHOWN_LETTERS, "float_format": "{:.5g}".format}
        print(last.to_string(index=False, **shown))
    print(f"{count:,} solves in {seconds:,.1f} s: {failing:,} with g <= 0, {errors:,} with an error.")
    if count > _SHOWN_ROWS:
        print(f"These are the last {_SHOWN_ROWS}; --csv prints all.")
