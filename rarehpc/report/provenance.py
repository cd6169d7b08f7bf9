"""The part of a report on how its store was made."""

import json
from pathlib import Path
from typing import Any

from rarehpc.report.markup import MOST_CASES, Markup, listing, table, tag
from rarehpc.store.layout import Manifest


def provenance_section(store: Path, manifest: Manifest) -> list[Markup]:
    parts = [tag("p", f"Store {store.resolve()}, seed {manifest.seed}.")]
    if not manifest.runs:
        return [*parts, tag("p", "No run has started.")]
    jobs = list(dict.fromkeys(run["job"] for run in manifest.runs))
    rows = [[run["started"], run["host"], str(jobs.index(run["job"]) + 1), _details(run)] for run in manifest.runs]
    parts.append(table(["run started", "host", "job", "changes and versions"], rows, ["words", "words", "", "prose"]))
    for number, text in enumerate(jobs, 1):
        parts.append(listing(f"Job {number}", text, is_open=text == manifest.runs[-1]["job"]))
    for digest, problem in {case.code: case.problem for case in manifest.cases}.items():
        parts.append(listing(f"Source of the problem {problem}", manifest.sources.get(digest, "")))
    options = [
        f"{number}: {case.problem}, {case.method}, {json.dumps(case.options, ensure_ascii=False)}"
        for number, case in enumerate(manifest.cases[:MOST_CASES])
    ]
    which = f"the first {MOST_CASES:,} cases" if len(options) < len(manifest.cases) else "each case"
    return [*parts, listing(f"Options of {which}, defaults included", "\n".join(options))]


def _details(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    changes = f"Set {run['overrides']}. " if run["overrides"] else ""
    if run["accepted_edits"]:
        changes += "Edits to the problem were accepted. "
    return changes + versions
