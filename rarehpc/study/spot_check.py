"""Whether a g that has no file is still the one that a store was made with, from a solve or two."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, as_json
from rarehpc.cluster.pool import Pool
from rarehpc.engine.dispatch import Dispatcher, Order
from rarehpc.engine.replay import components_of
from rarehpc.engine.tasks import Solve
from rarehpc.errors import InputError, ModelError
from rarehpc.job.cases import EDITION
from rarehpc.job.job import Job
from rarehpc.model.portable import NO_FILE, Model
from rarehpc.store.layout import JOURNAL_FILE, Manifest
from rarehpc.store.solves import HEAD, LEVEL, CaseSolves, G
from rarehpc.study.inheritance import variation_in

TOLERANCE = 1e-6  # of the size of g; a solver's last digits may differ from run to run


@dataclass(frozen=True)
class Spot:
    point: Floats
    level: int
    components: Floats


def changed_function(job: Job, evidence: str) -> InputError:
    return InputError(
        f"The problem has changed since {job.store} was written. {evidence} New results would not fit with the old, "
        "so give another store. If it is the same model after all, pass accept_edits=True."
    )


def checked_function(
    job: Job,
    stored: Manifest,
    results: np.ndarray,
    solves: Mapping[int, CaseSolves],
    notes: Mapping[str, Any],
    accept_edits: bool,
    pool: Callable[[], Pool],
) -> list[dict[str, Any]] | None:
    """Refuses a changed g. Returns the note from which a store that keeps no solves can tell the next time."""
    cases = [case for case in job.cases if not (case.model.has_file or case.edition or case.solves_nothing)]
    note = notes.get("spots")
    if not cases:
        return note
    places = [place for place, one in enumerate(stored.cases) if one.problem == NO_FILE and EDITION not in one.options]
    # A curve's points may have one more variable, so only solves of one kind are used, with the model that made them.
    kept = {place: variation_in(notes["cases"].get(stored.cases[place].key, {})) for place in places if place in solves}
    variation, plain = next(iter(kept.values()), None), cases[0].model.with_variation(None)
    model = plain.with_variation(variation)
    spots = _kept_spots([solves[place] for place in kept if kept[place] == variation], model)
    if not results[places].any() and not (job.store / JOURNAL_FILE).exists():
        note = None
    if not accept_edits:
        _check(spots or _noted_spots(note or []), job, model if spots else plain, pool)
    if spots or all(case.keeps_solves for case in cases):
        return note
    return note if note and not accept_edits else _new_note(plain, pool())


def _kept_spots(cases: Iterable[CaseSolves], model: Model) -> list[Spot]:
    """The first solve, and the one nearest to failure on the finest level that has any."""
    first = nearest = None
    for solves in cases:
        for chunk in solves.values.chunks():
            rows = chunk[np.isfinite(chunk[:, G])]
            if not len(rows):
                continue
            best = rows[np.lexsort([np.abs(rows[:, G]), -rows[:, LEVEL]])[0]]
            first = first or _spot(rows[0], solves, model)
            if nearest is None or (-best[LEVEL], abs(best[G])) < nearest[0]:
                nearest = (-best[LEVEL], abs(best[G])), _spot(best, solves, model)
    return [first, nearest[1]] if first and nearest else []


def _noted_spots(note: list[dict[str, Any]]) -> list[Spot]:
    return [Spot(np.array(one["point"]), one["level"], np.array(one["components"], float)) for one in note]


def _new_note(model: Model, pool: Pool) -> list[dict[str, Any]]:
    """For a study that keeps no solves: two of its own, at fixed points."""
    points, level = np.random.default_rng(0).standard_normal((2, model.shape.dim)), model.shape.finest
    rows = solve_points([(point, level) for point in points], model, pool, tolerant=True)
    return [
        as_json({"point": point, "level": level, "components": row}) for point, row in zip(points, rows, strict=True)
    ]


def _check(spots: list[Spot], job: Job, model: Model, pool: Callable[[], Pool]) -> None:
    spots = [spot for spot in spots if np.isfinite(spot.components).all()]
    if not spots:
        return
    size = np.max([np.abs(spot.components) for spot in spots], axis=0)
    for spot, now in zip(spots, solve_points([(spot.point, spot.level) for spot in spots], model, pool()), strict=True):
        if now.shape != spot.components.shape or not (np.abs(now - spot.components) <= TOLERANCE * size).all():
            before, after = (np.array2string(row.squeeze(), threshold=6) for row in (spot.components, now))
            raise changed_function(job, f"At a point where g was {before}, it is now {after}.")


def _spot(row: Floats, solves: CaseSolves, model: Model) -> Spot:
    level = int(row[LEVEL])
    point = row[len(HEAD) : len(HEAD) + model.shape.dims[level]]
    return Spot(point.copy(), level, components_of(row[None], solves.values)[0].copy())


def solve_points(points: list[tuple[Floats, int]], model: Model, pool: Pool, tolerant: bool = False) -> list[Floats]:
    """A row of components for each."""
    works = [(point, Solve(level, False, tolerant, components=True)) for point, level in points]
    return [values[0] for values in solve_each(works, model, pool)]


def solve_each(works: list[tuple[Floats, Solve]], model: Model, pool: Pool) -> list[Any]:
    """On the workers, since only they may have the solver."""
    dispatcher = Dispatcher(pool, may_work_here=False)
    rows: dict[int, Any] = {}

    def fail(error: ModelError) -> None:
        raise error

    for number, (point, work) in enumerate(works):

        def deliver(_: int, values: Any, __: float, number: int = number) -> None:
            rows[number] = values

        dispatcher.add(Order(model, work, point[None], deliver, fail), 0, 1)
    while len(rows) < len(works):
        dispatcher.step(timeout=0.2)
    return [rows[number] for number in range(len(works))]
