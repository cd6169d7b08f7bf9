"""`rarehpc summary`: the statistics of a store."""

from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import AsJson, StorePath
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
) -> None:
    """Print each case's mean, bias, relRMSE, cost and relEff."""
    from rarehpc.results.summary import compare_cases, summarize
    from rarehpc.results.tables import as_csv_text

    if as_csv and (as_json or compare):
        raise InputError("--csv goes with neither --json nor --compare. Give one of them.")
    if compare:
        test = compare_cases(store, *compare)
        verdict = "differ" if test["p_value"] < 0.05 else "cannot be told apart"
        text = "Kolmogorov-Smirnov statistic {statistic:.3f}, p = {p_value:.3g}: cases {first} and {second} ".format(
            **test
        )
        print_json(test) if as_json else print(f"{text}{verdict} at the 5 % level.")
    elif as_json:
        print_json(summarize(store).reset_index().to_dict("records"))
    elif as_csv:
        print(as_csv_text(summarize(store)), end="")
    else:
        print_summary(store)
