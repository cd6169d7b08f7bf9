"""`rarehpc summary`: the statistics of a store."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import AsJson, Sensitivity, StorePath
from rarehpc.cli.output import print_json, print_summary
from rarehpc.errors import InputError


def summary(
    store: StorePath,
    as_json: AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    compare: Annotated[
        tuple[int, int] | None,
        Option("--compare", metavar="CASE CASE", help="Test whether two cases' estimates differ in distribution."),
    ] = None,
    sensitivity: Sensitivity = False,
) -> None:
    """Print each case's probability, beta and interval; with repetitions, also their error and cost."""
    from rarehpc.results.stored_study import StoredStudy
    from rarehpc.results.summary import compare_cases, summarize
    from rarehpc.results.tables import as_csv_text

    if as_csv and (as_json or compare):
        raise InputError("--csv goes with neither --json nor --compare. Give one of them.")
    if sensitivity and (as_csv or compare):
        raise InputError("--sensitivity goes with neither --csv nor --compare. Give it alone, or with --json.")
    if sensitivity:
        _print_sensitivities(store.expanduser(), as_json)
    elif compare:
        test = compare_cases(store, *compare)
        verdict = "differ" if test["p_value"] < 0.05 else "cannot be told apart"
        text = "Kolmogorov-Smirnov statistic {statistic:.3f}, p = {p_value:.3g}: cases {first} and {second} ".format(
            **test
        )
        print_json(test) if as_json else print(f"{text}{verdict} at the 5 % level.")
    elif as_json:
        study = StoredStudy(store)
        answers, rows = study.answers, study.view.summary.reset_index().to_dict("records")
        for row in rows:
            for name, by_case in ("answer", answers), ("modes", study.modes):
                if row["case"] in by_case:
                    row[name] = by_case[row["case"]].to_dict()
        print_json(rows)
    elif as_csv:
        print(as_csv_text(summarize(store)), end="")
    else:
        print_summary(store)


def _print_sensitivities(store: Path, as_json: bool) -> None:
    from rarehpc.results.failure_table import failure_as_text
    from rarehpc.results.stored_study import StoredStudy

    study = StoredStudy(store)
    if not study.details:
        raise InputError(
            f"{store} has no sensitivities. They come with the first repetition of a case, in a job of up to 1,000 "
            "cases. If an older version ran that, run the job into another store."
        )
    if as_json:
        print_json([{"case": case, "inputs": one["failure"]} for case, one in study.details.items()])
        return
    tables = [[study.title_of(case), failure_as_text(one["failure"])] for case, one in study.details.items()]
    print(*("\n".join(filter(None, lines)) for lines in tables), sep="\n\n")
