"""Which of a store's solvers a problem with limits has, if any. One that was edited is refused.

The notes of the store list, under the name of each solver, the records that are known to stand for it.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.connectors.served import SERVED_INPUTS
from rarehpc.engine.tasks import Solve
from rarehpc.errors import InputError, ModelError
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.model.loading import WRITTEN_OUT, build
from rarehpc.model.portable import Model
from rarehpc.model.solver_record import SolverChanges, SolverOfLevel, SolverRecord, solver_changes
from rarehpc.store.solves import SolveWriter
from rarehpc.study.contents import Contents
from rarehpc.study.solver_solves import spots_of_solver
from rarehpc.study.spot_check import TOLERANCE, solve_each

_MOST_RECORDS = 20  # of one solver, besides the first
_SHOWN_NAMES = 6
_ON_SERVED_INPUTS = (
    " A server gets the inputs that no limit names. If only the limits have changed, list its own as "
    "UMBridge(inputs=[...]), and go on with this store."
)


class SolverCheck:
    """Without a `pool`, what only a solve could tell is left open, and nothing may be recorded."""

    def __init__(self, job: Job, accept_edits: bool, pool: Callable[[], Pool] | None) -> None:
        self._job, self._accept_edits, self._pool = job, accept_edits, pool
        self.is_unsure = False  # whether a solver that may have changed was taken as it is
        self._present: list[tuple[str, SolverOfLevel]] = []
        self._rebuilt: dict[str, list[SolverRecord]] = {}

    @cached_property
    def contents(self) -> Contents:
        return Contents(self._job.store)

    @cached_property
    def _records(self) -> dict[str, list[SolverRecord]]:
        return copy.deepcopy(dict(self.contents.notes.get("solvers", {})))

    @cached_property
    def _has_one_solver_table(self) -> bool:
        return len({repr(case.origin.recipe.options.get("solver")) for case in self._job.cases}) == 1

    def identify(self, case: Case) -> list[str]:
        """The name of each level's solver."""
        if not case.model.has_solver:
            return []
        solvers = [SolverOfLevel(case.model.plain, level) for level in range(len(case.model.plain.levels))]
        self._rebuilt[repr((case.origin.recipe.name, case.problem_options))] = [one.record for one in solvers]
        names = [self._identify(case, level, solver) for level, solver in enumerate(solvers)]
        self._present += zip(names, solvers, strict=True)
        return names

    def record(self, writer: SolveWriter) -> None:
        """Call it again after the first solves: a file that has changed by then is the solver's own output."""
        for name, solver in self._present:
            for file in solver.written_files():
                for record in self._records[name]:
                    record["files"].pop(file, None)
        if self._present:
            writer.update_notes({"solvers": self._records})

    def _identify(self, case: Case, level: int, solver: SolverOfLevel) -> str:
        changes = {name: self._changes(name, solver.record) for name in self._records}
        alike = [name for name in changes if not changes[name].edited]
        exact = [name for name in alike if changes[name].is_none]
        if exact and not solver.may_change_unseen:
            return exact[0]
        successors = self._successors(case)
        # The problem's own solver, of which this one is the present version.
        own = [name for name, (now, _) in successors.items() if solver_changes(now, solver.record).is_none]
        for name in sorted(alike, key=lambda name: name not in (*exact, *own)):
            if self._solves_alike(name, case, level, solver.record, is_expected=name in (*exact, *own)):
                return name
        for name, (now, on_all_levels) in successors.items():
            self._check_for_edit(name, now, on_all_levels)
        vouched_for = (name for name in own if self._changes(name, solver.record).is_none)
        name = next(vouched_for, solver.digest)  # or else it differs by the problem's options, and is no edit
        self._records.setdefault(name, [solver.record])
        return name

    def _check_for_edit(self, name: str, now: SolverRecord, on_all_levels: list[SolverRecord]) -> None:
        """It is none if that solver has only moved to another level, or another of the store has taken its place."""
        if any(not self._changes(name, record).edited for record in on_all_levels):
            return
        if any(self._changes(other, now).is_none for other in self._records):
            return
        if not self._accept_edits:
            edited = self._changes(name, now).edited
            raise self._refusal(f"The edit is in {_listed(edited)}.{_ON_SERVED_INPUTS * (SERVED_INPUTS in edited)}")
        self._vouch(name, now)

    def _changes(self, name: str, record: SolverRecord) -> SolverChanges:
        """From the nearest of that solver's records."""
        found = (solver_changes(old, record) for old in self._records[name])
        return min(found, key=lambda one: (len(one.edited), len(one.files), one.has_other_state))

    def _solves_alike(self, name: str, case: Case, level: int, record: SolverRecord, is_expected: bool) -> bool:
        """For a solver whose code is unchanged. If it `is_expected` to, as the problem's own, it is refused if not."""
        if is_expected and (self._accept_edits or self._pool is None):
            self._vouch(name, record)
            return True
        spots = None if case.solves_nothing else spots_of_solver(name, case, level, self.contents)
        files = f"{_listed(changed)} changed. " if (changed := self._changes(name, record).files) else ""
        if spots is None or self._pool is None:
            if is_expected and files:
                raise self._refusal(f"{files}No stored point was solved again to see whether that matters.")
            self.is_unsure |= is_expected and self._changes(name, record).has_other_state
            return is_expected
        work = Solve(level, tolerant=True, components=True, keeps=True)
        solved = solve_each([(point, work) for point in spots.points], case.model.with_variation(None), self._pool())
        evidence = _first_difference(spots.outputs, [one.outputs for one in solved])
        if is_expected and (errors := [error for one in solved for error in one.errors.values()]):
            raise self._no_value(files, errors[0])
        if evidence and is_expected:
            raise self._refusal(files + evidence)
        if not evidence:
            self._vouch(name, record)
        return not evidence

    def _successors(self, case: Case) -> dict[str, tuple[SolverRecord, list[SolverRecord]]]:
        """For each solver that this problem has had: what the same options give in its place now, and on all levels."""
        found: dict[str, tuple[SolverRecord, list[SolverRecord]]] = {}
        for place, statement in self.contents.editions.items():
            is_own = self.contents.manifest.cases[place].problem == case.origin.recipe.name
            if is_own and not found.keys() >= set(statement["solvers"]):
                records = self._records_with(case, statement["options"])
                for name, record in zip(statement["solvers"][::-1], records[::-1], strict=False):
                    found.setdefault(name, (record, records))
        return found

    def _records_with(self, case: Case, options: dict[str, Any]) -> list[SolverRecord]:
        """Those of the problem as it is now. A job file that holds one solver is edited by changing an option."""
        recipe = case.origin.recipe
        if recipe.name == WRITTEN_OUT and self._has_one_solver_table:
            options = case.problem_options
        if (key := repr((recipe.name, options))) not in self._rebuilt:
            try:
                problem = build(replace(recipe, options=options))
                levels = range(len(problem.levels) if Model(problem).has_solver else 0)
                self._rebuilt[key] = [SolverOfLevel(problem, level).record for level in levels]
            except InputError:  # it no longer takes those options, or a file that they name is gone
                self._rebuilt[key] = []
        return self._rebuilt[key]

    def _vouch(self, name: str, record: SolverRecord) -> None:
        first, *later = self._records[name]
        if record not in self._records[name]:
            self._records[name] = [first, *[*later, record][-_MOST_RECORDS:]]

    def _no_value(self, files: str, error: str) -> ModelError:
        """A server or a licence that is down is no edit."""
        return ModelError(
            f"{files}A point of {self._job.store} was solved again, to see that the solver is the same, and has no "
            f"value now: {error.rstrip('.')}. Mend that and repeat the call; nothing is lost. If the solver has "
            "changed, give another store (--store)."
        )

    def _refusal(self, evidence: str) -> InputError:
        return InputError(
            f"The solver has changed since {self._job.store} was written. {evidence} The stored solves and results "
            "belong to the solver as it was, so give another store (--store). If the change cannot alter any output, "
            "pass accept_edits=True (--accept-edits)."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN_NAMES]) + (", ..." if len(names) > _SHOWN_NAMES else "")


def _first_difference(stored: dict[str, Any], solved: list[dict[str, Any]]) -> str:
    for name, values in stored.items():
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        for old, outputs in zip(values, solved, strict=True):
            new = outputs[name][0] if name in outputs else np.nan
            if np.shape(new) != old.shape or not np.allclose(new, old, 0, TOLERANCE * size, equal_nan=True):
                before, after = (np.array2string(np.asarray(one), threshold=6) for one in (old, new))
                return f"At a point where {name} was {before}, it is now {after}."
    return ""
