"""Runs the jobs check-*.toml, or those named, into results/, and tests each case's mean against its reference."""

import math
import sys

import rarehpc as rh
from rarehpc.results.tables import as_text
from rarehpc.study.job import builtin_jobs


def main(names: list[str]) -> bool:
    missed = []
    for name in names or [name for name in builtin_jobs() if name.startswith("check-")]:
        summary = rh.summarize(rh.run_study(name))
        print(f"\n{name}\n{as_text(summary)}", flush=True)
        for case, row in summary.iterrows():
            allowed = 3 * row["std_error"] + 0.05 * row["reference"]
            if not (math.isnan(row["reference"]) or abs(row["mean"] - row["reference"]) <= allowed):
                missed.append(f"{name}, case {case}")
    print("\nOutside 3 standard errors + 5 % of the reference:", "; ".join(missed) or "none")
    return not missed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
