"""A limit state of random inputs, on one level or a hierarchy of them."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import NAN_VALUES, Columns, Connector, LimitState, Meaning, check_breakdown_settings
from rarehpc.connectors.formula import Formula
from rarehpc.connectors.solver import NoSolver
from rarehpc.errors import InputError
from rarehpc.inputs.inputs import Inputs, NamedInputs, StandardInputs
from rarehpc.inputs.joint import Joining
from rarehpc.inputs.steps import Steps
from rarehpc.inputs.variation import VariedInputs
from rarehpc.model.attempts import Attempt
from rarehpc.model.evaluator import Evaluator
from rarehpc.model.limits import Limit, Limits
from rarehpc.model.named_model import NamedModel
from rarehpc.model.system import System, SystemRule, system_of_limits
from rarehpc.validation import unknown


@dataclass(frozen=True)
class Level:
    """One fidelity of a model. `cost` is per call, in any common unit.

    The level depends on the first `dim` standard normal variables. Where the Problem has `inputs`, that is by
    default all of them, and the level's own `inputs` may replace constants or give a field other points.
    `gradient` takes what `g` takes, and gives a row of derivatives for each point.
    With limits, `g` is the level's solver, and `gradient` is as a Solver's.
    """

    g: LimitState | Connector
    dim: int | None = None
    cost: float = 1.0
    gradient: LimitState | None = None
    inputs: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.g) or isinstance(self.g, Connector)):
            fix = " Wrap a text in rarehpc.Formula." if isinstance(self.g, str) else ""
            raise InputError(f"g must be a function of the inputs, not {self.g!r}.{fix}")
        if not (self.gradient is None or callable(self.gradient)):
            raise InputError(f"gradient must be a function of the inputs, not {self.gradient!r}.")
        if not (self.dim is None or (isinstance(self.dim, Integral) and self.dim >= 1)):
            raise InputError(f"dim = {self.dim!r} is not allowed. Use the number of inputs, a whole number >= 1.")
        if not isinstance(self.cost, Real) or not 0 < self.cost < math.inf:
            raise InputError(f"cost = {self.cost!r} is not allowed. Use a number > 0.")
        if not (self.inputs is None or isinstance(self.inputs, Mapping)):
            raise InputError(f"A level's inputs must map names to constants or fields, not be {self.inputs!r}.")


@dataclass(frozen=True)
class Shape:
    """All that an estimator knows of a problem: each level's dimension, and cost relative to the finest."""

    dims: tuple[int, ...]
    costs: tuple[float, ...]
    has_gradient: tuple[bool, ...]
    system: System | None = None
    is_external: bool = False  # g is another program or a server
    bounds_failed_solves: bool = False  # g = -inf then marks a solve that failed
    stepped_inputs: tuple[str, ...] = ()  # those that are discrete, or have an atom or a gap
    # The states of such inputs by their variable, unless they depend on other inputs.
    steps: Mapping[int, Steps] = field(default_factory=dict, compare=False)
    # What g sees on the finest level, unless that is u itself. It never calls g.
    to_physical: Callable[[Floats], Floats] | None = field(default=None, compare=False)
    # The point at which some inputs have the given values, and the others their medians.
    locate: Callable[[Mapping[str, float]], Floats] | None = field(default=None, compare=False)
    # VariedInputs.rebased, where the last variable only changes a density.
    rebase: Callable[[Floats, float], tuple[Floats, Floats]] | None = field(default=None, compare=False)
    # On the finest level, with the inputs that reach the solver of any. Each limit is a component of the system.
    limits: Limits | None = field(default=None, compare=False)
    skips_missing: bool = False  # a solve without a value says nothing about the outcome
    solves_singly: bool = False  # so the value at a point cannot depend on the others in its request

    @property
    def dim(self) -> int:
        return self.dims[-1]

    @property
    def finest(self) -> int:
        return len(self.dims) - 1

    def g_of(self, rows: Floats) -> Floats:
        """From an answer of any kind but a gradient."""
        if rows.ndim == 1:
            return rows
        components = rows if self.limits is None else rows[:, : len(self.limits.names)]
        return components[:, 0] if self.system is None else self.system.values(components)

    def up_to(self, level: int) -> "Shape":
        """As if `level` were the finest."""
        costs = tuple(cost / self.costs[level] for cost in self.costs[: level + 1])
        return replace(self, dims=self.dims[: level + 1], costs=costs, has_gradient=self.has_gradient[: level + 1])


class Problem:
    """The event g(X) <= 0 for a random vector X.

    Give `g`, or `levels` from coarsest to finest. X is standard normal with `dim` entries, or is made of
    `inputs`: a dict from names to scipy.stats distributions, constants and random fields, in the order of g's
    columns. `correlation` holds Pearson correlations of the distributions, as a matrix or by pairs of names,
    and `rank_correlation` Spearman's. `copula` is one of pyvinecopulib or OpenTURNS for all distributions, or maps
    tuples of names to such copulas or to tables such as {"family": "clayton", "tau": 0.4}.

    With `limits`, `g` is a solver with named outputs: a Solver, an ExternalProgram or a UMBridge, or none. Each limit
    is a formula in inputs and outputs, or a function that names them, and fails where any element is <= 0. The limits
    are a series system unless `system` says otherwise. `units` maps names of inputs and outputs to texts.

    Without limits, `g` maps rows of points to one value each or, with `vectorized=False`, one point to one value.
    With `system` it gives a value for each of several components, and failure is that of any ("series"), of all
    ("parallel"), of at least so many (a number), or of all in any one cut set (lists of their numbers, or of the
    limits' names). `on_nan` says what a NaN means: an error where it could change the estimate, a failure, a safe
    point, either ("bound"), or nothing about the outcome ("missing"). With a `timeout` in seconds, a plain g runs in a
    process of its own, and a crash or a time-out is like a NaN. A solve without a value is tried `retries` times more.

    `reference` is the known probability, if any, and `reference_source` its origin. `files` names the data that
    g reads, so that a study notices when one changes.
    """

    def __init__(
        self,
        g: LimitState | Connector | None = None,
        dim: int | None = None,
        *,
        inputs: Mapping[str, Any] | None = None,
        limits: Mapping[str, Limit] | None = None,
        units: Mapping[str, str] | None = None,
        correlation: ArrayLike | Mapping[Any, Any] | None = None,
        rank_correlation: ArrayLike | Mapping[Any, Any] | None = None,
        copula: Any = None,
        levels: Sequence[Level] | None = None,
        gradient: LimitState | None = None,
        system: SystemRule | None = None,
        vectorized: bool = True,
        on_nan: Meaning = "raise",
        timeout: float | None = None,
        retries: int = 0,
        reference: float | None = None,
        reference_source: str = "",
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        if limits is not None and levels is None and g is None:
            g = NoSolver()
        if levels is None and g is not None and (dim is None) != (inputs is None):
            levels = [Level(g, dim, gradient=gradient)]
        elif levels is None or g is not None or dim is not None or gradient is not None:
            raise InputError(
                "Give either Problem(g, dim=...), Problem(g, inputs={...}) or "
                "Problem(levels=[Level(g, dim, cost), ...])."
            )
        self.levels = tuple(levels)
        if not self.levels or not all(isinstance(level, Level) for level in self.levels):
            raise InputError("levels must be a list of at least one rarehpc.Level(g, dim, cost).")
        if on_nan not in NAN_VALUES:
            raise InputError(unknown("on_nan", on_nan, NAN_VALUES))
        check_breakdown_settings(timeout, retries, on_nan)
        if timeout is not None and any(isinstance(level.g, Connector) for level in self.levels):
            raise InputError("A Problem's timeout is for a plain function g. Give it to the Solver or ExternalProgram.")
        if reference is not None and not (isinstance(reference, Real) and 0 <= reference <= 1):
            raise InputError(f"reference = {reference!r} is not allowed. Use a probability, >= 0 and <= 1.")
        joining = Joining(correlation, rank_correlation, copula)
        for setting, given in vars(joining).items():
            if inputs is None and given is not None:
                raise InputError(f"{setting} needs inputs={{...}}, the distributions that it is between.")
        named = None if inputs is None else NamedInputs(inputs, joining, _translate)
        self.units = _checked_units(units)
        variables = [_inputs_of(level, named) for level in self.levels]
        models = [
            _named_model(level, limits, self.units, own) for level, (own, _) in zip(self.levels, variables, strict=True)
        ]
        self.limits = dict(limits or {})
        if self.limits:
            self._system: System | None = system_of_limits(system, list(self.limits))
        else:
            self._system = None if system is None else System(system)  # type: ignore[arg-type]
        self._evaluators = [
            Evaluator(level.g, level.gradient, own, dim, self._system, vectorized, on_nan, model, timeout, retries)
            for level, (own, dim), model in zip(self.levels, variables, models, strict=True)
        ]
        if any(coarse.dim > fine.dim for coarse, fine in pairwise(self._evaluators)):
            raise InputError("A level has fewer inputs than the one before. List them from coarsest to finest.")
        if named is not None and self.dim != named.dim:
            raise InputError(f"The finest level must use all {named.dim} variables of the inputs. Leave out its dim.")
        listed = map(Path, [files] if isinstance(files, str | os.PathLike) else files)
        connected = [path for level in self.levels if isinstance(level.g, Connector) for path in level.g.files]
        self.files = tuple(dict.fromkeys([*listed, *connected]))
        self.reference = reference
        self.reference_source = reference_source

    @property
    def dim(self) -> int:
        """The number of standard normal variables of the finest level."""
        return self._evaluators[-1].dim

    @property
    def input_names(self) -> tuple[str, ...]:
        """One name for each column that g sees on the finest level."""
        return self._evaluators[-1].inputs.names

    def __repr__(self) -> str:
        return f"Problem(dim={self.dim}, levels={len(self.levels)}, reference={self.reference})"

    def to_physical(self, u: ArrayLike) -> Floats:
        """What g sees on the finest level for the rows of `u`."""
        finest, points = self._select(u, -1)
        return finest.inputs.to_physical(points)

    def input_scores(self, u: ArrayLike) -> dict[str, Floats]:
        """The standard normal scores behind each random input: one column for a distribution, a field's terms."""
        finest, points = self._select(u, -1)
        return finest.inputs.scores(points)

    def evaluate(self, u: ArrayLike, level: int = -1) -> Floats:
        """g at the rows of `u`, in standard normal space. Level 0 is the coarsest and -1 the finest."""
        chosen, points = self._select(u, level)
        return chosen.values(points)

    def evaluate_gradient(self, u: ArrayLike, level: int = -1) -> Floats:
        """The derivatives of g with respect to u, one row per point, where the level has a `gradient`."""
        chosen, points = self._select(u, level)
        return chosen.gradients(points)

    def _select(self, u: ArrayLike, level: int) -> tuple[Evaluator, Floats]:
        count = len(self.levels)
        if not -count <= level < count:
            raise InputError(f"level = {level} is not allowed. Use 0 to {count - 1}, or -1 for the finest.")
        chosen = self._evaluators[level]
        points = np.atleast_2d(np.asarray(u, dtype=float))
        if points.ndim != 2 or not chosen.dim <= points.shape[1] <= self.dim:
            raise InputError(f"u has shape {np.shape(u)}. This level needs shape (n, {chosen.dim}).")
        return chosen, points[:, : chosen.dim]


def _translate(formula: str, columns: Columns) -> LimitState:
    return Formula(formula).connect(columns)


def _checked_units(units: Mapping[str, str] | None) -> dict[str, str]:
    if not (units is None or (isinstance(units, Mapping) and all(isinstance(unit, str) for unit in units.values()))):
        raise InputError(f'units must map names to texts, as in {{"load": "kN"}}, not be {units!r}.')
    return dict(units or {})


def _named_model(
    level: Level, limits: Mapping[str, Limit] | None, units: Mapping[str, str], inputs: Inputs
) -> NamedModel | None:
    if limits is None:
        for name in units:
            if name not in inputs.columns:
                raise InputError(f"units has the {unknown('name', name, inputs.columns)}")
        return None
    if not isinstance(level.g, Connector):
        raise InputError(
            "Limits need a solver that takes its inputs by name and returns a dict of outputs. Write the function so, "
            "and wrap it in rarehpc.Solver."
        )
    return NamedModel(level.g, level.gradient or getattr(level.g, "gradient", None), limits, units, inputs)


def _inputs_of(level: Level, named: NamedInputs | None) -> tuple[Inputs, int]:
    if named is None:
        if level.dim is None or level.inputs:
            raise InputError("Give each Level a dim and no inputs, or give the Problem inputs={...}.")
        return StandardInputs(int(level.dim)), int(level.dim)
    if level.dim is not None and level.dim > named.dim:
        raise InputError(f"A level has dim = {level.dim}, but the inputs have {named.dim} variables. Leave it out.")
    return named.replacing(level.inputs) if level.inputs else named, int(level.dim or named.dim)


def inputs_of(problem: Problem) -> Inputs:
    """Those of the finest level."""
    return problem._evaluators[-1].inputs


def solvers_of(problem: Problem) -> tuple[LimitState | Connector | None, ...]:
    """What is costly on each level: its solver, or g. None where the limits need no solver."""
    return tuple(None if isinstance(level.g, NoSolver) else level.g for level in problem.levels)


def limits_of(problem: Problem, level: int = -1) -> Limits | None:
    """With that level's columns, and the inputs of its own solver."""
    named = problem._evaluators[level].named
    return None if named is None else named.limits


def shape_of(problem: Problem) -> Shape:
    levels, inputs = problem.levels, problem._evaluators[-1].inputs
    limits = [evaluator.named.limits for evaluator in problem._evaluators if evaluator.named is not None]
    solver_inputs = {name for of_level in limits for name in of_level.solver_inputs}
    return Shape(
        dims=tuple(evaluator.dim for evaluator in problem._evaluators),
        costs=tuple(float(level.cost / levels[-1].cost) for level in levels),
        has_gradient=tuple(evaluator.has_gradient for evaluator in problem._evaluators),
        system=problem._system,
        is_external=isinstance(levels[-1].g, Connector) and levels[-1].g.is_external,
        bounds_failed_solves=any(evaluator.bounds_failed_solves for evaluator in problem._evaluators),
        locate=partial(_locate, inputs),
        stepped_inputs=inputs.stepped,
        steps=inputs.steps,
        to_physical=None if isinstance(inputs, StandardInputs) else inputs.to_physical,
        rebase=inputs.rebased if isinstance(inputs, VariedInputs) and inputs.can_rebase else None,
        limits=limits[-1].with_solver_inputs(solver_inputs) if limits else None,
        solves_singly=problem._evaluators[-1].solves_singly,
        skips_missing=any("missing" in evaluator.meanings.values() for evaluator in problem._evaluators),
    )


def _locate(inputs: Inputs, values: Mapping[str, float]) -> Floats:
    x = inputs.to_physical(np.zeros((1, inputs.dim)))
    for name, value in values.items():
        if not isinstance(column := inputs.columns.get(name), int):
            scalars = [name for name, column in inputs.columns.items() if isinstance(column, int)]
            raise InputError(unknown("input", name, scalars))
        x[0, column] = value
    u = inputs.to_standard(x)[0]
    if np.isnan(u).any():
        raise InputError(f"the inputs cannot have the values {dict(values)}. Keep each within its range.")
    return u


def evaluate_components(problem: Problem, u: ArrayLike, level: int = -1) -> Floats:
    """As `problem.evaluate`, with a column for each component of a system, or a single one."""
    chosen, points = problem._select(u, level)
    return chosen.components(points)


def system_values(problem: Problem, components: Floats) -> Floats:
    return components[:, 0] if problem._system is None or not len(components) else problem._system.values(components)


def attempt(problem: Problem, u: ArrayLike, level: int = -1) -> Attempt:
    """As `evaluate_components`, but a solve that fails gives NaN. Raises ModelError if the model is broken."""
    chosen, points = problem._select(u, level)
    return chosen.attempt(points)


def solve(problem: Problem, u: ArrayLike, level: int = -1) -> Attempt:
    """As `evaluate_components`, with the outputs."""
    chosen, points = problem._select(u, level)
    return chosen.solve(points)


def to_standard(problem: Problem, x: ArrayLike) -> Floats:
    """The inverse of `problem.to_physical`, for rows with a column for each of `input_names`.

    A row is all NaN if one of its values cannot occur: outside its input's range, between discrete values, or
    unlike a constant. A discrete value gets the middle of the scores that give it. A field must have its
    values at u = 0.
    """
    inputs = problem._evaluators[-1].inputs
    rows = np.atleast_2d(np.asarray(x, dtype=float))
    if rows.ndim != 2 or rows.shape[1] != inputs.width:
        raise InputError(f"x has shape {np.shape(x)}. It needs a column for each input: shape (n, {inputs.width}).")
    u = inputs.to_standard(rows)
    u[np.isnan(u).any(axis=1)] = np.nan
    return u
