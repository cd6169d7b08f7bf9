"""Getting finished rows into the store, with their kept solves or journalled values, every few seconds."""

import json
import time
from pathlib import Path
from typing import Any

from rarehpc.arrays import as_json
from rarehpc.engine.engine import Repetition
from rarehpc.engine.journal import Journal
from rarehpc.engine.tasks import Row
from rarehpc.estimators.result import Result, as_bytes
from rarehpc.job.cases import Case
from rarehpc.model.description import describe_problem
from rarehpc.results.failure_table import failure_of
from rarehpc.store.case_texts import DETAILS
from rarehpc.store.durable import write_file
from rarehpc.store.layout import RUN_GROUP
from rarehpc.store.lock import StoreLock
from rarehpc.store.writing import Store
from rarehpc.study.plan import Plan

_SOONEST, _LATEST = 1.0, 10.0  # seconds between flushes
_TIME_SHARE = 0.03  # that flushing may take, within those limits
_MOST_UNWRITTEN_BYTES = 2**24


def result_file(store: Path, case: Case) -> Path:
    """That of a single estimate, which holds more than its row does."""
    return store / RUN_GROUP / f"result.{case.key}.npz"


class Recorder:
    def __init__(self, store: Store, lock: StoreLock, journal: Journal, plan: Plan, keep_samples: int) -> None:
        self._store, self._lock, self._journal, self._plan = store, lock, journal, plan
        self._keep_samples = keep_samples
        self._rows: dict[Repetition, Row] = {}
        self._due = time.monotonic() + _SOONEST

    def add(self, repetition: Repetition, row: Row) -> None:
        self._rows[repetition] = row

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._due or self._store.solves.unwritten_bytes > _MOST_UNWRITTEN_BYTES:
            self.flush()

    def flush(self) -> None:
        start = time.monotonic()
        self._lock.check()
        self._store.solves.flush()  # first, so that a finished row has all its solves
        if self._rows:
            self._write_rows()
            for repetition in self._rows:
                self._journal.forget(repetition.owner)
            self._rows.clear()
        self._journal.flush()
        now = time.monotonic()
        self._due = now + min(max((now - start) / _TIME_SHARE, _SOONEST), _LATEST)

    def _write_rows(self) -> None:
        cases = [self._plan.place[repetition.case] for repetition in self._rows]
        numbers, rows = [repetition.number for repetition in self._rows], list(self._rows.values())
        for case in set(cases) if self._keep_samples else ():
            results = {number: row.result for c, number, row in zip(cases, numbers, rows, strict=True) if c == case}
            self._store.write_failures(case, self._keep_samples, results)
        for repetition, row in self._rows.items():
            if repetition.case.seed is not None:
                self._write_single(repetition.case, row)
        details = {
            self._plan.place[repetition.case]: _details(repetition.case, row.result)
            for repetition, row in self._rows.items()
            if repetition.number == 0 and row.result.course is not None
        }
        self._store.write_texts(DETAILS, details)  # before their rows are marked done
        self._store.write(cases, numbers, list(map(_variables, rows)))

    def _write_single(self, case: Case, row: Row) -> None:
        samples = 1 if row.result.failure_samples is None else len(row.result.failure_samples)
        self._store.write_failures(self._plan.place[case], samples, {0: row.result})
        path = result_file(self._store.path, case)
        write_file(path, [as_bytes(row.result)], path.parent)


def _details(case: Case, result: Result) -> dict[str, Any]:
    found: dict[str, Any] = {
        "probability": result.probability,
        "failure": failure_of(result),
        "drivers": len(result.importance or {}),
    }
    found |= {"course": result.course, "predictions": result.predictions}
    return dict(as_json(describe_problem(case.model.plain) | found))


def _variables(row: Row) -> dict[str, Any]:
    result = row.result
    return result.to_dict() | {
        "interval_low": result.interval[0],
        "interval_high": result.interval[1],
        "seconds": row.seconds,
        "warnings": "\n".join(result.warnings).encode(errors="replace").decode(),
        "history": json.dumps(as_json(result.history), separators=(",", ":")),
        "mode_estimates": json.dumps(as_json(result.modes.to_dict()), separators=(",", ":")) if result.modes else "",
    }
