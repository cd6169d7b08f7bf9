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
    # By the problem's options, and then by their numbers. One that holds no work gives up its number.
    editions: defaultdict[str, dict[int, list[Statement]]] = defaultdict(dict)
    for statement in solvers.contents.editions.values():
        editions[json.dumps(statement["options"])].setdefault(statement["edition"], []).append(statement)
    found: dict[Problem, Edition] = {}
    for problem, case in cases.items():
        now = statement_of(problem) | {"solvers": solvers.identify(case)}
        found[problem] = _edition(now, editions[json.dumps(case.problem_options)])
    return replace(job, cases=[replace(case, edition=found.get(case.model.plain)) for case in job.cases])


def _edition(now: Statement, others: dict[int, list[Statement]]) -> Edition:
    """A new one is added to the `others`."""
    fitting = []
    for number, statements in others.items():
        comparisons = [compare_statements(old, now) for old in statements]
        if not any(one.changes for one in comparisons):
            fitting.append((any(one.gains_a_meaning for one in comparisons), number))
    number = min(fitting)[1] if fitting else min(set(range(len(others) + 1)) - others.keys())
    others.setdefault(number, [now])
    labels = _labels(now)
    telling: dict[str, None] = {}
    for other in others.keys() - {number}:
        old = _labels(others[other][0])
        differing = [name for name in labels | old if labels.get(name) != old.get(name)]
        telling |= dict.fromkeys(differing or [EDITION])
    return Edition(number, tuple(now["solvers"]), labels | {EDITION: number}, tuple(telling))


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
