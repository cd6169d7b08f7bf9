"""Checking solves that were made elsewhere, by solving a few of them again.

A table may hold an error code, or be of another model, unit or sign. A surrogate cannot tell that from a cliff, but the
solver can.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.protocol import Asking, Request, Solves, Trace
from rarehpc.model.problem import Shape
from rarehpc.surrogates.features import FEATURES, Features
from rarehpc.surrogates.model import Data
from rarehpc.surrogates.regression import GaussianRegressor
from rarehpc.surrogates.training_set import combined


@dataclass(frozen=True)
class KnownSolvesCheck:
    tolerance: float = 0.05  # of the interquartile range of the values; a table may be rounded, or of a coarser mesh
    budget_share: float = 0.1  # of max_calls; a table whose faults take more to find is set aside as a whole
    most_calls: int = 60
    most_fitted: int = 600  # rows, nearest to failure, among which the least expected is sought
    named: int = 3  # rows, in a warning

    def __call__(self, shape: Shape, max_calls: int, trace: Trace) -> Asking[None]:
        """Afterwards `trace.past` has only those that stand. The store's own solves need no check."""
        calls = min(int(self.budget_share * max_calls), self.most_calls)
        kept = []
        for solves in trace.past.known:
            if solves.source and calls:
                solves = yield from self._checked(solves, shape, calls, trace)
            if len(solves.points):
                kept.append(solves)
        trace.past = replace(trace.past, known=tuple(kept))

    def _checked(self, solves: Solves, shape: Shape, calls: int, trace: Trace) -> Asking[Solves]:
        """The most suspect rows are solved, until none of them disagrees."""
        rows, checked, findings = np.arange(len(solves.points)), np.empty(0, int), []
        while len(suspects := self._suspects(solves, rows, checked, shape)[:calls]):
            new = yield from _solve_again(solves, suspects, trace)
            checked, differs = np.append(checked, suspects), self._differ(solves.components, suspects, new)
            if not differs.any():
                break
            for row, outputs in zip(suspects[differs], new[differs], strict=True):
                findings.append(_finding(solves, row, outputs, shape))
                rows = rows[(solves.components[rows] != solves.components[row]).any(axis=1)]  # an error code repeats
            if (differs.all() and len(differs) > 2) or len(checked) >= calls:
                rows = rows[:0]
        if findings:
            trace.warn(self._warning(solves, len(rows), findings))
        return solves.chosen(rows)

    def _suspects(self, solves: Solves, rows: Indices, checked: Indices, shape: Shape) -> Indices:
        """Of those not yet checked: the most extreme, the one that the others predict worst, and a typical one."""
        is_open = ~np.isin(rows, checked)
        if not is_open.any():
            return rows[:0]
        values = np.nan_to_num(combined(shape, solves.components[rows]), posinf=0, neginf=0)
        fitted = np.argsort(np.abs(values), kind="stable")[: self.most_fitted]
        residuals = np.zeros(len(rows))
        residuals[fitted] = _left_out_residuals(solves, rows[fitted], shape)
        spreads = np.abs(values - np.median(values))
        rankings = spreads, residuals, -np.abs(np.abs(values) - np.median(np.abs(values)))
        suspects = []
        for scores in rankings[: is_open.sum()]:
            suspects.append(int(np.where(is_open, scores, -np.inf).argmax()))
            is_open[suspects[-1]] = False
        return rows[suspects]

    def _differ(self, outputs: Floats, rows: Indices, new: Floats) -> np.ndarray:
        """A new solve without a value proves nothing."""
        old, finite = outputs[rows], np.where(np.isfinite(outputs), outputs, 0)
        if new.shape[1] not in (1, old.shape[1]):
            return np.ones(len(rows), bool)
        spread = np.subtract(*np.quantile(finite, [0.75, 0.25], axis=0))
        return (~np.isclose(old, new, rtol=1e-3, atol=self.tolerance * spread) & ~np.isnan(new)).any(axis=1)

    def _warning(self, solves: Solves, kept: int, findings: list[str]) -> str:
        count, found = len(solves.points), "; ".join(findings[: self.named])
        if not kept:
            return (
                f"All {count:,} known solves of {solves.source} were set aside, since they disagree with new ones: "
                f"{found}. Check the table's units and signs, and that it is of this model."
            )
        return (
            f"Of the {count:,} known solves of {solves.source}, {count - kept:,} disagreed with new ones, or had the "
            f"same g as one that did, and were set aside: {found}. Mend or remove those rows."
        )


def _solve_again(solves: Solves, rows: Indices, trace: Trace) -> Asking[Floats]:
    """Unless an earlier attempt of this run has."""
    points = solves.points[rows]
    for paid in (paid for paid in trace.past.paid if paid.level == solves.level):
        is_same = np.isclose(paid.points, points[:, None], rtol=0, atol=1e-7).all(axis=2)
        if is_same.any(axis=1).all():
            return paid.components[is_same.argmax(axis=1)]
    outputs = yield Request(points, solves.level, tolerant=True, components=True)
    trace.past = replace(trace.past, checks=trace.past.checks + len(rows))
    return outputs


def _left_out_residuals(solves: Solves, rows: Indices, shape: Shape) -> Floats:
    """Standardised, and of the output that has the largest."""
    if len(rows) < 5:
        return np.zeros(len(rows))
    # A far row must not pass for noise.
    features, values = (
        Features(shape.dim, shape.to_physical, replace(FEATURES, reach=math.inf)),
        solves.components[rows],
    )
    points = np.pad(solves.points[rows], ((0, 0), (0, shape.dim - solves.points.shape[1])))
    model = GaussianRegressor()(Data(features, points, values))
    predicted = model.left_out()
    return np.nan_to_num(np.abs(model.residuals(values, predicted.means)) / predicted.deviations, posinf=0).max(axis=1)


def _finding(solves: Solves, row: int, new: Floats, shape: Shape) -> str:
    old = solves.components[row]
    if len(new) not in (1, len(old)):
        return f"{solves.places[row]} has {len(old)} values, but a new solve gave {len(new)}"
    with np.errstate(invalid="ignore"):
        column = int(np.nan_to_num(np.abs(old - new)).argmax())
    name = "g" if len(old) == 1 else f"g[{column}]"
    name = f"the margin of {shape.limits.names[column]}" if shape.limits else name
    return f"{solves.places[row]} has {name} = {old[column]:.6g}, but a new solve gave {new[column % len(new)]:.6g}"
