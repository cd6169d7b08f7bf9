"""The cases of a sweep: one problem setting with one method setting each."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rarehpc.errors import InputError
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.memory import check_fits
from rarehpc.estimators.methods import BUILT_IN, QUESTIONS, YIELDING_OPTIONS, Method, find_method, find_question
from rarehpc.estimators.protocol import Past, Solves
from rarehpc.estimators.questions.options import Question
from rarehpc.job.own_methods import own_method_digest
from rarehpc.job.text import is_written_out
from rarehpc.model.loading import WRITTEN_OUT, Origin, build, find_problem
from rarehpc.model.portable import Model
from rarehpc.model.problem import Problem
from rarehpc.store.layout import METHOD_LABELS, STATISTICS, VARIABLES, CaseRecord
from rarehpc.validation import Settings

if TYPE_CHECKING:
    from rarehpc.job.known import Known

MOST_CASES = 10_000
METHOD_DIGEST = "method_digest"  # the label that tells the editions of a user's own method apart
EDITION = "problem_edition"  # the label with its number
EDITION_LABELS = ("limits_", "inputs_", "units_", "problem_")  # how those start
_MOST_LABELS_OF_A_TABLE = 100
_GOAL_OPTIONS = ("max_calls", "rel_error")
_TAKEN_NAMES = {
    "case",
    "repetition",
    "level",
    "problem",
    "method",
    "reference",
    "run",
    "study",
    "solves",
    *VARIABLES,
    *STATISTICS,
}


@dataclass(frozen=True)
class Earlier:
    """A case of the store that another goes on from, and the goal that it had."""

    key: str
    goal: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Inherited:
    """The solves of other cases of the store that a run learns from, and how many rows each had then."""

    rows: tuple[tuple[str, int], ...] = ()
    solves: tuple[Solves, ...] = ()
    left_out: tuple[str, ...] = ()  # for each reason, words such as "12 of another solver"


@dataclass(frozen=True, eq=False)
class Edition:
    """Which problem with limits a case is of, among those of a store that have the same options."""

    number: int
    solvers: list[str]  # what the store knows that of each level by
    labels: dict[str, Any]  # its limits, inputs and so on, in words
    telling: list[str]  # the labels that tell it from the others


@dataclass(frozen=True, eq=False)
class Case:
    model: Model
    method: Method
    keep_solves: bool | None = None
    known: "Known | None" = None
    seed: int | None = None  # of a single estimate; a study's cases have the seed of their store
    earlier: tuple[Earlier, ...] = ()  # oldest first
    inherited: Inherited = Inherited()
    method_digest: str | None = None  # of its code, if a user has added the method
    edition: Edition | None = None  # once a store has told

    @property
    def origin(self) -> Origin:
        return self.model.origin

    @cached_property
    def learns(self) -> bool:
        return self.method.learns(self.model.shape)

    @property
    def keeps_solves(self) -> bool:
        if self.keep_solves is not None:
            return self.keep_solves
        # A solver that takes many points at once is likely cheap, and may be asked for millions.
        is_costly = self.model.has_solver and not getattr(self.model.plain.levels[-1].g, "vectorized", False)
        return self.learns or is_costly

    @property
    def solves_nothing(self) -> bool:
        return self.method.options.max_calls == 0

    @property
    def goal(self) -> dict[str, Any]:
        """The options that say only how far a run goes."""
        return {name: value for name, value in self.method.options if name in _GOAL_OPTIONS}

    @cached_property
    def past(self) -> Past:
        goals = tuple(self.method.options.model_copy(update=earlier.goal) for earlier in self.earlier)
        if isinstance(self.method.options, AutoOptions):  # a smaller budget must not change the default of `learn`
            goals = tuple(goal.model_copy(update={"learn": self.learns}) for goal in goals)
        inherited = () if self.edition else self.inherited.solves
        if self.known is None:
            return Past(goals, inherited)
        return Past(goals, (*self.known.solves, *inherited), warnings=self.known.warnings)

    def past_of(self, repetition: int) -> Past:
        """Only the first learns from its solver's other solves, so that any that are added later are independent."""
        if repetition or not (self.edition and self.inherited.solves):
            return self.past
        return replace(self.past, known=(*self.past.known, *self.inherited.solves))

    @property
    def is_question(self) -> bool:
        return isinstance(self.method.options, Question)

    @property
    def setting(self) -> str:
        """What it shares with all cases of the same problem and problem's options."""
        return _digest_of([self._problem_key, self.problem_options])

    @property
    def _problem_key(self) -> str | int:
        """An edition is the same under any name of its file."""
        return self.origin.recipe.name if self.edition is None else self.edition.number

    @property
    def problem_options(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        return _changed(self.origin.settings)

    @property
    def has_options(self) -> bool:
        """Whether the problem takes any."""
        return bool(_plain(self.origin.settings))

    @cached_property
    def key(self) -> str:
        """Of what differs from the defaults, so that spelling one out, or a new option, makes no new case."""
        method = self._changed_options()
        if self.learns:  # by what it does, not by what was written: rows with and without learning never share a case
            method["learn"] = True
        key = self._digest(method | self._further_labels())
        return key if self.method_digest is None else f"{key}-{self.method_digest}"

    @property
    def keys(self) -> list[str]:
        """Of the cases that it goes on from, oldest first, and its own."""
        return [*(earlier.key for earlier in self.earlier), self.key]

    @property
    def stream_key(self) -> str:
        """What its random numbers depend on. An edit of a user's method leaves them as they are."""
        return self.keys[0].partition("-")[0]

    @property
    def family(self) -> str:
        """What it shares with the cases that it could go on from."""
        options = {name: value for name, value in self._changed_options().items() if name not in _GOAL_OPTIONS}
        return self._digest(options | {"seed": self.seed})

    def with_learning(self, learn: bool) -> "Case":
        """With that as the default of `learn`, if the job leaves it to its default."""
        options = self.method.options
        if not isinstance(options, AutoOptions) or options.learn is not None:
            return self
        chosen = type(options).model_construct(options.model_fields_set, **dict(options) | {"learn": learn})
        return replace(self, method=replace(self.method, options=chosen))

    def without_learning(self) -> "Case":
        """As a version that could not learn ran it."""
        return self.with_learning(False)

    def knowing(self, read: Callable[[Question | None], "Known"]) -> "Case":
        """Known solves make `auto` learn. They are of no use to a case that does not."""
        learning, options = self.with_learning(True), self.method.options
        if not learning.learns:
            return self
        return replace(learning, known=read(options if isinstance(options, Question) else None))

    def _changed_options(self) -> dict[str, Any]:
        options = self.method.options
        changed = _changed(options)
        if isinstance(options, AutoOptions):
            changed.pop("learn", None)
            if options.surrogate is not None:  # what it is counts, and not the name that it was given by
                changed["surrogate"] = options.surrogate.digest
        return changed

    def _further_labels(self) -> dict[str, Any]:
        labels = {"estimate_seed": self.seed, "known_solves": self.known and self.known.digest}
        return {name: value for name, value in labels.items() if value is not None}

    def _digest(self, method: dict[str, Any]) -> str:
        # Tables within an option keep their order: that of a formula's inputs says which variable is which.
        return _digest_of([self._problem_key, self.problem_options, self.method.name, method])

    def record(self, repetitions: int) -> CaseRecord:
        recipe, settings = self.origin.recipe, self.origin.settings
        labels = {name: _labels(name, value) for name, value in _plain(settings).items()}
        options = {label: value for group in labels.values() for label, value in group.items()}
        of_method = _plain(self.method.options)
        if isinstance(self.method.options, AutoOptions):
            of_method["learn"] = self.learns
        method_labels = {name: f"method_{name}" if name in {*options, *_TAKEN_NAMES} else name for name in of_method}
        options |= {method_labels[name]: value for name, value in of_method.items()} | self._further_labels()
        if self.method_digest is not None:
            options |= {METHOD_DIGEST: self.method_digest, METHOD_LABELS: [*method_labels.values(), METHOD_DIGEST]}
        given = [
            *(label for name in recipe.options for label in labels[name]),
            *(label for name, label in method_labels.items() if name in self.method.options.model_fields_set),
            *self._further_labels(),
            *options.keys() & {METHOD_DIGEST},
        ]
        if self.edition is not None:
            options = {_label(name): value for name, value in self.edition.labels.items()} | options
            given += map(_label, self.edition.telling)
        reference = None if self.is_question else self.model.problem.reference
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


def expand(
    problem: Mapping[str, Any],
    methods: Sequence[Mapping[str, Any]],
    folder: Path,
    known: Any = None,
    questions: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[Case]:
    """Every combination of the listed values, each once. With `questions`, the cases ask those."""
    if is_written_out(problem):
        problem = {"name": WRITTEN_OUT, **problem}
    count = _count(problem, "problem") * sum(_count(table, "method") for table in methods)
    if count > MOST_CASES:
        raise InputError(
            f"The sweep has {count:,} cases; the limit is {MOST_CASES:,}. Shorten a list, or split the job."
        )
    chosen = [find_method(_pop_name(one, "method"), one, folder) for table in methods for one in sweep(table)]
    if questions:
        chosen = [method for name, table in questions.items() for method in _asking(name, table, chosen)]
    models = [Model(_problem_of(one, folder)) for one in sweep(problem)]
    if sum(not model.has_file for model in models) > 1:
        raise InputError("problem: a store tells Problems apart by their files. Give one, or define them in files.")
    if known is not None and len(models) > 1:
        raise InputError("known: those solves are of one model, but the job sweeps [problem]. Split the job.")
    for model, method in itertools.product(models, chosen):
        check_fits(method, model.shape)
    distinct: dict[str, Case] = {}
    for case in with_known([new_case(model, method) for model in models for method in chosen], known, folder):
        distinct.setdefault(case.key, case)
    return list(distinct.values())


def new_case(model: Model, method: Method, **fields: Any) -> Case:
    variation = method.options.variation if isinstance(method.options, Question) else None
    return Case(model.with_variation(variation), method, method_digest=own_method_digest(method), **fields)


def _asking(name: str, table: Mapping[str, Any], methods: list[Method]) -> list[Method]:
    """A list of targets is swept."""
    if others := [method.name for method in methods if method.name != "auto"]:
        raise InputError(
            f'[{name.replace("-", "_")}] works with the method "auto", not {others[0]}. Use that, or no [[method]].'
        )
    targets = {key: value for key, value in table.items() if key in ("beta", "probability")}
    _count(targets, name)
    return [
        find_question(name, {**table, **target}, method.options.model_dump(exclude_unset=True))
        for target in sweep(targets)
        for method in methods
    ]


def _digest_of(definition: list[Any]) -> str:
    return hashlib.sha256(json.dumps(definition).encode()).hexdigest()[:16]


def with_known(cases: list[Case], source: Any, folder: Path) -> list[Case]:
    """`cases` are of one problem, and `source` is what the user gave as `known`."""
    if source is None:
        return cases
    if not any(case.with_learning(True).learns for case in cases):
        raise InputError('known: only the method "auto" learns from solves. Use it, without learn = false.')
    from rarehpc.job.known import read_known  # it brings in Zarr, which a plain estimate does without

    read = cache(partial(read_known, source, cases[0].model.plain, folder))
    return [case.knowing(read) for case in cases]


def _problem_of(table: dict[str, Any], folder: Path) -> Problem:
    if not isinstance(table.get("name"), Problem):
        return build(find_problem(_pop_name(table, "problem"), table, folder))
    problem: Problem = table.pop("name")
    if table:
        raise InputError(f"problem: a Problem is built already, and takes no options. Remove {', '.join(table)}.")
    return problem


def sweep(table: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Lists are swept in the tables within `table` too. The last list varies fastest."""
    options = [
        [one for choice in _choices(table, key) for one in (sweep(choice) if isinstance(choice, dict) else [choice])]
        for key in table
    ]
    for values in itertools.product(*options):
        yield dict(zip(table, values, strict=True))


def _choices(table: Mapping[str, Any], key: str) -> list[Any]:
    value = table[key]
    if not isinstance(value, list):
        return [value]
    is_matrix = all(isinstance(row, list) and not any(isinstance(entry, list) for entry in row) for row in value)
    # Only beside a formula: a problem file may have an option `system` of its own, to sweep.
    takes_matrix = key == "correlation" or (key in ("rank_correlation", "system") and is_written_out(table))
    return [value] if takes_matrix and is_matrix else value


def _count(table: Mapping[str, Any], where: str) -> int:
    for key, value in table.items():
        if isinstance(value, list) and not value:
            raise InputError(f"{where}: {key} = [] leaves no case to run. List at least one value.")
    return math.prod(
        sum(_count(choice, f"{where}.{key}") if isinstance(choice, dict) else 1 for choice in _choices(table, key))
        for key in table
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
    of_methods = {
        name for key, method in BUILT_IN.items() if key not in QUESTIONS for name in method.options.model_fields
    }
    is_taken = option in _TAKEN_NAMES or option in of_methods - YIELDING_OPTIONS
    safe = re.sub(r"\W", "_", option)
    return f"problem_{safe}" if is_taken or safe.startswith("_") else safe
