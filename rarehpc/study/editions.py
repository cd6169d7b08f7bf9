"""The *editions* of a problem with limits: one for each statement and solver that a store has been asked about.

So an edit of a limit or a distribution makes new cases beside the old ones, and taking it back finds those again.
"""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

from rarehpc.job.cases import EDITION, Edition
from rarehpc.job.job import Job
from rarehpc.model.problem import Problem
from rarehpc.model.statement import MEANINGS, Statement, compare_statements, statement_of
from rarehpc.study.solver_check import SolverCheck

_MOST_LABELLED_INPUTS = 100


def with_editions(job: Job, solvers: SolverCheck) -> Job:
    """Refuses a solver that was edited."""
    cases = {case.model.plain: case for case in job.cases if case.model.plain.limits}
    if not cases:
        return job
    contents = solvers.contents
    # By the problem's options, and then by their numbers. One that holds no work gives up its number.
    editions: defaultdict[str, dict[int, list[Statement]]] = defaultdict(dict)
    for place, statement in contents.editions.items():
        named = statement | {"problem": contents.manifest.cases[place].problem}
        editions[json.dumps(statement["options"])].setdefault(statement["edition"], []).append(named)
    without_limits = {record.problem for record in contents.manifest.cases if EDITION not in record.options}
    found: dict[Problem, Edition] = {}
    for problem, case in cases.items():
        name, others = case.origin.recipe.name, editions[json.dumps(case.problem_options)]
        now = statement_of(problem) | {"solvers": solvers.identify(case), "problem": name}
        number = _number_of(now, others)
        others.setdefault(number, [now])
        labels = _labels(now)
        beside = [_labels(old[0]) for other, old in others.items() if other != number and old[0]["problem"] == name]
        telling = [label for old in beside for label in _differing(labels, old) or [EDITION]]
        if name in without_limits:
            telling += [f"limits_{limit}" for limit in problem.limits]
        found[problem] = Edition(number, now["solvers"], labels | {EDITION: number}, list(dict.fromkeys(telling)))
    return replace(job, cases=[replace(case, edition=found.get(case.model.plain)) for case in job.cases])


def _number_of(now: Statement, editions: dict[int, list[Statement]]) -> int:
    """That of the edition which it fits, or else a new one."""
    fitting = []
    for number, statements in editions.items():
        comparisons = [compare_statements(old, now) for old in statements]
        if not any(one.changes for one in comparisons):
            fitting.append((any(one.gains_a_meaning for one in comparisons), number))
    return min(fitting)[1] if fitting else min(set(range(len(editions) + 1)) - editions.keys())


def _differing(new: dict[str, Any], old: dict[str, Any]) -> list[str]:
    return [name for name in new | old if new.get(name) != old.get(name)]


def _labels(statement: Statement) -> dict[str, Any]:
    """For a summary to show, where they differ."""
    parts = statement["inputs"]["parts"]
    labels = {f"limits_{name}": text for name, text in statement["limits"].items()}
    if len(parts) <= _MOST_LABELLED_INPUTS:
        labels |= {f"inputs_{name}": part.get("value", part["text"]) for name, part in parts.items()}
    labels |= {f"units_{name}": unit for name, unit in statement["units"].items()}
    labels |= {f"problem_{name}": statement["levels"][-1][name] for name in MEANINGS}
    dependence = "; ".join(statement["inputs"]["dependence"]) or "none"
    return labels | {"problem_system": str(statement["system"]), "problem_dependence": dependence[:200]}
