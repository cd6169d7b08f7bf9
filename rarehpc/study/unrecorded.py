"""Telling whether a problem has changed in a store that recorded no statement, as up to fb9a4be.

Such a store holds the text of the problem's file or an outline of a script's inputs, the report's details of a case
whose first repetition is done, and perhaps kept solves. The stored text is never run.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from rarehpc.arrays import as_json
from rarehpc.connectors.connector import NAN_VALUES
from rarehpc.errors import InputError
from rarehpc.inputs.inputs import NamedInputs
from rarehpc.inputs.variation import Variation
from rarehpc.model.description import describe_problem
from rarehpc.model.editions import have_same_g
from rarehpc.model.input_record import dependence_change, in_words, names_change
from rarehpc.model.portable import Model
from rarehpc.model.problem import inputs_of
from rarehpc.model.rounding import are_close, read_alike
from rarehpc.model.source_edits import differ_only_in_g, written_values
from rarehpc.model.statement import MEANINGS, Comparison, canonical_rule, meanings_of, setting_change
from rarehpc.store.case_texts import DETAILS, read_case_texts
from rarehpc.store.layout import CaseRecord, Manifest
from rarehpc.store.reading import read_variable
from rarehpc.store.solves import CaseSolves, read_notes, read_solves
from rarehpc.study.inheritance import variation_in
from rarehpc.study.kept_check import kept_changes, kept_stand_ins, stand_in_changes

_SIX_DIGITS = 2e-5
_SAID_UNDER_BOUND = ("They count as failures", "their weight is unknown")  # in the warnings of those versions


class Unrecorded:
    """Reads the store only once a case needs it."""

    def __init__(self, root: zarr.Group, stored: Manifest, results: np.ndarray) -> None:
        self._root, self._stored, self._results = root, stored, results

    def compare(self, place: int, model: Model) -> Comparison:
        record = self._stored.cases[place]
        solves = self._solves.get(place)
        return _OldCase(
            model,
            record,
            self._stored.sources.get(record.code, ""),
            self._details.get(place),
            solves if solves is not None and len(solves.values) else None,
            variation_in(self._notes.get(record.key, {})),
            self._warnings[place][self._results[place]].tolist(),
        ).compare()

    @cached_property
    def _solves(self) -> dict[int, CaseSolves]:
        return read_solves(self._root)

    @cached_property
    def _notes(self) -> dict[str, Any]:
        return dict(read_notes(self._root).get("cases", {}))

    @cached_property
    def _details(self) -> dict[int, dict[str, Any]]:
        return read_case_texts(self._root, DETAILS, range(len(self._stored.cases)))

    @cached_property
    def _warnings(self) -> np.ndarray:
        return read_variable(self._root, self._stored, "warnings")


@dataclass(frozen=True)
class _OldCase:
    model: Model  # as it is now
    record: CaseRecord
    source: str
    details: dict[str, Any] | None
    solves: CaseSolves | None
    variation: Variation | None
    warnings: list[str]  # of each row with an estimate

    def compare(self) -> Comparison:
        changes = list(self._detail_changes()) or self._outline_changes() or self._solve_changes()
        if self._has_same_text:
            return Comparison(changes)
        changes += self._meaning_changes()
        met_none = not any("gave no value" in text for text in self.warnings) and not np.isnan(self._stand_ins).any()
        was_bound = any(map(self._says_bound, self.warnings))
        return Comparison(changes, bool(self._meanings) and not met_none and not was_bound, self._doubt())

    @cached_property
    def _has_same_helpers(self) -> bool:
        return replace(self.model.origin.recipe, source=self.source.encode()).digest == self.record.code

    @cached_property
    def _has_same_text(self) -> bool:
        """Apart from g."""
        origin, record = self.model.origin, self.record
        if not self.model.has_file or origin.files_digest != record.files:
            return False
        if have_same_g(record.problem, record.code, origin.recipe.digest):
            return True
        return self._has_same_helpers and differ_only_in_g(self.source, origin.recipe.source.decode(errors="replace"))

    @cached_property
    def _meanings(self) -> set[str]:
        return {meaning for name in MEANINGS for meaning in meanings_of(self.model.plain, name)} - {"raise"}

    @cached_property
    def _stand_ins(self) -> list[float]:
        return [] if self.solves is None else [one.value for one in kept_stand_ins(self.solves)]

    @cached_property
    def _written_meanings(self) -> dict[str, set[str]] | None:
        written = {name: written_values(self.source, name) for name in MEANINGS}
        if not (self.model.has_file and self._has_same_helpers) or None in written.values():
            return None
        return {name: (values or set()) - {"raise"} for name, values in written.items()}

    def _detail_changes(self) -> Iterator[str]:
        if self.details is None:
            return
        old, new = self.details, as_json(describe_problem(self.model.plain))
        names = [[row["name"] for row in one["inputs"]] for one in (old, new)]
        if names[0] != names[1]:
            yield names_change(*names)
            return
        # Under the same text, other words come from another version of a library.
        words_count = not self._has_same_text
        for before, now in zip(old["inputs"], new["inputs"], strict=True):
            has_same_kind = read_alike(before["kind"], now["kind"], _SIX_DIGITS)
            if not _have_same_figures(before, now) or (words_count and not has_same_kind):
                yield f"The input {now['name']} was {in_words(before)}, and is now {in_words(now)}."
        if canonical_rule(old["system"]) != canonical_rule(new["system"]):
            yield setting_change("system", old["system"], new["system"])
        if not words_count:
            return
        links = [" ".join(sorted(one["dependence"])) for one in (old, new)]
        if not read_alike(links[0], links[1], _SIX_DIGITS):
            yield dependence_change(old["dependence"], new["dependence"])
        formulas = [one["limit_state"] if one["is_formula"] else None for one in (old, new)]
        if not read_alike(formulas[0] or "", formulas[1] or ""):
            yield setting_change("The formula", *formulas)

    def _outline_changes(self) -> list[str]:
        if self.model.has_file:
            return []
        pairs = zip(self.source.splitlines(), self.model.origin.recipe.source.decode().splitlines(), strict=False)
        changed = [(old, new) for old, new in pairs if not read_alike(old, new, _SIX_DIGITS)]
        return [f"An outline of it had the line {old!r}, which is now {new!r}." for old, new in changed[:1]]

    def _solve_changes(self) -> list[str]:
        if self.variation is None and self.record.method not in ("curve", "solve-for"):
            levels = len(self.model.shape.dims)
            if levels != self.record.levels:
                return [setting_change("The number of levels", self.record.levels, levels)]
        if self.solves is None:
            return []
        try:
            return kept_changes(self.solves, self.model.with_variation(self.variation))
        except InputError as error:
            return [f"The question that it holds can no longer be asked: {error}"]

    def _meaning_changes(self) -> list[str]:
        changes = [
            setting_change(name, min(written), min(now))
            for name, written in (self._written_meanings or {}).items()
            if written and not written & (now := meanings_of(self.model.plain, name))
        ]
        if not changes and any(map(self._says_bound, self.warnings)) and "bound" not in self._meanings:
            changes = ['Solves without a value were bounded ("bound"), and no longer are.']
        if changes or self.solves is None:
            return changes
        has_failures_for_them = NAN_VALUES["fail"] in self._stand_ins and self.warnings
        if has_failures_for_them and self._meanings == {"bound"} and not any(map(self._says_bound, self.warnings)):
            return ['Solves without a value counted as failures ("fail"), and are now bounded ("bound").']
        return stand_in_changes(self.solves, self.model.with_variation(self.variation), self._meanings)

    def _doubt(self) -> str:
        """What nothing in the store could have shown."""
        has_file, inputs = self.model.has_file, inputs_of(self.model.plain)
        restore = " Or put back the file's old text, which the store's report shows." if has_file else ""
        if self.solves is None or self.warnings:
            has_values = self.solves is not None or not (has_file or inputs.stepped)  # a script has its outline
            is_vague = self.details is None or (not has_values and any(map(_is_vague, self.details["inputs"])))
            if is_vague and (has_file or isinstance(inputs, NamedInputs)):
                return f"its inputs may differ.{restore}"
        elif has_file and isinstance(inputs, NamedInputs) and inputs.width > len(inputs.parts):
            return f"its random field may differ.{restore}"
        is_meaning_known = self.solves is not None or self._written_meanings is not None
        if not is_meaning_known and (has_file or self._meanings - {"bound"}):
            return f"on_nan or on_error may differ.{restore}"
        return ""

    @staticmethod
    def _says_bound(warnings: str) -> bool:
        return any(words in warnings for words in _SAID_UNDER_BOUND)


def _have_same_figures(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """One that either version could not compute says nothing."""
    spread = old.get("std") or 0.0
    names = [name for name in ("mean", "std", "low", "high") if None not in (old.get(name), new.get(name))]
    return all(are_close(old[name], new[name], 1e-9, 1e-6 * spread) for name in names)


def _is_vague(row: dict[str, Any]) -> bool:
    return not row["kind"] or "a function of earlier inputs" in row["kind"]
