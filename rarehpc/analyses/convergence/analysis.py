"""How much of a failure probability is due to the mesh.

Wagner, "On efficient methods and error bounds for rare event estimation", proposition 5.7 and theorem 5.8:
|P - P_h| <= C h^s P_FORM, where s is the order of the discretisation of g.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from rarehpc.analyses.convergence.levels import LINES, LineOptions, OnEveryLevel, has_second_region
from rarehpc.analyses.convergence.order import Trend, find_trend
from rarehpc.analyses.estimate import estimate_on
from rarehpc.bundled import canonical
from rarehpc.cluster.pool import Pool
from rarehpc.errors import InputError, RarehpcError
from rarehpc.estimators.methods import find_method
from rarehpc.estimators.status_warnings import to_lower_cov
from rarehpc.model.problem import Problem, shape_of
from rarehpc.validation import check

_THEORY = (
    "The error of g is of order h^s near the failure surface, and g is smooth with a gradient that is not zero there.",
    "The failure domain is convex and unbounded.",
    "C and s are fitted to the levels shown, so the error is an estimate, not a bound.",
)
_ONE_CROSSING = "A line towards the design point enters the failure domain once, and stays in it."


@dataclass(frozen=True)
class Convergence:
    """`sampled` holds P_h and `form` its FORM estimate, for each mesh size `h`."""

    method: str
    seed: int | None
    h: tuple[float, ...]
    dims: tuple[int, ...]
    sampled: Trend
    form: Trend
    calls_per_level: tuple[int, ...]
    gradient_calls: int
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def discretisation_error(self) -> float:
        """|P - P_h| on the finest level; NaN unless an order was observed."""
        return abs(self.sampled.extrapolated - self.sampled.values[-1])

    @property
    def constant(self) -> float:
        """The C for which C h^s P_FORM is the discretisation error on the finest level."""
        scale = self.h[-1] ** self.sampled.order * self.form.values[-1]
        return self.discretisation_error / scale if scale > 0 else math.nan

    @property
    def modelled_errors(self) -> tuple[float, ...]:
        """C h^s P_FORM on each level."""
        pairs = zip(self.h, self.form.values, strict=True)
        return tuple(self.constant * h**self.sampled.order * form for h, form in pairs)

    def to_dict(self) -> dict[str, Any]:
        derived = ["discretisation_error", "constant", "modelled_errors"]
        return asdict(self) | {name: getattr(self, name) for name in derived}


def study_convergence(
    problem: Problem,
    method: str = LINES,
    options: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
    coarsest_h: float = 1.0,
    refinement: float = 2.0,
    pool: Pool | None = None,
) -> Convergence:
    """Estimate every level by FORM, and by line sampling on shared lines or independent runs of `method`."""
    dims = shape_of(problem).dims
    if len(dims) < 2:
        raise InputError(
            "This problem has one level, so there are no meshes to compare. Give it levels=[Level(...), ...] from "
            "coarsest to finest or, if it has that option, raise finest_level."
        )
    if not 0 < coarsest_h < math.inf:
        raise InputError(f"coarsest h = {coarsest_h} is not allowed. Use the mesh size of level 0, a number > 0.")
    if not 1 < refinement < math.inf:
        raise InputError(f"refinement = {refinement} is not allowed. Use the ratio of successive mesh sizes, > 1.")
    plan = _plan(method, options or {})
    result = estimate_on(pool, problem, plan, seed)
    if result.status == "budget":
        raise RarehpcError("max_calls ran out before every level was estimated. Raise it.")
    sampled, form = (find_trend(*plan.found[name], refinement) for name in ("sampled", "form"))
    suits_lines = any(map(math.isfinite, form.values)) and not has_second_region(result.warnings)
    spacing = f"Level 0 has h = {coarsest_h:g}, and each further level is {refinement:g} times finer."
    return Convergence(
        method=plan.name,
        seed=result.seed,
        h=tuple(coarsest_h / refinement**level for level in range(len(dims))),
        dims=dims,
        sampled=sampled,
        form=form,
        calls_per_level=result.calls_per_level,
        gradient_calls=result.gradient_calls,
        assumptions=(spacing, *_THEORY, *[_ONE_CROSSING] * (plan.name == LINES)),
        warnings=(*_doubts(sampled, form, dims, _against_noise(plan, suits_lines)), *result.warnings),
    )


def _plan(method: str, options: Mapping[str, Any]) -> OnEveryLevel:
    if canonical(method) == LINES:
        return OnEveryLevel(LINES, check(LineOptions, options, f"method {LINES}"))
    chosen = find_method(method, options)
    if not hasattr(chosen.options, "samples"):
        raise InputError(f"P_h needs a sampling method, which {chosen.name} is not. FORM is always included.")
    return OnEveryLevel(chosen.name, chosen.options, own=chosen.own)


def _against_noise(plan: OnEveryLevel, suits_lines: bool) -> str:
    advice = to_lower_cov(plan.options)
    if plan.name == LINES:
        return f"{advice} If the changes are as small as rounding errors, add coarser levels."
    return f"{advice} Or leave out --method, so that the levels share their samples." if suits_lines else advice


def _doubts(sampled: Trend, form: Trend, dims: tuple[int, ...], against_noise: str) -> list[str]:
    doubts = []
    if sampled.verdict == "too-few-levels":
        doubts.append(f"An order needs four levels, and this problem has {len(dims)}. Add finer ones.")
    elif sampled.verdict == "noise":
        doubts.append(
            "Sampling noise hides the order: too few of the changes between levels stand out from their standard "
            f"errors. {against_noise}"
        )
    elif sampled.verdict == "pre-asymptotic":
        doubts.append(
            "The meshes are pre-asymptotic: the changes between the finest levels do not shrink at a steady rate, "
            "so nothing is extrapolated. Add finer levels."
        )
    elif (last := sampled.levels_used[-1]) < len(dims) - 1:
        doubts.append(f"Noise hides the order beyond level {last}. The finer levels do not contradict it.")
    if missing := [str(level) for level, value in enumerate(form.values) if math.isnan(value)]:
        doubts.append(f"FORM found no design point on level {', '.join(missing)}. It needs a smooth g.")
    if sampled.values[-1] - 3 * sampled.errors[-1] > form.values[-1] + 3 * form.errors[-1]:
        doubts.append("P_h exceeds P_FORM, so the failure domain is not convex and theory does not back C h^s P_FORM.")
    if dims[min(sampled.levels_used, default=max(len(dims) - 4, 0))] < dims[-1]:
        doubts.append(
            "The finest levels differ in their number of inputs, so the changes mix the mesh with the truncation "
            "of the inputs. To separate them, give all levels the same dim (fixed_dim=true on built-in problems)."
        )
    return doubts
