"""The format of a store. docs/store.md describes it for users."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.errors import InputError

FORMAT_VERSION = 1
MANIFEST_GROUP = "study"
RUN_GROUP = "run"  # the lock, journal, scripts and logs; a group, so that Zarr readers pass over it quietly
JOURNAL_FILE = f"{RUN_GROUP}/journal"
PROGRESS_FILE = f"{RUN_GROUP}/progress.json"
FLAT_KEYS: Any = {"name": "default", "separator": "."}  # no folder per chunk row: clusters ration files
ROW = ("case", "repetition")
METHOD_LABELS = "method_labels"  # among the options of a user's own method: which of them are the method's


@dataclass(frozen=True)
class Variable:
    dtype: Any
    fill: Any
    dims: tuple[str, ...] = ROW
    chunks: tuple[int, ...] = (8, 2048)


VARIABLES = {
    "done": Variable(bool, False),
    "probability": Variable("f8", math.nan),
    "cov": Variable("f8", math.nan),
    "interval_low": Variable("f8", math.nan),
    "interval_high": Variable("f8", math.nan),
    "calls": Variable("i8", 0),
    "gradient_calls": Variable("i8", 0),
    "cost": Variable("f8", math.nan),
    "seconds": Variable("f8", math.nan),
    "status": Variable(str, ""),
    "warnings": Variable(str, ""),
    "calls_per_level": Variable("i8", 0, (*ROW, "level"), (8, 2048, 8)),
    "history": Variable(str, "", chunks=(1, 256)),
    "mode_estimates": Variable(str, "", chunks=(8, 256)),  # as JSON; older stores lack the array, which reads as empty
}
STATISTICS = (
    *("done", "converged", "errors", "warned", "mean", "std_error", "bias", "relRMSE", "relRMSE_low"),
    *("relRMSE_high", "cost", "relEff", "observed_cov", "reported_cov", "coverage", "seconds"),
    *("beta_of_mean", "interval_low", "interval_high", "unchecked"),
)


@dataclass
class CaseRecord:
    key: str
    problem: str
    method: str
    options: dict[str, Any]  # all of them, defaults included
    given: list[str]  # those that a job has set
    code: str  # a digest of the problem's file and the modules beside it
    files: str  # a digest of the other files that the problem names
    origin: str  # what its first values were computed with; accepted edits leave it alone
    reference: float | None
    levels: int
    repetitions: int


@dataclass
class Manifest:
    """What a store holds. It is written in one piece before any array grows, so it is always the truth."""

    seed: int
    cases: list[CaseRecord] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)  # problem files, by digest
    runs: list[dict[str, Any]] = field(default_factory=list)
    is_laid_out: bool = False  # whether the arrays have caught up

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "case": len(self.cases),
            "repetition": max((case.repetitions for case in self.cases), default=0),
            "level": max((case.levels for case in self.cases), default=0),
        }

    def shape(self, variable: Variable) -> tuple[int, ...]:
        sizes = self.sizes
        return tuple(sizes[dim] for dim in variable.dims)

    def labels(self) -> dict[str, np.ndarray]:
        """The coordinates on `case`."""
        columns = {"problem": [case.problem for case in self.cases], "method": [case.method for case in self.cases]}
        for name in dict.fromkeys(name for case in self.cases for name in case.given):
            columns[name] = [case.options.get(name) for case in self.cases]  # type: ignore[misc]
        references = np.array([case.reference for case in self.cases], dtype=float)
        return {name: _column(values) for name, values in columns.items()} | {"reference": references}

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def read_manifest(path: Path) -> Manifest:
    version = _attributes(path).get("format_version")
    fields = _attributes(path / MANIFEST_GROUP)
    if not path.exists():
        raise InputError(f"There is no store at {path}. Check the path, or start the study with `rarehpc run`.")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, but this rarehpc reads up to {FORMAT_VERSION}. Upgrade it.")
    if version is None or "cases" not in fields:
        raise InputError(f"{path} is not a rarehpc store, and is left as it is. Give another path.")
    return Manifest(**fields | {"cases": [CaseRecord(**case) for case in fields["cases"]]})


def _attributes(group: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((group / "zarr.json").read_bytes())["attributes"])
    except PermissionError:
        raise InputError(f"Cannot read {group}: permission denied. Ask its owner for access.") from None
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _column(values: list[Any]) -> np.ndarray:
    """Numbers where possible, with NaN for a case that lacks the option; otherwise text, with ""."""
    kinds = {type(value) for value in values}
    if kinds == {bool} or (kinds == {int} and max(map(abs, values)) < 2**63):
        return np.array(values)
    if kinds <= {int, float, type(None)}:
        return np.array(values, dtype=float)
    texts = ["" if v is None else v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values]
    return np.array(texts, dtype=object)
