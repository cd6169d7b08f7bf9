"""What a run gives its user."""

import io
import json
import os
import zipfile
from dataclasses import dataclass, field, fields
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, RarehpcError
from rarehpc.estimators.modes import Modes, in_words

_SHOWN_INPUTS = 5
UNCHECKED = "unchecked"  # the status of an answer from the surrogate alone


@dataclass(frozen=True)
class Result:
    """One estimate of a failure probability.

    `cov` and the 95 % `interval` come from this run alone. `cost` weights each call and gradient by its level,
    in finest-level solves. `status` is "converged" or a word for why not, and `warnings` say what to doubt.

    Where the run found failures, `failure_samples` holds them in physical units, one row each, with
    `failure_weights` that sum to one. `design_point` is the most likely failure, approximate unless from
    FORM, and `importance` gives each input's share in failure, largest first. `sensitivity[name]` has the derivatives
    of the probability by that input's "mean" and "std", their standard errors "mean_error" and "std_error", and
    "design_ratio", its design value over its mean, and "input_std". Where there is no derivative they are NaN, and
    "reason" says why.

    Of a problem with limits, `modes[name]` has each limit's own probability, and `modes.governing` names the likeliest.
    `units` are the problem's.

    `course` has rows of the cost so far, the estimate then, and its interval's ends. `predictions`, of a run that
    learns, has rows of g as it was predicted and as it was then solved.
    """

    method: str
    probability: float
    cov: float
    interval: tuple[float, float]
    calls_per_level: tuple[int, ...]
    gradient_calls: int
    cost: float
    status: str
    warnings: tuple[str, ...]
    history: list[dict[str, Any]] = field(repr=False)
    seed: int | None = None
    failure_samples: Floats | None = field(default=None, repr=False, compare=False)
    failure_weights: Floats | None = field(default=None, repr=False, compare=False)
    design_point: dict[str, float] | None = field(default=None, repr=False)
    importance: dict[str, float] | None = field(default=None, repr=False)
    sensitivity: dict[str, dict[str, Any]] | None = field(default=None, repr=False, compare=False)
    course: Floats | None = field(default=None, repr=False, compare=False)
    predictions: Floats | None = field(default=None, repr=False, compare=False)
    modes: Modes = field(default_factory=Modes, repr=False, compare=False)
    units: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def beta(self) -> float:
        """The reliability index, -Phi^-1(probability)."""
        return -float(ndtri(self.probability))

    @property
    def calls(self) -> int:
        return sum(self.calls_per_level)

    def __str__(self) -> str:
        return "\n".join(f"{name:<12} {text}" for name, text in self._lines())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">'
        rows = (f"<tr><th>{escape(name)}</th>{cell}{escape(text)}</td></tr>" for name, text in self._lines())
        return f"<table>{''.join(rows)}</table>"

    def _lines(self) -> list[tuple[str, str]]:
        calls = str(self.calls)
        if len(self.calls_per_level) > 1:
            calls += f" (by level: {', '.join(map(str, self.calls_per_level))})"
        if self.gradient_calls:
            calls += f", {self.gradient_calls} gradients"
        leading = list((self.importance or {}).items())[:_SHOWN_INPUTS]
        design = self.design_point or {}
        point = {name: with_unit(f"{design[name]:.4g}", self.units.get(name)) for name, _ in leading if name in design}
        doubt = ", only predicted" if self.status == UNCHECKED else ""
        low, high = self.interval
        error = "only a guide" if self.status == UNCHECKED else f"CoV {self.cov:.3g}"
        lines = [
            ("method", self.method if self.seed is None else f"{self.method}, seed {self.seed}"),
            ("status", self.status),
            ("probability", f"{self.probability:.4g} (beta {self.beta:.3f}){doubt}"),
            ("95 % within", f"{low:.4g} to {high:.4g} ({error})" if self.cov >= 0 else ""),
            *self._mode_lines(),
            ("calls", calls),
            ("cost", f"{self.cost:.0f} finest-level solves"),
            ("driven by", ", ".join(f"{name} {share:.0%}" for name, share in leading)),
            ("fails near", ", ".join(f"{name} = {value}" for name, value in point.items())),
            *(("warning", warning) for warning in self.warnings),
        ]
        return [(name, text) for name, text in lines if text]

    def _mode_lines(self) -> list[tuple[str, str]]:
        if len(self.modes) < 2 or not any(mode.probability >= 0 or mode.is_bound for mode in self.modes.values()):
            return []
        width = max(map(len, self.modes))
        lines = [("mode", f"{name:<{width}}  {mode}") for name, mode in self.modes.items()]
        return [("governed by", in_words(self.modes.governing)), *lines]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values."""
        figures = ["probability", "beta", "cov", "interval", "calls", "calls_per_level", "gradient_calls", "cost"]
        names = [
            "method",
            "seed",
            *figures,
            "status",
            "warnings",
            "design_point",
            "importance",
            "sensitivity",
            "units",
            "history",
        ]
        return {name: getattr(self, name) for name in names} | {"modes": self.modes.to_dict()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, samples included, as one file in NumPy's .npz format. `Result.load` reads it."""
        try:
            Path(path).expanduser().write_bytes(as_bytes(self))
        except OSError as error:
            raise RarehpcError(f"Cannot write {path}: {error.strerror}. Give another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """A result that `save` wrote. No code in the file is run."""
        try:
            with Path(path).expanduser().open("rb") as file, np.load(file, allow_pickle=False) as saved:
                values = json.loads(saved["fields"].tobytes()) | {name: saved[name] for name in saved}
            values |= {name: tuple(values[name]) for name in ("interval", "calls_per_level", "warnings")}
            values["modes"] = Modes.from_dict(values.get("modes", {}))
            return cls(**{one.name: values[one.name] for one in fields(cls) if one.name in values})
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is not a whole result. Give a file that Result.save wrote.") from None


def with_unit(figure: str, unit: str | None) -> str:
    return f"{figure} {unit}" if unit else figure


def as_bytes(result: Result) -> bytes:
    values = {one.name: getattr(result, one.name) for one in fields(result)} | {"modes": result.modes.to_dict()}
    arrays: dict[str, Any] = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in values.items() if name not in arrays}
    text = json.dumps(plain, default=lambda number: number.tolist())
    np.savez(file := io.BytesIO(), fields=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()
