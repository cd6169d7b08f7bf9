"""The map from standard normal to physical inputs as plain data, and what differs between two such records."""

import copy
import math
from collections.abc import Iterable, Iterator

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.inputs.conditional import Conditional
from rarehpc.inputs.description import describe_dependence, describe_input
from rarehpc.inputs.inputs import Inputs, NamedInputs
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.random_field import RandomField
from rarehpc.model.marginal_record import Record, marginal_difference, record_marginal
from rarehpc.model.rounding import are_close, read_alike

_OF_SCORES = 1e-5  # they come from root finding and from eigenvectors
_NUMBERS_AT_ONCE = 2**22
_LONGEST_TEXT = 300


def record_inputs(inputs: Inputs) -> Record:
    """Unnamed standard normal inputs need no more than their number, which the level has."""
    if not isinstance(inputs, NamedInputs):
        return {"parts": {}, "scores": {}, "dependence": []}
    parts = {name: record_part(part) for name, part in inputs.parts.items()}
    for name, values in _conditional_values(inputs).items():
        parts[name]["values"] = values
    return {"parts": parts, "scores": _dependent_scores(inputs), "dependence": describe_dependence(inputs)}


def record_part(part: float | Marginal | Conditional | RandomField) -> Record:
    if isinstance(part, float):
        return {"kind": "constant", "text": f"{part:.15g}", "value": part}
    text = in_words(describe_input(part))
    if isinstance(part, Marginal):
        return {"kind": "marginal", "text": text, "marginal": record_marginal(part)}
    if isinstance(part, Conditional):
        formulas = {key: value for key, value in part.parameters.items() if isinstance(value, str)}
        return {"kind": "conditional", "text": text, "formulas": formulas}
    record = {"kind": "field", "text": text, "size": [len(part), part.terms], "values": _field_values(part)}
    return record | {"marginal": part.marginal and record_marginal(part.marginal)}


def in_words(described: Record) -> str:
    """Of a row of `describe_inputs`."""
    if described["kind"] == "constant":
        return f"{described['mean']:.15g}"
    known = [name for name in ("mean", "std") if described.get(name) is not None and np.isfinite(described[name])]
    moments = ", ".join(f"{name} {described[name]:.6g}" for name in known)
    return shortened(described["kind"]) + (f" ({moments})" if moments else "")


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."


def input_changes(old: Record, new: Record) -> list[str]:
    if list(old["parts"]) != list(new["parts"]):
        return [names_change(old["parts"], new["parts"])]
    found = dict(part_changes(old["parts"], new["parts"]))
    # A conditional input's values, and the scores behind a Pearson correlation, move with the other inputs.
    own = [change for name, change in found.items() if _is_own_change(old["parts"][name], new["parts"][name])]
    changes = own or list(found.values())
    scores = old["scores"], new["scores"]
    moved = [
        name for name in old["parts"] if not are_close(scores[0].get(name, []), scores[1].get(name, []), 0, _OF_SCORES)
    ]
    if moved and old["dependence"] != new["dependence"]:
        return [*changes, dependence_change(old["dependence"], new["dependence"])]
    return changes or [f"The dependence of {name} on the other inputs differs." for name in moved[:1]]


def part_changes(old: Record, new: Record) -> Iterator[tuple[str, str]]:
    """Each name whose input differs, with a sentence on how."""
    for name, before in old.items():
        if (detail := _part_difference(before, new[name])) is None:
            continue
        if before["text"] != new[name]["text"]:
            yield name, f"The input {name} was {before['text']}, and is now {new[name]['text']}."
        else:
            yield name, f"The input {name} differs: {detail or 'it takes other values than before'}."


def names_change(old: Iterable[str], new: Iterable[str]) -> str:
    before, now = (shortened(", ".join(names)) or "standard normal" for names in (old, new))
    return f"The inputs were {before}, and are now {now}."


def dependence_change(old: list[str], new: list[str]) -> str:
    before, now = (
        shortened("; ".join(line for line in lines if line not in others)) for lines, others in ((old, new), (new, old))
    )
    return f"The dependence of the inputs was [{before or 'none'}], and is now [{now or 'none'}]."


def _is_own_change(old: Record, new: Record) -> bool:
    return old["kind"] != "conditional" or old["text"] != new["text"]


def _part_difference(old: Record, new: Record) -> str | None:
    """None if they are the same."""
    if old["kind"] != new["kind"] or bool(old.get("marginal")) != bool(new.get("marginal")):
        return ""
    if old["kind"] == "constant":
        return None if are_close(old["value"], new["value"], 1e-10) else ""
    if old["kind"] == "conditional":
        shared = old["formulas"].keys() & new["formulas"].keys()
        typical = np.median(np.nan_to_num(np.abs(old["values"])))
        has_same_values = are_close(old["values"], new["values"], 1e-6, 1e-9 * typical)
        has_same_formulas = all(read_alike(old["formulas"][key], new["formulas"][key]) for key in shared)
        return None if has_same_values and has_same_formulas else ""
    if old["kind"] == "field" and (
        old["size"] != new["size"] or not are_close(old["values"], new["values"], 0, _OF_SCORES)
    ):
        return "its points or its modes have moved"
    return marginal_difference(old["marginal"], new["marginal"]) if old["marginal"] else None


def _probes(count: int, dim: int, reach: float) -> Floats:
    """Points spread evenly over a cube. Not from a random stream, which an upgrade of NumPy may change."""
    strides = np.sqrt(np.arange(dim) + np.pi) * math.exp(1)
    return reach * (2 * (np.outer(np.arange(1, count + 1), strides) % 1) - 1)


def _dependent_scores(inputs: NamedInputs) -> dict[str, list[float]]:
    u = np.vstack([_probes(16, inputs.dim, 2.0), _probes(16, inputs.dim, 4.0)])
    scores = {name: z[:, 0] for name, z in inputs.scores(u).items() if isinstance(inputs.parts[name], Marginal)}
    return {name: z.tolist() for name, z in scores.items() if not are_close(z, u[:, inputs.variable_of(name)], 0, 1e-9)}


def _conditional_values(inputs: NamedInputs) -> dict[str, list[float]]:
    """With the other inputs independent, and far into their tails."""
    names = [name for name, part in inputs.parts.items() if isinstance(part, Conditional)]
    if not names:
        return {}
    apart, columns = inputs.without_dependence(), np.array([inputs.columns[name] for name in names])

    def values(u: Floats) -> Floats:
        try:
            return apart.to_physical(u)[:, columns]
        except Exception:  # a user's function of the earlier inputs need not work this far out
            return np.vstack(list(map(values, u[:, None]))) if len(u) > 1 else np.full((1, len(names)), np.nan)

    u = np.vstack([_probes(64, inputs.dim, 3.0), _probes(64, inputs.dim, 7.0)])
    rows = max(_NUMBERS_AT_ONCE // inputs.width, 1)
    found = np.vstack([values(u[start : start + rows]) for start in range(0, len(u), rows)])
    return dict(zip(names, found.T.tolist(), strict=True))


def _field_values(field: RandomField) -> list[list[float]]:
    """Quantiles over the points, whose order depends on how a mesh is numbered."""
    gaussian = copy.copy(field)
    gaussian.marginal = None
    values = gaussian(_probes(3, field.terms, 2.0))
    return np.quantile(values, np.linspace(0, 1, 17), axis=1).tolist() if values.size else []
