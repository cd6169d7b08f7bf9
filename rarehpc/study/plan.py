"""What a job adds to a store, and what is left to run."""

import copy
import datetime
import hashlib
import json
import platform
import socket
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from itertools import compress, groupby
from typing import Any

import numpy as np

from rarehpc.engine.engine import Repetition
from rarehpc.errors import InputError
from rarehpc.job.cases import EDITION, EDITION_LABELS, METHOD_DIGEST
from rarehpc.job.job import Job
from rarehpc.model.editions import have_same_g
from rarehpc.model.portable import NO_FILE
from rarehpc.model.sources import digest_of
from rarehpc.store.layout import METHOD_LABELS, CaseRecord, Manifest
from rarehpc.store.reading import open_for_reading
from rarehpc.store.solves import read_solves
from rarehpc.study.contents import cases_with_work
from rarehpc.study.continuation import continuing
from rarehpc.study.spot_check import changed_function
from rarehpc.study.statement_check import Review, review_statements

_PACKAGES = (
    "rarehpc",
    "numpy",
    "scipy",
    "numba",
    "dask",
    "distributed",
    "zarr",
    "fenics-dolfinx",
    "dolfinx-solver-real",
)
_KEPT_RUNS = 100
_PROBLEMS_AT_ONCE = 4  # so that workers can keep each one's mesh and solver


def as_begun(job: Job, stored: Manifest) -> Job:
    """A case that was begun before `auto` could learn goes on without learning, and one goes on from another."""
    begun = {record.key for record in stored.cases if "learn" not in record.given}
    cases = [case.without_learning() if case.without_learning().key in begun else case for case in job.cases]
    cases = continuing(cases, stored, job.store, job.repetitions)
    return replace(job, cases=list({case.key: case for case in cases}.values()))


def admit(job: Job, stored: Manifest, results: np.ndarray, accept_edits: bool) -> tuple[Manifest, Review]:
    """The manifest with the job's cases. `results` marks the rows that hold an estimate.

    Whatever would not fit with those rows, or with the kept solves, is refused. `accept_edits` vouches for the solver
    alone.
    """
    has_work = cases_with_work(results, read_solves(open_for_reading(job.store)))
    if job.seed != stored.seed and has_work.any():
        raise InputError(
            f"{job.store} was made with seed = {stored.seed}, not {job.seed}. Use that seed to extend it, or give "
            "another store with --store."
        )
    review = review_statements(job, stored, results, has_work)
    return _merged_manifest(job, stored, has_work, review.restated, accept_edits), review


def _merged_manifest(
    job: Job, stored: Manifest, has_work: np.ndarray, restated: set[str], accept_edits: bool
) -> Manifest:
    manifest = copy.deepcopy(stored)
    manifest.seed = job.seed
    places = {record.key: place for place, record in enumerate(manifest.cases)}
    used = compress(stored.cases, has_work)
    in_use = {record.problem: record for record in used if EDITION not in record.options}
    for case in job.cases:
        new = case.record(job.repetitions)
        if new.key not in places:
            # Beside cases of the old code, a new one would be compared with them as if it were the same model.
            if new.problem in in_use and not (accept_edits or _has_same_code(in_use[new.problem], new)):
                raise _edited(job, in_use[new.problem])
            for earlier in case.earlier[-1:]:
                _check_unchanged(job, stored.cases[places[earlier.key]], new, accept_edits, case.goal)
            manifest.cases.append(new)
        else:
            old = manifest.cases[places[new.key]]
            if has_work[places[new.key]]:
                _check_unchanged(job, old, new, accept_edits)
            is_same = new.key not in restated and (accept_edits or _has_same_solver(old, new))
            # Another origin keeps the journal of what it was from being replayed.
            new.origin = old.origin if is_same else digest_of(old.origin.encode(), new.origin.encode())
            new.given = list(dict.fromkeys(old.given + new.given))
            new.repetitions, new.levels = max(old.repetitions, new.repetitions), max(old.levels, new.levels)
            manifest.cases[places[new.key]] = new
        manifest.sources[new.code] = case.origin.recipe.source.decode(errors="replace")
    return manifest


def _check_unchanged(job: Job, old: CaseRecord, new: CaseRecord, accept_edits: bool, free: Iterable[str] = ()) -> None:
    """The options that are `free` may differ, and so may the known solves, a surrogate's name, and a user's method."""
    if old.options.get(METHOD_DIGEST) != new.options.get(METHOD_DIGEST):
        free = [*free, METHOD_LABELS, *new.options.get(METHOD_LABELS, ())]
    if EDITION in new.options:  # its labels are only words, and its statement has been compared
        free = [*free, *(name for name in new.options if name.startswith(EDITION_LABELS))]
    for name in old.options.keys() & new.options.keys() - {*free, "known_solves", "surrogate"}:
        if old.options[name] != new.options[name]:
            raise InputError(
                f"The default of {name} was {old.options[name]!r} when {job.store} was made, and is "
                f"{new.options[name]!r} now. Give another store with --store."
            )
    if not (accept_edits or _has_same_solver(old, new)):
        raise _edited(job, old)


def _has_same_code(old: CaseRecord, new: CaseRecord) -> bool:
    """A g that has no file is checked by solving, and a solver with limits in solver_check.py."""
    return new.problem == NO_FILE or EDITION in new.options or have_same_g(new.problem, old.code, new.code)


def _has_same_solver(old: CaseRecord, new: CaseRecord) -> bool:
    return _has_same_code(old, new) and (old.files == new.files or EDITION in new.options)


def _edited(job: Job, old: CaseRecord) -> InputError:
    if old.problem == NO_FILE:
        return changed_function(job, "The files that it lists differ.")
    return InputError(
        f"The problem {old.problem}, or a file that it uses, has changed since {job.store} was written, so new "
        "results would not fit with the old. Give another store with --store. If the change cannot alter any value "
        "of g, add --accept-edits."
    )


def describe_run(job: Job, accept_edits: bool) -> dict[str, Any]:
    """How the store was made, for its attributes and its list of runs."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return {
        "job": job.text,
        "overrides": json.dumps(job.overrides, default=str) if job.overrides else "",
        "versions": versions,
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "host": socket.gethostname(),
        "accepted_edits": accept_edits,
    }


def note_run(manifest: Manifest, run: dict[str, Any]) -> None:
    manifest.runs = [*manifest.runs[:1], *manifest.runs[1:][-_KEPT_RUNS:], run]


class Plan:
    """The repetitions of a job that a store lacks."""

    def __init__(self, job: Job, manifest: Manifest, results: np.ndarray) -> None:
        self._job = job
        places = {record.key: place for place, record in enumerate(manifest.cases)}
        self.place = {case: places[case.key] for case in job.cases}
        self.missing = np.zeros((manifest.sizes["case"], manifest.sizes["repetition"]), bool)
        self.missing[list(self.place.values()), : job.repetitions] = True
        self.missing[: results.shape[0], : results.shape[1]] &= ~results
        self._tags = [_journal_tag(manifest.seed, record) for record in manifest.cases]
        self._unfinished = {
            tag: ~results[place] if place < len(results) else [] for place, tag in enumerate(self._tags)
        }

    def __len__(self) -> int:
        return int(self.missing.sum())

    def __contains__(self, owner: Any) -> bool:
        """Whether journalled values can still be of use, to this job or another on the same store."""
        rows = self._unfinished.get(owner[0], [])
        return owner[1] < len(rows) and bool(rows[owner[1]])

    def __iter__(self) -> Iterator[Repetition]:
        """Repetition by repetition, so that an unfinished study has a little of every case."""
        by_problem = [list(cases) for _, cases in groupby(self._job.cases, key=lambda case: case.model)]
        for first in range(0, len(by_problem), _PROBLEMS_AT_ONCE):
            cases = [case for group in by_problem[first : first + _PROBLEMS_AT_ONCE] for case in group]
            for number, column in enumerate(self.missing[[self.place[case] for case in cases]].T):
                for case in (cases[index] for index in column.nonzero()[0]):
                    yield Repetition(case, number, (self._tags[self.place[case]], number))


def _journal_tag(seed: int, record: CaseRecord) -> int:
    """Values are replayed only into the case, seed and code that they came from."""
    text = json.dumps([seed, record.key, record.origin], sort_keys=True)
    return int(hashlib.sha256(text.encode()).hexdigest()[:16], 16)
