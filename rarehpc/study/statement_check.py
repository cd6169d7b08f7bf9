"""Refusing a problem whose statement differs from that of a store's results or solves. Nothing overrides this."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarehpc.errors import InputError
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.model.loading import build
from rarehpc.model.portable import Model
from rarehpc.model.statement import Comparison, compare_statements, statement_of
from rarehpc.store.case_texts import STATEMENTS, read_case_texts
from rarehpc.store.layout import Manifest
from rarehpc.store.reading import open_for_reading
from rarehpc.store.solves import read_notes
from rarehpc.study.unrecorded import Unrecorded

_SHOWN_CHANGES = 5


@dataclass
class Review:
    """What a job that was not refused does to the statements of a store. Cases are given by their keys."""

    to_record: dict[str, dict[str, Any]] = field(default_factory=dict)
    restated: set[str] = field(default_factory=set)  # they hold no work, and their journal is of another statement
    gain_a_meaning: set[str] = field(default_factory=set)  # their solves without a value must be made again


def review_statements(job: Job, stored: Manifest, results: np.ndarray, has_work: np.ndarray) -> Review:
    """`results` marks the rows with an estimate, and `has_work` the cases with one or with a kept value."""
    reviewer = _Reviewer(job, stored, results, has_work)
    by_setting: defaultdict[str, list[Case]] = defaultdict(list)
    for case in job.cases:
        by_setting[case.setting].append(case)
    for cases in by_setting.values():
        reviewer.review_setting(cases)
    return reviewer.review


class _Reviewer:
    def __init__(self, job: Job, stored: Manifest, results: np.ndarray, has_work: np.ndarray) -> None:
        root = open_for_reading(job.store)
        self.review, self._job, self._stored, self._has_work = Review(), job, stored, has_work
        self._recorded = read_case_texts(root, STATEMENTS, range(len(stored.cases)))
        self._unrecorded = Unrecorded(root, stored, results)
        self._compared_files: set[str] = set()
        notes = read_notes(root).get("cases", {})
        in_job = {case.key: case.setting for case in job.cases}
        plain = [case for case in job.cases if case.edition is None]
        without_options = {case.origin.recipe.name: case.setting for case in plain if not case.has_options}
        self._places: defaultdict[str | None, list[int]] = defaultdict(list)  # by setting, where that is known
        for place, record in enumerate(stored.cases):
            noted = self._recorded.get(place, notes.get(record.key, {})).get("setting")
            self._places[in_job.get(record.key) or noted or without_options.get(record.problem)].append(place)

    def review_setting(self, cases: list[Case]) -> None:
        """`cases` are those of one problem with one set of options."""
        case, own_keys = cases[0], {case.key for case in cases}
        model = case.model.with_variation(None)
        now = statement_of(model.plain) | {"setting": case.setting, "options": case.problem_options}
        if case.edition is not None:
            now |= {"edition": case.edition.number, "solvers": case.edition.solvers}
        self.review.to_record |= dict.fromkeys(own_keys, now)
        for place in self._places[case.setting]:
            key = self._stored.cases[place].key
            if not (self._has_work[place] or key in own_keys):
                continue
            if case.edition is not None and place not in self._recorded:
                continue  # it was killed before it began
            found = self._compare(place, now, model)
            if found.changes or found.doubt:
                if self._has_work[place]:
                    raise _refusal(self._job, found)
                self.review.restated.add(key)
            elif found.gains_a_meaning:
                self.review.gain_a_meaning.add(key)
            elif place in self._recorded:
                self.review.to_record.pop(key, None)  # the first record stays, so that small changes cannot add up
            else:
                self.review.to_record[key] = now
        if case.edition is None and not self._has_work[self._places[case.setting]].any():
            self._compare_with_other_options(case)

    def _compare(self, place: int, now: dict[str, Any], model: Model) -> Comparison:
        if place in self._recorded:
            return compare_statements(self._recorded[place], now)
        return self._unrecorded.compare(place, model)

    def _compare_with_other_options(self, case: Case) -> None:
        """A summary would show an edited file's new case beside the old ones, as if only the options differed."""
        recipe = case.origin.recipe
        if recipe.name in self._compared_files:
            return
        self._compared_files.add(recipe.name)
        for place, old in reversed(self._recorded.items()):
            record = self._stored.cases[place]
            is_edited = record.problem == recipe.name and record.code != recipe.digest
            if self._has_work[place] and is_edited and "edition" not in old:
                try:
                    problem = build(replace(recipe, options=old["options"]))
                except InputError:  # it no longer takes those options
                    continue
                if (found := compare_statements(old, statement_of(problem))).changes:
                    raise _refusal(self._job, found)
                return


def _refusal(job: Job, found: Comparison) -> InputError:
    keep = "Give another store (--store); this one keeps its results."
    if not found.changes:
        return InputError(
            f"{job.store} was written by an earlier rarehpc, which recorded too little to tell whether the problem has "
            f"changed: {found.doubt} {keep}"
        )
    changes = found.changes[:_SHOWN_CHANGES]
    if left := len(found.changes) - len(changes):
        changes.append(f"There are {left:,} more changes.")
    return InputError(
        f"The problem has changed since {job.store} was written. {' '.join(changes)} Its results and solves belong to "
        f"the problem as it was. {keep} accept_edits=True (--accept-edits) does not cover this: it vouches only for "
        "the code of g."
    )
