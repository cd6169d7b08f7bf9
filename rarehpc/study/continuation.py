"""Which case of a store a new one goes on from: one that differs from it only in how far it went.

A user's own method also goes on from the solves of its last edition.
"""

import math
from collections import Counter, defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.job.cases import METHOD_DIGEST, Case, Earlier
from rarehpc.store.layout import Manifest
from rarehpc.store.reading import open_for_reading, read_variable
from rarehpc.store.solves import REPETITION, read_notes
from rarehpc.study.contents import Contents
from rarehpc.study.inheritance import inherited
from rarehpc.study.solver_solves import inherited_from_solver


def continuing(cases: list[Case], stored: Manifest, store: Path, repetitions: int) -> list[Case]:
    """Each with its `earlier` cases. Those of one job stay independent: no two go on from the same run.

    A question that is asked once also learns from the other cases' solves, as does any run on a solver with limits.
    Repetitions would not be independent then.
    """
    in_store = _StoredCases(stored, store)
    found = [in_store.as_stored(case) for case in cases]
    taken = {case.keys[0] for case in found if case is not None}
    for place, case in enumerate(cases):
        if found[place] is None:
            found[place] = going_on = in_store.going_on(case, taken, repetitions)
            taken.add(going_on.keys[0])
    return [in_store.inheriting(case, repetitions) for case in found if case is not None]


def note_of(case: Case) -> dict[str, Any]:
    """What a store remembers of a case that keeps its solves, or goes on from kept ones."""
    earlier = [asdict(one) for one in case.earlier]
    note = {"family": case.family, "learns": case.learns, "goal": case.goal, "earlier": earlier}
    variation = case.model.variation and asdict(case.model.variation)
    if case.model.shape.limits is not None:
        note["limits"] = list(case.model.shape.limits.names)
    return note | {"setting": case.setting, "variation": variation, "inherits": list(map(list, case.inherited.rows))}


class _StoredCases:
    def __init__(self, stored: Manifest, store: Path) -> None:
        self._stored, self._root = stored, open_for_reading(store)
        self._places = {record.key: place for place, record in enumerate(stored.cases)}
        self._notes = {
            key: note for key, note in read_notes(self._root).get("cases", {}).items() if key in self._places
        }
        self._contents = Contents(store)
        self._solves = self._contents.solves
        self._families = defaultdict(list)  # the newest first
        for key in sorted(self._notes, key=self._places.__getitem__, reverse=True):
            self._families[self._notes[key]["family"]].append(key)

    def as_stored(self, case: Case) -> Case | None:
        learning = case.with_learning(True)
        has_inherited = case.edition is not None and self._notes.get(learning.key, {}).get("inherits")
        if case.key not in self._places and (self._earlier_of(learning.key) or has_inherited):
            case = learning
        return replace(case, earlier=self._earlier_of(case.key)) if case.key in self._places else None

    def going_on(self, case: Case, taken: set[str], repetitions: int) -> Case:
        """Where `learn` is left to its default, a run that learnt goes on learning, whatever its new budget.

        A new question on a solver learns too, if there are solves to learn from.
        """
        for key in self._families[case.family] if self._families and not case.solves_nothing else ():
            note, earlier = self._notes[key], self._earlier_of(key)
            continued = case.with_learning(True) if note["learns"] else case
            if continued.learns != note["learns"] or (earlier[0].key if earlier else key) in taken:
                continue
            if continued.key not in self._places and self._can_go_on(case, key):
                return replace(continued, earlier=(*earlier, Earlier(key, self._goal_reached(key, case))))
        learning = case.with_learning(True)
        if learning.learns and not case.learns and repetitions == 1 and self._has_other_question(case):
            return learning if inherited_from_solver(learning, self._contents, None).solves else case
        return case

    def _has_other_question(self, case: Case) -> bool:
        """Another seed or method alone is none, unless it learnt: that asks for an independent run."""
        if case.edition is None or not case.model.has_solver:
            return False
        return case.is_question or any(
            note["learns"] or note["setting"] != case.setting for note in self._notes.values()
        )

    def inheriting(self, case: Case, repetitions: int) -> Case:
        has_begun = case.keys[0] in self._notes and not case.solves_nothing
        if case.edition is not None:
            return self._inheriting_from_solver(case, has_begun, repetitions)
        if not (case.is_question and case.learns and case.keeps_solves and (has_begun or repetitions == 1)):
            return case
        files = case.origin.files_digest
        solves = {
            record.key: self._solves[place]
            for place, record in enumerate(self._stored.cases)
            if place in self._solves and (has_begun or record.files == files)
        }
        return replace(case, inherited=inherited(case, self._notes, solves, has_begun))

    def _inheriting_from_solver(self, case: Case, has_begun: bool, repetitions: int) -> Case:
        places = [self._places[key] for key in case.keys if key in self._places]
        has_begun &= not case.keeps_solves or any(self._contents.has_work[places])
        if not (case.learns and case.model.has_solver and (has_begun or repetitions == 1)):
            return case
        rows = self._notes[case.keys[0]]["inherits"] if has_begun else None
        return replace(case, inherited=inherited_from_solver(case, self._contents, rows))

    def _earlier_of(self, key: str) -> tuple[Earlier, ...]:
        return tuple(Earlier(**one) for one in self._notes.get(key, {}).get("earlier", ()))

    def _can_go_on(self, case: Case, key: str) -> bool:
        old, new = self._notes[key]["goal"], case.goal
        is_further = _budget(new) > _budget(old) or new.get("rel_error", 0) < old.get("rel_error", 0)
        is_edited = self._stored.cases[self._places[key]].options.get(METHOD_DIGEST) != case.method_digest
        # A study may be after the cost of a looser goal. A single estimate is after the answer.
        if not (is_further or is_edited or (case.seed is not None and new != old)):
            return False
        places = [self._places[one] for one in (*(earlier.key for earlier in self._earlier_of(key)), key)]
        kept = [self._solves[place] for place in places if place in self._solves]
        if not any(solves.has_values for solves in kept):
            return False
        if _budget(new) >= _budget(old):
            return True
        spent: Counter[float] = Counter()
        for chunk in (chunk for solves in kept for table in solves.tables for chunk in table.chunks()):
            spent.update(dict(zip(*np.unique(chunk[:, REPETITION], return_counts=True), strict=True)))
        return max(spent.values()) <= _budget(new)

    def _goal_reached(self, key: str, case: Case) -> dict[str, Any]:
        """A run that was stopped on its way is not taken any further than the new goal."""
        goal, place = dict(self._notes[key]["goal"]), self._places[key]
        if read_variable(self._root, self._stored, "done")[place, : self._stored.cases[place].repetitions].all():
            return goal
        goal["max_calls"] = min(goal, case.goal, key=_budget)["max_calls"]
        if "rel_error" in goal:
            goal["rel_error"] = max(goal["rel_error"], case.goal["rel_error"])
        return goal


def _budget(goal: dict[str, Any]) -> float:
    return goal["max_calls"] or math.inf
