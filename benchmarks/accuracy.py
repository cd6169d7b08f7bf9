"""Runs the jobs check-*.toml, or those named, into results/, and tests each case's mean against its reference."""

import sys

import pandas as pd

import rarehpc as rh
from rarehpc.job.job import builtin_jobs
from rarehpc.results.tables import as_text, name_cases, split_labels

TUNED = ("samples", "target_cov")


def inaccurate(summary: pd.DataFrame) -> pd.Index:
    allowed = 3 * summary["std_error"] + 0.05 * summary["reference"]
    is_near = (summary["mean"] - summary["reference"]).abs() <= allowed
    return summary.index[summary["reference"].notna() & ~is_near]


def cost_of_5_percent(summary: pd.DataFrame) -> pd.DataFrame:
    """For each variant of a method, over its sample sizes and target CoVs."""
    variant = ["method", *(name for name in split_labels(summary)[1] if name not in ("method", *TUNED))]
    costs = summary["cost"] * (summary["relRMSE"] / 0.05) ** 2
    return costs.groupby([summary[name] for name in variant], dropna=False, sort=False).agg(["min", "median"])


def main(names: list[str]) -> bool:
    missed = []
    for name in names or [name for name in builtin_jobs() if name.startswith("check-")]:
        summary = rh.summarize(rh.run_study(name))
        costs = cost_of_5_percent(summary).to_string(float_format="{:,.0f}".format)
        print(f"\n{name}\n{as_text(summary)}\n\nCost of 5 %\n{costs}", flush=True)
        if len(cases := inaccurate(summary)):
            missed.append(f"{name}, {name_cases(cases)}")
    print("\nOutside 3 standard errors + 5 % of the reference:", "; ".join(missed) or "none")
    return not missed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
