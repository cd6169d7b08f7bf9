"""The cases of a sweep: one problem setting with one method setting each."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rarehpc.errors import InputError
from rarehpc.estimators.memory import check_fits
from rarehpc.estimators.methods import METHODS, YIELDING_OPTIONS, Method, find_method
from rarehpc.estimators.methods.auto.options import AutoOptions
from rarehpc.model.loading import Origin, build, find_problem, origin_of
from rarehpc.model.portable import Model
from rarehpc.store.layout import STATISTICS, VARIABLES, CaseRecord
from rarehpc.validation import Settings

MOST_CASES = 10_000
_MOST_LABELS_OF_A_TABLE = 100
_TAKEN_NAMES = {
    "case",
    "repetition",
    "level",
    "problem",
    "method",
    "reference",
    "run",
    "study",
    *VARIABLES,
    *STATISTICS,
}


@dataclass(frozen=True, eq=False)
class Case:
    model: Model
    method: Method

    @property
    def origin(self) -> Origin:
        origin = origin_of(self.model.problem)
        assert origin is not None
        return origin

    @cached_property
    def key(self) -> str:
        """Of what differs from the defaults, so that spelling one out, or a new option, makes no new case."""
        problem, method = _changed(self.origin.settings), _changed(self.method.options)
        if isinstance(self.method.options, AutoOptions):
            # By what it does, not by what was written: rows with and without learning never share a case.
            method = {name: value for name, value in method.items() if name != "learn"}
            if self.method.learns(self.model.shape):
                method["learn"] = True
        # Tables within an option keep their order: that of a formula's inputs says which variable is which.
        definition = json.dumps([self.origin.recipe.name, problem, self.method.name, method])
        return hashlib.sha256(definition.encode()).hexdigest()[:16]

    def without_learning(self) -> "Case":
        """As a version that could not learn ran it, if the job leaves `learn` to its default."""
        options = self.method.options
        if not isinstance(options, AutoOptions) or options.learn is not None:
            return self
        plain = AutoOptions.model_construct(options.model_fields_set, **dict(options) | {"learn": False})
        return Case(self.model, Method(self.method.name, plain))

    def record(self, repetitions: int) -> CaseRecord:
        recipe, settings = self.origin.recipe, self.origin.settings
        labels = {name: _labels(name, value) for name, value in _plain(settings).items()}
        options = {label: value for group in labels.values() for label, value in group.items()}
        of_method = _plain(self.method.options)
        if isinstance(self.method.options, AutoOptions):
            of_method["learn"] = self.method.learns(self.model.shape)
        method_labels = {name: f"method_{name}" if name in options else name for name in of_method}
        options |= {method_labels[name]: value for name, value in of_method.items()}
        given = [
            *(label for name in recipe.options for label in labels[name]),
            *(label for name, label in method_labels.items() if name in self.method.options.model_fields_set),
        ]
        reference = self.model.problem.reference
        return CaseRecord(
            key=self.key,
            problem=recipe.name,
            method=self.method.name,
            options=options,
            given=given,
            code=recipe.digest,
            files=self.origin.files_digest,
            origin=recipe.digest + self.origin.files_digest,
            reference=None if reference is None else float(reference),
            levels=len(self.model.shape.dims),
            repetitions=repetitions,
        )


def expand(problem: Mapping[str, Any], methods: Sequence[Mapping[str, Any]], folder: Path) -> list[Case]:
    """Every combination of the listed values, each once."""
    if "formula" in problem and "name" not in problem:
        problem = {"name": "formula", **problem}
    count = _count(problem, "problem") * sum(_count(table, "method") for table in methods)
    if count > MOST_CASES:
        raise InputError(
            f"The sweep has {count:,} cases; the limit is {MOST_CASES:,}. Shorten a list, or split the job."
        )
    chosen = [find_method(_pop_name(one, "method"), one) for table in methods for one in sweep(table)]
    models = [Model(build(find_problem(_pop_name(one, "problem"), one, folder))) for one in sweep(problem)]
    cases: dict[str, Case] = {}
    for model, method in itertools.product(models, chosen):
        check_fits(method, model.shape)
        case = Case(model, method)
        cases.setdefault(case.key, case)
    return list(cases.values())


def sweep(table: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Lists are swept in the tables within `table` too. The last list varies fastest."""
    options = [
        [one for choice in _choices(key, value) for one in (sweep(choice) if isinstance(choice, dict) else [choice])]
        for key, value in table.items()
    ]
    for values in itertools.product(*options):
        yield dict(zip(table, values, strict=True))


def _choices(key: str, value: Any) -> list[Any]:
    if not isinstance(value, list):
        return [value]
    is_matrix = all(isinstance(row, list) and not any(isinstance(entry, list) for entry in row) for row in value)
    return [value] if key == "correlation" and is_matrix else value


def _count(table: Mapping[str, Any], where: str) -> int:
    for key, value in table.items():
        if isinstance(value, list) and not value:
            raise InputError(f"{where}: {key} = [] leaves no case to run. List at least one value.")
    return math.prod(
        sum(_count(choice, f"{where}.{key}") if isinstance(choice, dict) else 1 for choice in _choices(key, value))
        for key, value in table.items()
    )


def _pop_name(table: dict[str, Any], where: str) -> str:
    if "name" not in table:
        raise InputError(f'{where}: name is missing. Add name = "..."; `rarehpc list` shows the built-in ones.')
    return str(table.pop("name"))


def _plain(settings: Settings) -> dict[str, Any]:
    return dict(json.loads(settings.model_dump_json(by_alias=True, fallback=_describe, warnings=False)))


def _describe(value: Any) -> Any:
    """A default that JSON cannot hold, without the address that differs from run to run."""
    return value.tolist() if hasattr(value, "tolist") else re.sub(r" at 0x\w+", "", repr(value))


def _changed(settings: Settings) -> dict[str, Any]:
    defaults = _plain(type(settings).model_construct())
    values = _plain(settings)
    return {name: values[name] for name in sorted(values) if name not in defaults or defaults[name] != values[name]}


def _labels(option: str, value: Any) -> dict[str, Any]:
    """A table has a label for each entry, so that one that is swept can be selected and plotted."""
    entries = dict(_entries(option, value))
    labels = {_label(name): entry for name, entry in entries.items()}
    return labels if len(labels) == len(entries) <= _MOST_LABELS_OF_A_TABLE else {_label(option): value}


def _entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not (isinstance(value, dict) and value):
        yield name, value
        return
    for key, entry in value.items():
        yield from _entries(f"{name}.{key}", entry)


def _label(option: str) -> str:
    """The name of a problem's option in a store, where it stands beside variables and methods' options."""
    of_methods = {name for method in METHODS.values() for name in method.options.model_fields}
    is_taken = option in _TAKEN_NAMES or option in of_methods - YIELDING_OPTIONS
    safe = re.sub(r"\W", "_", option)
    return f"problem_{safe}" if is_taken or safe.startswith("_") else safe
