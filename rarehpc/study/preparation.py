"""Making a store ready for a job: what is refused, what is run again, and what is recorded."""

from collections.abc import Callable, Mapping

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.store.case_texts import STATEMENTS
from rarehpc.store.reading import open_for_reading
from rarehpc.store.solves import read_notes, read_solves
from rarehpc.store.writing import Store
from rarehpc.study.contents import results_mask
from rarehpc.study.continuation import note_of
from rarehpc.study.outages import Outages
from rarehpc.study.plan import Plan, admit, describe_run, note_run
from rarehpc.study.recorder import result_file
from rarehpc.study.spot_check import checked_function


def prepare(job: Job, store: Store, accept_edits: bool, pool: Callable[[], Pool], say: Callable[[str], None]) -> Plan:
    """`pool` is opened only for a check that needs a solve."""
    stored, root, status = store.manifest, open_for_reading(store.path), store.read("status")
    results = results_mask(status, store.read("done"))
    manifest, review = admit(job, stored, results, accept_edits)
    places = {record.key: place for place, record in enumerate(stored.cases)}
    if job.cases[0].seed is not None and job.cases[0].key in places:
        results[places[job.cases[0].key]] &= result_file(store.path, job.cases[0]).exists()  # its solves bring it back
    for case in job.cases:
        if case.solves_nothing and case.key in places:  # the store may have more solves by now
            results[places[case.key]] = False
    solves, notes = read_solves(root), read_notes(root)
    for place in [place for place in solves if stored.cases[place].origin != manifest.cases[place].origin]:
        store.solves.clear(place)  # none had a value, or the change would have been refused
        del solves[place]
    notes["spots"] = checked_function(job, stored, results, solves, notes, accept_edits, pool)
    noted = {case.key: note_of(case) for case in job.cases if case.keeps_solves or case.earlier or case.inherited.rows}
    notes["cases"] = notes.get("cases", {}) | noted
    store.solves.write_notes(notes)

    outages = Outages({stored.cases[place].key: one for place, one in solves.items()}, notes)
    for case in job.cases:
        # The cases that it goes on from keep their own statements, so they count only when it begins.
        gains_a_meaning = not review.gain_a_meaning.isdisjoint([case.key] if case.key in places else case.keys)
        errors = _ended_in_error(case, places, status == "error", results, job.repetitions)
        numbers = outages.retry(case, errors, gains_a_meaning, pool)
        if case.key not in places:
            continue
        finished = results[places[case.key]]
        if gains_a_meaning:
            histories = store.read("history")[places[case.key]].tolist()
            numbers += [number for number, history in enumerate(histories) if '"failed solves"' in history]
        if again := sorted({number for number in numbers if finished[number : number + 1].any()}):
            cause = "have a meaning now" if gains_a_meaning else "get one now, as after an outage"
            say(f"Case {places[case.key]} of {job.store} rests on solves without a value, which {cause}. It goes on.")
            finished[again] = False

    plan = Plan(job, manifest, results)
    if len(plan) or manifest != stored or not manifest.is_laid_out:
        run = describe_run(job, accept_edits)
        note_run(manifest, run)
        store.commit(manifest, {"seed": job.seed, **{key: run[key] for key in ("job", "overrides", "versions")}})
    # In this order, so that after a kill the next run finds again what is left to do.
    store.reopen_rows(_to_reopen(store, plan, results, status))
    if outages.set_aside:
        store.solves.write_notes(notes | {"set_aside": outages.set_aside})
    keys = {record.key: place for place, record in enumerate(manifest.cases)}
    store.write_texts(STATEMENTS, {keys[key]: statement for key, statement in review.to_record.items()})
    return plan


def _ended_in_error(
    case: Case, places: Mapping[str, int], errors: np.ndarray, results: np.ndarray, repetitions: int
) -> np.ndarray:
    """By repetition: whether it, or a run that it goes on from, did so and has found no estimate since."""
    ended = errors[[places[key] for key in case.keys if key in places]].any(axis=0)
    if case.key in places:
        ended &= ~results[places[case.key]]
    return np.pad(ended, (0, repetitions))[:repetitions]


def _to_reopen(store: Store, plan: Plan, results: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The rows that are run again, and estimates that no longer hold although this job has fewer repetitions."""
    rows = plan.missing.copy()
    rows[: results.shape[0], : results.shape[1]] |= ~results & (status != "error")
    return store.read("done") & rows
